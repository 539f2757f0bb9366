"""`ggt_lab.run`, and the same steps for the command line."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ggt_lab.base.errors import GgtLabError, interruptible
from ggt_lab.campaign.earlier import under_way
from ggt_lab.campaign.loop import Host, InProcess
from ggt_lab.campaign.runner import drive, opened
from ggt_lab.cluster.host import RayHost
from ggt_lab.journal.record import Record
from ggt_lab.labs.function import FunctionLab, LabFunction
from ggt_lab.preparation.protocol_checks import load_setup
from ggt_lab.preparation.setup import Setup
from ggt_lab.protocol.document import Document, plain, read_document
from ggt_lab.protocol.models import Protocol
from ggt_lab.report.publish import publish
from ggt_lab.results.result import Result, result_of


def run(
    protocol: str | os.PathLike[str] | Mapping[str, Any] | Protocol,
    lab: LabFunction | None = None,
    out: str | os.PathLike[str] | None = None,
    in_process: bool = False,
    *,
    address: str | None = None,
    wait: bool = True,
) -> Result:
    """Start or resume a campaign.

    Args:
        protocol: A path, a dict or a `Protocol`.
        lab: Replaces the protocol's lab. It is given a round's pools, as lists of sample ids, and returns
            True, False or None (a failed well) for each or, under the `qpcr` assay, a Ct. With `targets`, it
            returns a mapping from each read to such an answer.
        out: The run folder. With none, nothing is kept on disk.
        in_process: Run without Ray.
        address: Join this Ray cluster, in place of an embedded one.
        wait: With False, a files lab returns a `waiting` result in place of waiting for readouts.

    Raises:
        GgtLabError: For bad input or a failure.
    """
    source = Path(protocol) if isinstance(protocol, str | os.PathLike) else None
    document = read_document(source) if source else Document(plain(protocol), "protocol")
    folder = None if out is None else Path(out)
    setup = named(load_setup(document, by_function=lab is not None, under_way=under_way(folder)), source)
    return result_of(run_setup(setup, source, folder, lab, make_host(in_process, address), wait))


def named(setup: Setup, source: Path | None) -> Setup:
    name = setup.protocol.name or (source.stem if source else "campaign")
    return replace(setup, protocol=setup.protocol.model_copy(update={"name": name}))


def make_host(in_process: bool, address: str | None) -> Host:
    if in_process and address:
        raise GgtLabError("in_process runs without Ray, so it takes no address; give one of them")
    return InProcess() if in_process else RayHost(address)


def run_setup(
    setup: Setup,
    source: Path | None,
    folder: Path | None,
    lab: LabFunction | None,
    host: Host,
    wait: bool,
    show: Callable[[Record], None] | None = None,
) -> Record:
    if setup.lab_kind == "callable" and lab is None:
        raise GgtLabError(
            f"{source or 'protocol'}: no lab; add `lab: {{kind: files}}` or `lab: {{kind: simulated, positives: 4}}`, "
            "or pass a callable as `lab` from Python"
        )
    if setup.files_lab and folder is None:
        raise GgtLabError("a files lab needs a run folder for its rounds; pass `out`")
    with interruptible(), opened(setup, folder, source) as journal:

        def changed() -> bool:
            written = folder is None or publish(journal, folder)
            if show:
                show(journal.read())
            return written

        try:
            function = FunctionLab(lab, setup.samples, setup.covers_ct is not None, setup.panel) if lab else None
            return drive(journal, host, function, folder, wait, changed)
        finally:
            host.rest()
