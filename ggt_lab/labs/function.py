"""A Python callable as the lab: how a robot or a LIMS plugs in."""

from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ggt_lab.base.arrays import FAILED
from ggt_lab.base.errors import GgtLabError
from ggt_lab.bench.samples import Samples
from ggt_lab.pools.readings import Readings
from ggt_lab.pools.rounds import Round

LabFunction = Callable[[list[list[str]]], Iterable[bool | None]]

_REMEDY = (
    "return True, False or None for each pool, in order. Nothing was recorded; a resumed run offers the round again"
)


@dataclass(frozen=True)
class FunctionLab:
    function: LabFunction
    samples: Samples

    def read(self, round_: Round) -> Readings:
        """What the callable raises reaches its caller unchanged."""
        ids, pools = self.samples.ids(range(self.samples.count)), len(round_.pools)
        given = self.function([[ids[sample] for sample in pool.tolist()] for pool in round_.pools.listed()])
        where = f"round {round_.number}: the lab returned"
        if not isinstance(given, Iterable) or isinstance(given, str | bytes | Mapping | Set):
            raise GgtLabError(f"{where} a {type(given).__name__}; {_REMEDY}")
        answers = list(islice(given, 2 * pools + 1))
        if len(answers) != pools:
            raise GgtLabError(f"{where} {len(answers):,} answers for {pools:,} pools; {_REMEDY}")
        for pool, answer in enumerate(answers):
            # A number is refused: a Ct of 0 or 35 would otherwise pass for an outcome.
            if answer is not None and not isinstance(answer, bool | np.bool_):
                raise GgtLabError(f"{where} {answer!r:.40} for pool {round_.pool_id(pool)}; {_REMEDY}")
        return Readings.of(np.array([FAILED if answer is None else answer for answer in answers], np.int8))
