"""Arguments that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ggt_lab.base.errors import GgtLabError
from ggt_lab.base.files import safe_name

if TYPE_CHECKING:
    from ggt_lab.assay.base import BaseAssay

PATH = click.Path(path_type=Path, readable=False)
EXIT_CODES = {"done": 0, "waiting": 3, "inconclusive": 4}

as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
by = click.option("--by", metavar="NAME", help="Who does this, for the record.  [default: the login name]")
address = click.option("--address", metavar="RAY", help="Join the Ray cluster at this host:port.")
in_process = click.option("--in-process", is_flag=True, help="Run the same code without Ray.")
assay = click.option("--assay", "spec", metavar="SPEC", required=True, help="An assay mapping, inline or in a file.")


def chance(_ctx: click.Context, option: click.Parameter, value: float | None) -> float | None:
    if value is not None and not (math.isfinite(value) and 0 < value < 1):
        raise GgtLabError(f"{option.opts[0]} is {value:g}; write a fraction above 0 and below 1")
    return value


def between(least: int, most: int) -> Any:
    def check(_ctx: click.Context, option: click.Parameter, value: int | None) -> int | None:
        if value is not None and not least <= value <= most:
            raise GgtLabError(f"{option.opts[0]} is {value:,}; write a count from {least} to the limit of {most:,}")
        return value

    return check


error = click.option(
    "--error", type=float, default=0.01, show_default=True, callback=chance, help="The allowed chance of a wrong list."
)


def target(help_text: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    def once(_ctx: click.Context, _option: click.Parameter, names: tuple[str, ...]) -> str | None:
        if len(names) > 1:
            raise click.UsageError(f"--target is given {len(names)} times, but only one target can be judged")
        return next(iter(names), None)

    return click.option("--target", metavar="NAME", multiple=True, callback=once, help=help_text)


def one_place(ray_address: str | None, without_ray: bool) -> None:
    if ray_address and without_ray:
        raise click.UsageError("--in-process runs without Ray, so it takes no --address")


def folder_for(parent: str, name: str) -> Path:
    """A folder of this name under `parent`, whatever the name holds."""
    return Path(parent, safe_name(name))


def load_assay(spec: str) -> "BaseAssay":
    """Inline YAML, a model's name, or a file that holds the mapping alone or under `assay`."""
    from ggt_lab.assay.models import Assay
    from ggt_lab.base.files import read_bytes
    from ggt_lab.bench.cts import with_cts_read
    from ggt_lab.protocol.document import parse_document, read_document
    from ggt_lab.protocol.validation import validate

    if "{" in spec or ": " in spec:
        document = parse_document(spec, "--assay")
    elif spec.isalpha() and not Path(spec).exists():
        document = parse_document(f"model: {spec}", "--assay")
    else:
        document = read_document(Path(spec))
    if isinstance(document.data, dict) and "assay" in document.data:
        document = document.within("assay")
    folder = document.folder
    return with_cts_read(validate(Assay, document), lambda name: (read_bytes(folder / name), str(folder / name)))
