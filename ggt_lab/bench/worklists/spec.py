"""What a worklist format is told, besides the transfers."""

from itertools import groupby
from typing import NamedTuple

from ggt_lab.bench.plates import Transfer
from ggt_lab.bench.wells import Shape, Well
from ggt_lab.protocol.worklists import Worklist

SHAPE_IN_DOUBT = (
    "the sheet's wells do not show the shape of their racks, and with the wrong one the robot draws from the wrong "
    "tubes; state it in the lab, as `source_plate: 96` or `source_plate: {rows: 4, columns: 6}`"
)


class WorklistSpec(NamedTuple):
    options: Worklist
    source: Shape
    destination: Shape
    source_plates: tuple[str, ...]
    volume: float  # µL
    well_capacity: float  # µL
    source_is_sure: bool = True  # the shape is stated, or the sheet's wells show it
    reach: Well = Well(0, 0)  # the last row and the last column that hold a sample
    most_sample: float | None = None  # µL in the fullest sample's well, where that is known
    one_tip: bool = False  # for each sample, in place of one for each transfer

    def by_tip(self, transfers: list[Transfer]) -> list[list[Transfer]]:
        """The transfers that each tip makes. Those of one sample follow each other."""
        if not self.one_tip:
            return [[transfer] for transfer in transfers]
        return [list(own) for _, own in groupby(transfers, lambda transfer: transfer[:2])]
