"""An amendment, and what follows from it, in words."""

from collections.abc import Iterator

import numpy as np

from ggt_lab.base.errors import counted, listed
from ggt_lab.journal.amended import unread
from ggt_lab.journal.events import Body
from ggt_lab.journal.record import Record
from ggt_lab.stages.liquid import SLACK, drawn_by


def described(record: Record, body: Body) -> str:
    def named(samples: list[int]) -> str:
        return listed(record.setup.samples.ids(samples), 20)

    if "add" in body:
        late = body["add"]
        places = f"in {late['plates'][0]} {late['wells'][0]} to {late['plates'][-1]} {late['wells'][-1]}"
        return f"{counted(late['count'], 'late sample')} from {body['file']} ({listed(late['names'], 3)}), {places}"
    if "drop" in body:
        since = f"from round {body['from_round']} on" if body["from_round"] else "that was still unread"
        return f"{named(body['drop'])} dropped, and in no pool {since}"
    if "pipetted" in body:
        return f"round {body['rounds'][0]} is pipetted up to and including {named([body['pipetted'] - 1])}"
    if "repipetted" in body:
        return f"{body['repipetted']} was pipetted again, and drew its liquid again"
    pool = record.rounds[body["rounds"][0] - 1].pool_id(body["pools"][0])
    if "spoilt" in body:
        return f"pool {pool} is spoilt, and its reading does not count"
    parts = [f"{words} {named(body[key])}" for key, words in (("without", "did not get"), ("with", "got")) if body[key]]
    return f"pool {pool} {' and '.join(parts)}"


def consequences(before: Record, after: Record) -> Iterator[str]:
    setup, volumes = after.setup, after.setup.files_lab and after.setup.files_lab.volumes
    if before.calls:
        yield "The campaign had ended, and is open again."
    if setup.samples.count > before.setup.samples.count:
        yield "Check that the late tubes stand in those places. They are screened in the next round to be planned."
        if blank := [name for name, own in setup.samples.carried.items() if not any(own[before.setup.samples.count :])]:
            yield f"Their sheet gives no {listed(blank)}, so that stays empty for them in the LIMS file."
    if after.pending and (to_do := after.to_do(len(after.rounds))) and to_do is not before.to_do(len(after.rounds)):
        first = f", from {setup.samples.id(int(to_do.members.min()))} on" if to_do.transfers else ""
        yield (
            f"The fresh worklists hold {to_do.transfers:,} of the round's {after.issued[-1].transfers:,} "
            f"transfers{first}."
        )
    if any(
        "repipetted" in body and unread(after.issued[body["rounds"][0] - 1]).any()
        for body in after.bodies("amendment")[len(before.bodies("amendment")) :]
    ):
        yield (
            "The new plate is taken to hold just what the worklist says. What went wrong in the old one no "
            "longer counts."
        )
    dropped = setup.dropped[len(before.setup.dropped) :]
    for old, new, issued in zip(before.rounds, after.rounds, after.issued, strict=True):
        sizes = new.pools.sizes()
        shrunk = np.flatnonzero(sizes < old.pools.sizes()).tolist()
        if left := [new.pool_id(at) for at in shrunk if np.isin(dropped, old.pools.listed()[at]).any()]:
            yield f"That takes it out of {listed(left, 12)}. If it did get into one, amend that pool (--pool, --with)."
        if volumes and volumes.min_pool:
            filled = {at: sizes[at] * volumes.transfer_into(len(issued.pools.listed()[at])) for at in shrunk}
            if short := [new.pool_id(at) for at in shrunk if unread(new)[at] and filled[at] < volumes.min_pool - SLACK]:
                yield f"Less than `min_pool` is now in {listed(short)}. If it cannot be tested, say so with --spoilt."
    if volumes:
        spare = setup.volumes() - volumes.dead - sum(drawn_by(r, volumes) for r in after.rounds)
        if len(dry := np.setdiff1d(np.flatnonzero(spare < -SLACK), setup.dropped)):
            yield f"By the stated volumes, that overdraws {listed(setup.samples.ids(dry))}. Look at those tubes."
