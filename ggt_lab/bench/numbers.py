"""Numbers as a file spells them."""

import math
import re
from collections.abc import Iterable

from ggt_lab.base.errors import GgtLabError

NUMBER = re.compile(r"[-+−]?(\d[\d.,'’ \u00a0\u202f]{0,40}|[.,]\d{1,40})([eE][-+]?\d{1,3})?", re.ASCII)
_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_SPACERS = str.maketrans("−", "-", "'’ \u00a0\u202f")


class Numbers:
    """Reads the numbers of one column or grid. Whether 1,234 is near one or near a thousand follows from the rest."""

    def __init__(self, cells: Iterable[str], separator: str = "", *, small: bool = False) -> None:
        """`small` says that the values are below a thousand, as a Ct or a fraction is."""
        marks = {_decimal_mark(text) for text in cells if NUMBER.fullmatch(text)} - {None}
        self.mark = marks.pop() if len(marks) == 1 else None
        self._separator, self._small = separator, small

    def read(self, text: str, where: str) -> float | None:
        """The value, or None where the text is no finite number."""
        if not NUMBER.fullmatch(text):
            return None
        mark = _decimal_mark(text)
        if _EITHER_WAY.fullmatch(text):
            own = text[-4]
            # A workbook's own numbers come with a point and no final 0. Its text is as unclear as any other.
            typed = not self._separator and (own == "," or text.endswith("0"))
            mark = own if self._small or (not self._separator and not typed) else self.mark
            mark = None if typed and mark == "." and not self._small else mark
            if mark is None and (typed or (own == "," and self._separator != ";")):
                raise GgtLabError(
                    f"{where}: {text} could be a decimal or thousands; save the file with decimal points "
                    "and no thousands separators"
                )
            mark = mark or own
        whole, _, fraction = text.translate(_SPACERS).partition(mark or "?")
        if re.search("[.,]", whole) and not re.fullmatch(r"[-+]?\d{1,3}([.,]\d{3})+", whole):
            return None
        try:
            value = float(re.sub("[.,]", "", whole) + ("." + fraction if fraction else ""))
        except ValueError:
            return None
        return value if math.isfinite(value) else None


def _decimal_mark(text: str) -> str | None:
    marks = re.findall("[.,]", text)
    if not marks or _EITHER_WAY.fullmatch(text):
        return None
    repeated = marks.count(marks[-1]) > 1
    return str(marks[-1]) if not repeated else "." if marks[-1] == "," else ","
