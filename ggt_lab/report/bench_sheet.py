"""A round as a page to pipette from."""

from ggt_lab.base.arrays import OUTCOME_NAMES
from ggt_lab.bench.plates import pools_by_sample, source_shape
from ggt_lab.bench.wells import Well
from ggt_lab.journal.record import Record
from ggt_lab.pools.rounds import Round
from ggt_lab.pools.sets import Listed
from ggt_lab.preparation.setup import Setup
from ggt_lab.report.barcodes import barcode
from ggt_lab.report.pages import render


def _control(setup: Setup, well: Well, kind: int) -> str:
    targets = [name for name, wells in setup.target_controls.items() if wells.get(well) == kind]
    return f"{OUTCOME_NAMES[kind]} control{' of ' * bool(targets)}{', '.join(targets)} in {well}"


def bench_sheet(record: Record, round_: Round, to_do: Listed | None = None) -> str:
    """With `to_do`, the sheet of an amended round."""
    pools = to_do or round_.pools.listed()
    setup, layout = record.setup, record.layouts[round_.number]
    lab, samples = setup.files_lab, setup.samples
    assert lab is not None
    source = source_shape(lab, samples)
    steps = [[samples.id(sample), *samples.source(sample, source), pools] for sample, pools in pools_by_sample(pools)]
    volumes, sizes = lab.volumes, round_.pools.sizes().tolist()
    larger = {
        pool: volume
        for pool, size in enumerate(sizes)
        if volumes and (volume := volumes.transfer_into(size)) > volumes.transfer
    }
    data = {
        # Browsers share one store among local files, so the key must tell runs and rounds apart.
        "key": f"ggt-lab/{record.trail[0].time}/{setup.protocol.name}/{setup.protocol.seed}/{round_.number}"
        + (f"/{pools.transfers}" if to_do else ""),
        "source": source,
        "destination": layout.shape,
        "plates": [record.label(plate) for plate in layout.plates],
        "wells": layout.wells,
        "pools": layout.pools,
        "controls": [[well, OUTCOME_NAMES[kind]] for well, kind in layout.controls.items()],
        "steps": steps,
        "larger": larger,
    }
    return render(
        "bench.html",
        name=setup.protocol.name,
        round=round_,
        transfers=pools.transfers,
        is_amended=to_do is not None,
        layout=layout,
        controls=[_control(setup, well, kind) for well, kind in layout.controls.items()],
        volume=lab.volumes.transfer if lab.volumes else None,
        barcodes=[barcode(record.label(plate)) for plate in layout.plates],
        one_tip=setup.one_tip_per_sample,
        data=data,
    )
