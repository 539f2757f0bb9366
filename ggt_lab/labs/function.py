"""A Python callable as the lab: how a robot or a LIMS plugs in."""

from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass
from itertools import islice
from numbers import Real

import numpy as np

from ggt_lab.base.arrays import FAILED, POSITIVE
from ggt_lab.base.errors import GgtLabError
from ggt_lab.bench.cts import is_ct
from ggt_lab.bench.samples import Samples
from ggt_lab.pools.readings import Readings
from ggt_lab.pools.rounds import Round

Answer = bool | float | None
LabFunction = Callable[[list[list[str]]], Iterable[Answer]]

_OUTCOMES = "True, False or None"
_CTS = "a Ct, False (no amplification), True (amplified, Ct unknown) or None (failed)"


@dataclass(frozen=True)
class FunctionLab:
    function: LabFunction
    samples: Samples
    takes_cts: bool = False

    def read(self, round_: Round) -> Readings:
        """What the callable raises reaches its caller unchanged."""
        ids, pools = self.samples.ids(range(self.samples.count)), len(round_.pools)
        given = self.function([[ids[sample] for sample in pool.tolist()] for pool in round_.pools.listed()])
        if not isinstance(given, Iterable) or isinstance(given, str | bytes | Mapping | Set):
            raise self._refusal(round_, f"a {type(given).__name__}")
        answers = list(islice(given, 2 * pools + 1))
        if len(answers) != pools:
            raise self._refusal(round_, f"{len(answers):,} answers for {pools:,} pools")
        states, cts = np.empty(pools, np.int8), np.full(pools, np.nan)
        for pool, answer in enumerate(answers):
            if answer is None or isinstance(answer, bool | np.bool_):
                states[pool] = FAILED if answer is None else answer
            # Any other number is refused: a 0, a 1 or a NaN could mean an outcome as well as a Ct or its lack.
            elif self.takes_cts and isinstance(answer, Real) and is_ct(float(answer)):
                states[pool], cts[pool] = POSITIVE, answer
            else:
                raise self._refusal(round_, f"{answer!r:.40} for pool {round_.pool_id(pool)}")
        return Readings.of(states, cts)

    def _refusal(self, round_: Round, returned: str) -> GgtLabError:
        return GgtLabError(
            f"round {round_.number}: the lab returned {returned}; return {_CTS if self.takes_cts else _OUTCOMES} for "
            "each pool, in order. Nothing was recorded; a resumed run offers the round again"
        )
