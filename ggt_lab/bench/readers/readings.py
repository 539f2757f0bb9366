"""What an instrument said of each well."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ggt_lab.base import limits
from ggt_lab.bench.numbers import NUMBER, Numbers
from ggt_lab.bench.tables import key
from ggt_lab.bench.wells import Well

State = Literal["value", "none", "saturated", "inconclusive", "invalid"]

_NO_AMPLIFICATION = {"undetermined", "undet", "noct", "nocq", "nocp", "noamp", "notdetected", "noamplification"}
# The same in other languages. A word that can also mean "inconclusive" is left out, so that it fails the well.
_NO_AMPLIFICATION |= {
    "keinct",
    "keincq",
    "pasdect",
    "pasdecq",
    "sinct",
    "sincq",
    "nessunct",
    "semct",
    "无ct",
    "nichtnachgewiesen",
    "nondétecté",
    "nodetectado",
}
# No amplification too, but only in a column that is known to hold Cq. Windows writes NaN in the computer's language.
_NO_NUMBER = {
    "",
    "nan",
    "na",
    "nd",
    "-",
    "--",
    "ndef",
    "nonnumérique",
    "neun",
    "nonunnumeroreale",
    "nan(nãoéumnúmero)",
    "нечисло",
    "нд",
    "非数字",
    "nan(非数値)",
}
_NO_NUMBER |= {"unbestimmt", "indéterminé", "indeterminado", "indeterminato"}  # `Undetermined`
_SATURATED = {"ovrflw", "over", "overflow", "sat", "saturated", "ovfl", "ovf"}
_INVALID = {"missed", "invalid", "masked", "error", "err", "range", "path", "low", "under", "nan", "na", "nodata"}
_DERIVED = re.compile(
    r"blank|concentr|\bconc\b|\[.{2,}\]$|average|ratio\b|correct|calc(?!ein|ium)|normali|reduced"
    r"|delta|fit\b|st\.? ?dev|\bcv\b|mean ?result|based on|difference|pathlength",
    re.IGNORECASE,
)


class Reading(NamedTuple):
    well: Well
    state: State
    value: float | None = None


@dataclass
class Block:
    """One target, dye or read of one plate."""

    plate: str
    name: str
    is_ct: bool = False
    is_target: bool = False  # named by the assay, not by the instrument's read
    dye: str = ""
    readings: list[Reading] = field(default_factory=list)
    worked_out: bool = False  # known to be derived, whatever its name
    aliases: tuple[str, ...] = ()  # what else a user may call it, such as its column's header

    @property
    def derived(self) -> bool:
        """Worked out from a raw read, so never the default."""
        return self.worked_out or (not self.is_target and bool(_DERIVED.search(self.name)))


def until_raw(attempts: Iterable[list[Block]]) -> list[Block]:
    """The blocks of each attempt in turn, up to the first that finds a raw read."""
    blocks: list[Block] = []
    for found in attempts:
        blocks += found
        if not all(block.derived for block in found):
            break
    return blocks


def is_reading(text: str) -> bool:
    """Whether a cell that is not empty belongs in a block of data, as opposed to a layout or a title."""
    known = key(text) in _SATURATED | _INVALID or (bool(key(text)) and means_no_amplification(text))
    return known or bool(NUMBER.fullmatch(text.strip("<>* ")) or re.fullmatch(r"[?*#]+", text))


def holds_readings(cells: list[str]) -> bool:
    return 2 * sum(map(is_reading, cells)) > sum(map(bool, cells))


def says_no_amplification(text: str) -> bool:
    return key(text) in _NO_AMPLIFICATION


def means_no_amplification(text: str) -> bool:
    """For a cell of a column that is known to hold Cts."""
    return says_no_amplification(text) or re.sub(r"[/. ]", "", text[:40].casefold()) in _NO_NUMBER


def ct_reading(well: Well, value: float) -> Reading:
    """Some programs write 0 or −1 for no amplification."""
    if value in (0, -1):
        return Reading(well, "none")
    return Reading(well, "value", value) if limits.EARLIEST_CT < value <= limits.LATEST_CT else Reading(well, "invalid")


def interpret(well: Well, text: str, numbers: Numbers, where: str, *, is_ct: bool) -> Reading:
    """Whatever is not understood is invalid: never a negative."""
    word = key(text)
    if (value := numbers.read(text, where)) is not None:
        return ct_reading(well, value) if is_ct else Reading(well, "value", value)
    if word in _NO_AMPLIFICATION or (is_ct and means_no_amplification(text)):
        return Reading(well, "none")
    if text[:1] == ">" and (bound := numbers.read(text[1:].strip(), where)) is not None:
        return Reading(well, "inconclusive", bound) if is_ct else Reading(well, "saturated")
    return Reading(well, "saturated" if word in _SATURATED and not is_ct else "invalid")
