"""What a positive can be, and what a pool then holds.

A positive has a *level* of strength, which adds an *amount* to each of its pools. A pool's *content* is their diluted
sum. Under a counting assay there is one level, of amount 1, and the content is the count of positives.
"""

from typing import NamedTuple

import numpy as np

from ggt_lab.base.arrays import Array

# A graded content's column splits each doubling in 16, so that a float's exponent and first four bits give it.
FRACTION_BITS, LOWEST_POWER, HIGHEST_POWER = 4, -14, 38
COLUMNS = (HIGHEST_POWER - LOWEST_POWER) << FRACTION_BITS
COARSE = 8  # columns to one of a table of separations


class Levels(NamedTuple):
    """From the strongest to the weakest."""

    edges: Array  # [levels + 1]: level l holds the strengths from edges[l] to edges[l + 1], in the unit of a reading
    amounts: Array  # [levels], at each level's middle
    prior: Array  # [levels]
    in_scope: int  # the confidence covers this many
    doublings: Array | None = None  # [levels]: their logs to base 2, where the strengths are not such already

    @property
    def strengths(self) -> Array:
        return np.asarray((self.edges[:-1] + self.edges[1:]) / 2)


ONE_LEVEL = Levels(np.zeros(2), np.ones(1), np.ones(1), 1)


def column_of(content: Array) -> Array:
    """Column 0 stands for none."""
    bits = np.ascontiguousarray(content, float).view(np.int64) >> (52 - FRACTION_BITS)
    return np.asarray(np.minimum(np.maximum(bits - ((1023 + LOWEST_POWER) << FRACTION_BITS), 0), COLUMNS - 1))


def column_means() -> Array:
    power, fraction = np.divmod(np.arange(COLUMNS), 1 << FRACTION_BITS)
    means = 2.0 ** (LOWEST_POWER + power) * (1 + (fraction + 0.5) / (1 << FRACTION_BITS))
    means[0] = 1e-300
    return np.asarray(means)
