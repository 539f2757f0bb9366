"""A user's own functions. A protocol holds only their names, so it stays JSON, and opens without them.

An installed package's function goes by its entry point's name. One that a program hands in goes by a *reference*,
`name@fingerprint`, and is kept here. No text can lead to code in any other way.
"""

import hashlib
import io
import pickle
import platform
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from ggt_lab.base.errors import GgtLabError
from ggt_lab.base.fingerprint import fingerprint, is_installed

Kind = Literal["assay", "design", "decoder", "planner"]
Function = Callable[..., Any]

_REFERENCE = re.compile(r"(.+)@[0-9a-f]{12}")
_given: dict[str, Function] = {}
_pickled: dict[str, bytes] = {}  # on their way to a worker, or arrived at one


class _Reference(str):
    """Wherever it is pickled to, its function comes along."""

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        if self in _given and self not in _pickled:
            _pickled[self] = _by_value(_given[self], name_of(self))
        return _arrived, (str(self), _pickled.get(self))


class _ByName(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        return (str, (str(thing),)) if isinstance(thing, _Reference) else NotImplemented


def digest_of(data: object) -> bytes:
    """Unlike data never share one. A function counts by its reference, so it need not be fit to travel."""
    _ByName(pickled := io.BytesIO()).dump(data)
    return hashlib.sha256(pickled.getvalue()).digest()


def _arrived(reference: str, pickled: bytes | None) -> _Reference:
    if pickled:
        _pickled[reference] = pickled
    return _Reference(reference)


def _by_value(function: Function, name: str) -> bytes:
    """A worker cannot import a module that only lies beside the user's script."""
    import cloudpickle

    known = cloudpickle.list_registry_pickle_by_value()
    own = [module for key, module in [*sys.modules.items()] if key not in known and _is_source(key)]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(function))
    except Exception as error:
        raise GgtLabError(
            f"the function {name} cannot be sent to a worker ({error}); keep open files and locks out of it, or use "
            "in_process=True"
        ) from error
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def _is_source(name: str) -> bool:
    own = getattr(sys.modules[name], "__dict__", {})
    return own.get("__name__") == name and str(own.get("__file__")).endswith(".py") and not is_installed(name)


Name = Annotated[str, Field(min_length=1), AfterValidator(lambda text: _Reference(text) if is_given(text) else text)]


def reference_to(function: Function) -> str:
    name = getattr(getattr(function, "func", function), "__name__", type(function).__name__).strip("<>")
    reference = f"{name}@{fingerprint(function)[:12]}"
    _given[reference] = function
    _pickled.pop(reference, None)
    return reference


def freeze(name: str) -> None:
    """From now on a copy answers, which keeps the values that the function reaches as they are at this moment."""
    if name in _given and name not in _pickled:
        with suppress(GgtLabError):
            _pickled[name] = _by_value(_given[name], name_of(name))
            del _given[name]


def is_given(text: object) -> bool:
    return isinstance(text, str) and bool(_REFERENCE.fullmatch(text))


def name_of(text: str) -> str:
    return text.rpartition("@")[0] if is_given(text) else text


@cache
def installed(kind: Kind) -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group=f"ggt_lab.{kind}s")}


def exists(kind: Kind, name: str) -> bool:
    if name in _given or name in _pickled or name in installed(kind):
        return True
    installed.cache_clear()  # a notebook may just have installed it
    return name in installed(kind)


def find(kind: Kind, name: str) -> Function:
    if not exists(kind, name):
        remedy = (
            "give the protocol again from Python, with the function in it"
            if is_given(name)
            else "install the package that provides it, on every node"
        )
        raise GgtLabError(f"the {kind} {name_of(name)} is not available on {platform.node()}; {remedy}")
    try:
        if name in _pickled and name not in _given:
            import pickle

            _given[name] = pickle.loads(_pickled[name])
        return _given[name] if name in _given else _loaded(installed(kind)[name])
    except Exception as error:
        raise GgtLabError(
            f"the {kind} {name_of(name)} could not be loaded on {platform.node()} ({type(error).__name__}: {error}); "
            "install what it needs, on every node"
        ) from error


@cache
def _loaded(point: Any) -> Function:
    function: Function = point.load()
    return function


def call(kind: Kind, name: str, *arguments: Any, about: str = "") -> Any:
    function = find(kind, name)
    try:
        return function(*arguments)
    except Exception as error:
        import traceback

        frames = traceback.extract_tb(error.__traceback__)[1:]
        where = f" (line {frames[0].lineno} of {frames[0].filename})" if frames else ""
        about += f" on {platform.node()}" * isinstance(error, ImportError | OSError)  # what one node may lack
        raise GgtLabError(f"the {kind} {name_of(name)} raised {type(error).__name__}{about}: {error}{where}") from error
