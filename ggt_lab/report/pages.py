"""Templates to single files that load nothing else."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ggt_lab.base.errors import counted
from ggt_lab.base.stats import percent

_nonce = ContextVar("nonce", default="")


@cache
def environment() -> Environment:
    own = Environment(
        loader=PackageLoader("ggt_lab.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    own.filters |= {"n": "{:,}".format, "percent": percent, "counted": counted}
    own.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return own


@contextmanager
def script_nonce(nonce: str) -> Iterator[None]:
    """Mark the scripts of the pages that are rendered meanwhile, for a server's content policy."""
    before = _nonce.set(nonce)
    try:
        yield
    finally:
        _nonce.reset(before)


def render(template: str, **values: Any) -> str:
    return environment().get_template(template).render(nonce=_nonce.get(), **values)
