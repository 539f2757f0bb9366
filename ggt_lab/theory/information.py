"""What one pool can tell: the positives in a pool of a given size, and the bits in its reading."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import entr, gammaln, softmax

from ggt_lab.assay.base import BaseAssay
from ggt_lab.base.arrays import Array


def log2_lists(n: int, d: int) -> float:
    """log₂ C(n, d): the bits in a list of d positives."""
    return float(gammaln(n + 1) - gammaln(d + 1) - gammaln(n - d + 1)) / math.log(2)


def hypergeometric(n: int, d: int, sizes: Array) -> Array:
    """[sizes, d + 1]: the chance of each count of positives in a random pool."""
    a, size = np.arange(d + 1), sizes[:, None]
    # gammaln is +inf at 0 and below, which gives impossible counts no weight.
    ways = gammaln(a + 1) + gammaln(d - a + 1) + gammaln(size - a + 1) + gammaln(n - d - size + a + 1)
    return np.asarray(softmax(-ways, axis=1))


def pool_bits(assay: BaseAssay, n: int, d: int, sizes: Array) -> Array:
    """The mutual information between the list and the reading of a random pool of each size."""
    weights = hypergeometric(n, d, sizes)
    f = assay.chance(np.arange(d + 1), sizes[:, None])
    reading = entr((weights * f).sum(1)) + entr((weights * (1 - f)).sum(1))
    noise = (weights * (entr(f) + entr(1 - f))).sum(1)
    return np.asarray(np.maximum(reading - noise, 0) / math.log(2))


def best_size(merit: Callable[[Array], Array], n: int, most: int) -> tuple[int, float]:
    """The pool size in 1..most with the highest merit: a scan in logit(size / n), then closer and closer."""
    shares = 1 / (1 + np.exp(-np.linspace(-math.log(n + 1), math.log(n + 1), 600)))
    sizes = np.unique(np.clip(np.rint(np.append(shares * n, [1, most])), 1, most).astype(np.int64))
    while True:
        merits = np.concatenate([merit(part) for part in np.array_split(sizes, -(-len(sizes) // 64))])
        peak = int(np.argmax(merits))
        low, high = sizes[max(peak - 1, 0)], sizes[min(peak + 1, len(sizes) - 1)]
        if high - low <= 2:
            return int(sizes[peak]), float(merits[peak])
        sizes = np.unique(np.rint(np.append(np.linspace(low, high, 33), sizes[peak])).astype(np.int64))


@lru_cache(maxsize=4096)
def most_informative(assay: BaseAssay, n: int, d: int, most: int) -> tuple[int, float]:
    """The best pool size up to `most`, and the bits that such a pool gives."""
    return best_size(lambda sizes: pool_bits(assay, n, d, sizes), n, max(min(most, n - 1), 1))
