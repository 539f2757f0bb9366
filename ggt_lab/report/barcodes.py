"""Plate labels as Code 128 bars."""

import re
from typing import NamedTuple

QUIET = 10  # modules of white that a scanner needs on each side


class Barcode(NamedTuple):
    text: str
    width: int  # in modules
    bars: list[tuple[int, int]]  # where each starts, and its width


def barcode(text: str) -> Barcode:
    from barcode import Code128

    (modules,) = Code128(text).build()
    bars = [(QUIET + bar.start(), len(bar[0])) for bar in re.finditer("1+", modules)]
    return Barcode(text, len(modules) + 2 * QUIET, bars)
