"""run, submit, status and report."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ggt_lab.base.errors import GgtLabError
from ggt_lab.base.shell import command
from ggt_lab.cli import options
from ggt_lab.cli.options import EXIT_CODES, PATH
from ggt_lab.cli.terminal import note, progress, say, table

if TYPE_CHECKING:
    from ggt_lab.journal.record import Record
    from ggt_lab.labs.files.intake import Receipt


@click.command()
@click.argument("protocol", type=PATH)
@click.option("--out", type=PATH, metavar="DIR", help="The run folder.  [default: runs/NAME]")
@click.option("--no-wait", is_flag=True, help="Exit with status 3 when a round needs readouts.")
@options.address
@options.in_process
@options.as_json
def run(protocol: Path, out: Path | None, no_wait: bool, address: str | None, in_process: bool, as_json: bool) -> None:
    """Start or resume a campaign.

    PROTOCOL may also be a run folder, which resumes under the protocol in its journal.

    \b
    Example:
      ggt-lab run protocol.yaml --out runs/monday
    """
    from ggt_lab.api.campaign import Campaign
    from ggt_lab.api.preparing import make_host
    from ggt_lab.api.run import check_lab
    from ggt_lab.cli.folders import setup_and_folder
    from ggt_lab.cli.summary import Narrator

    options.one_place(address, in_process)
    flags = ["--no-wait"] * no_wait + ["--in-process"] * in_process + (["--address", address] if address else [])
    if protocol.is_dir():
        if out:
            raise click.UsageError("a run folder resumes in place, so it takes no --out")
        setup, source, out = Campaign(protocol).record().setup, None, protocol
    else:
        (setup, out), source = setup_and_folder(protocol, out, flags), protocol
    check_lab(setup, source, None)
    with progress("Starting", timed=False) as bar, closing(make_host(in_process, address)) as host:
        campaign = Campaign.from_setup(setup, out, source)
        record = campaign.drive(host, wait=not no_wait, show=Narrator(out, bar, not no_wait))
    _finish(record, out, as_json, flags)


def _finish(record: "Record", folder: Path, as_json: bool, flags: Sequence[str] = ()) -> None:
    from ggt_lab.cli.summary import summarise

    result = summarise(record, folder, note if as_json else say, flags)
    if as_json:
        click.echo(result.to_json(), nl=False)
    raise SystemExit(EXIT_CODES[result.status])


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@options.as_json
def status(folder: Path, as_json: bool) -> None:
    """Show where a campaign stands, and what to do next.

    \b
    Example:
      ggt-lab status runs/monday
    """
    from ggt_lab.api.campaign import Campaign
    from ggt_lab.cli.summary import round_line

    record = Campaign(folder).record()
    for round_ in () if as_json else record.rounds:
        say(round_line(round_))
    _finish(record, folder, as_json)


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@click.argument("files", metavar="FILE...", nargs=-1, type=PATH)
@click.option("--plate", metavar="ID", help="The plate that was read, by its label or as R2-Plate1.")
@click.option("--from-plate", metavar="NAME", help="Which plate of an export that holds several.")
@options.target("Which target, dye or read to judge. It then holds for the campaign.")
@click.option("--turned", is_flag=True, help="The plate was read turned by 180°: turn it back.")
@click.option("--anyway", is_flag=True, help="Take a file that was questioned as this plate's own. Needs --reason.")
@click.option("--dry-run", is_flag=True, help="Show each pool's outcome, and record nothing.")
@click.option("--replace", is_flag=True, help="Correct earlier outcomes. Needs --reason.")
@click.option("--reason", metavar="TEXT", help="Why, for the record.")
@click.option("--void", metavar="PLATE", help="Record this plate's awaited wells, or with --replace all, as failed.")
@options.by
def submit(folder: Path, files: tuple[Path, ...], **choices: Any) -> None:
    """Hand in readouts: instrument exports, or pool,result lists.

    The files are recorded together, or not at all.

    \b
    Example:
      ggt-lab submit runs/monday export.xlsx --dry-run
    """
    from ggt_lab.api.campaign import Campaign
    from ggt_lab.cli.summary import next_steps
    from ggt_lab.results.late_pools import of_late_pools

    if not files and not choices["void"]:
        raise click.UsageError("give at least one FILE, or --void PLATE")
    campaign = Campaign(folder)
    for receipt in campaign.submit(*files, **choices):
        _acknowledge(receipt, choices["dry_run"])
        for warning in receipt.warnings:
            note(f"Warning: {warning}", "yellow")
    if choices["dry_run"]:
        say("Nothing was recorded. Next: the same command without --dry-run")
        return
    for caution in of_late_pools(campaign.record()):
        note(f"Warning: {caution}", "yellow")
    for line in next_steps(campaign.record(), folder):
        say(line)


def _acknowledge(receipt: "Receipt", dry_run: bool) -> None:
    from ggt_lab.base.arrays import OUTCOME_NAMES

    outcomes = [OUTCOME_NAMES[row.outcome] for row in receipt.rows]
    if dry_run:
        rows = [
            (row.pool, row.plate, row.well, name, f"{row.read} {row.detail}".strip())
            for row, name in zip(receipt.rows, outcomes, strict=True)
        ]
        table([("pool", "plate", "well", "outcome", "reading"), *rows])
    say(receipt.in_words(dry_run))


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
def report(folder: Path) -> None:
    """Write report.html, and any other missing file, from the journal.

    \b
    Example:
      ggt-lab report runs/monday
    """
    from ggt_lab.api.campaign import Campaign
    from ggt_lab.report.study import publish_study
    from ggt_lab.studies.store import FILE_NAME, Store
    from ggt_lab.studies.sweep import stored_results

    if (folder / FILE_NAME).exists():
        with closing(Store(folder)) as store:
            if (results := stored_results(store)) is None:
                raise GgtLabError(
                    f"{folder}: this study has not finished; resume it with "
                    f"{command('simulate', 'STUDY', '--out', folder)}"
                )
        publish_study(results, folder)
    elif not Campaign(folder).publish(restoring=True):
        raise SystemExit(1)
    say(f"Next: open {folder / 'report.html'}")
