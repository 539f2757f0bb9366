"""`ggt_lab.run`: a whole campaign in one call."""

from contextlib import closing
from pathlib import Path

from ggt_lab.api.campaign import NO_LAB, Campaign
from ggt_lab.api.preparing import AnyProtocol, PathLike, make_host, prepared
from ggt_lab.base.errors import GgtLabError, interruptible
from ggt_lab.campaign import runner
from ggt_lab.labs.function import FunctionLab, LabFunction
from ggt_lab.preparation.setup import Setup
from ggt_lab.results.result import Result, result_of


def run(
    protocol: AnyProtocol,
    lab: LabFunction | None = None,
    out: PathLike | None = None,
    in_process: bool = False,
    *,
    address: str | None = None,
    wait: bool = True,
) -> Result:
    """Start or resume a campaign, and return its `Result`.

    Args:
        protocol: A path, a dict or a `Protocol`.
        lab: Replaces the protocol's lab. It is given a round's pools, as lists of sample ids, and returns
            True, False or None (a failed well) for each, or its Ct or signal where the assay reads one. With
            `targets`, it returns a mapping from each read to such an answer.
        out: The run folder. With none, nothing is kept on disk.
        in_process: Run without Ray.
        address: Join this Ray cluster, in place of an embedded one.
        wait: With False, a files lab returns a `waiting` result in place of waiting for readouts.

    Raises:
        GgtLabError: For bad input or a failure.
    """
    folder = None if out is None else Path(out)
    setup, source = prepared(protocol, folder, lab is not None)
    with closing(make_host(in_process, address)) as host:
        check_lab(setup, source, lab)
        if folder:
            return result_of(Campaign.from_setup(setup, folder, source, lab).drive(host, wait=wait))
        if setup.files_lab:
            raise GgtLabError("a files lab needs a run folder for its rounds; pass `out`")
        with interruptible():
            return result_of(runner.play_in_memory(setup, host, FunctionLab.of(lab, setup)))


def check_lab(setup: Setup, source: Path | None, lab: LabFunction | None) -> None:
    if setup.lab_kind == "callable" and lab is None:
        raise GgtLabError(f"{source or 'protocol'}: {NO_LAB}")
