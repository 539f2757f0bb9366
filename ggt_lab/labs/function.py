"""A Python callable as the lab: how a robot or a LIMS plugs in."""

from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from ggt_lab.base.arrays import FAILED, POSITIVE
from ggt_lab.base.errors import GgtLabError, listed
from ggt_lab.bench.cts import is_ct
from ggt_lab.bench.samples import Samples
from ggt_lab.pools.panel import Panel
from ggt_lab.pools.readings import Readings
from ggt_lab.pools.rounds import Round

Answer = bool | float | None
LabFunction = Callable[[list[list[str]]], Iterable[Answer | Mapping[str, Answer]]]

_OUTCOMES = "True, False or None"
_CTS = "a Ct, False (no amplification), True (amplified, Ct unknown) or None (failed)"


@dataclass(frozen=True)
class FunctionLab:
    function: LabFunction
    samples: Samples
    takes_cts: bool = False
    panel: Panel = field(default_factory=Panel.sole)

    def read(self, round_: Round) -> Readings:
        """What the callable raises reaches its caller unchanged."""
        ids, pools = self.samples.ids(range(self.samples.count)), len(round_.pools)
        given = self.function([[ids[sample] for sample in pool.tolist()] for pool in round_.pools.listed()])
        if not isinstance(given, Iterable) or isinstance(given, str | bytes | Mapping | Set):
            raise self._refusal(round_, f"a {type(given).__name__}")
        answers = list(islice(given, 2 * pools + 1))
        if len(answers) != pools:
            raise self._refusal(round_, f"{len(answers):,} answers for {pools:,} pools")
        slots = self.panel.slots
        states, cts = np.empty((len(slots), pools), np.int8), np.full((len(slots), pools), np.nan)
        for pool, given_for_pool in enumerate(answers):
            for slot, answer in enumerate(self._by_read(given_for_pool, round_, pool)):
                if answer is None or isinstance(answer, bool | np.bool_):
                    states[slot, pool] = FAILED if answer is None else answer
                # Any other number is refused: a 0, a 1 or a NaN could mean an outcome as well as a Ct or its lack.
                elif self.takes_cts and isinstance(answer, Real) and is_ct(float(answer)):
                    states[slot, pool], cts[slot, pool] = POSITIVE, answer
                else:
                    raise self._refusal(round_, f"{answer!r:.40} for pool {round_.pool_id(pool)}")
        return Readings(states, None if np.isnan(cts).all() else cts, self.panel.slot_names)

    def _by_read(self, answer: Any, round_: Round, pool: int) -> list[Any]:
        """A read that is left out is never taken as negative, and one that is not known is never dropped."""
        reads, where = self.panel.target_of, f"for pool {round_.pool_id(pool)}"
        if not self.panel.is_named or answer is None:
            return [answer] * len(reads)
        if not isinstance(answer, Mapping):
            raise self._refusal(round_, f"{answer!r:.40} {where}")
        if unknown := [repr(name) for name in answer if not self.panel.reads_named(str(name))]:
            raise self._refusal(round_, f"{listed(unknown)}, which the protocol does not name, {where}")
        found = {read: own for name, own in answer.items() for read in self.panel.reads_named(str(name))}
        if absent := [repr(read) for read in reads if read not in found]:
            raise self._refusal(round_, f"no {listed(absent)} {where}")
        return [found[read] for read in reads]

    def _refusal(self, round_: Round, returned: str) -> GgtLabError:
        wanted = _CTS if self.takes_cts else _OUTCOMES
        if self.panel.is_named:
            wanted = f"a mapping from each of {listed([*self.panel.target_of], 20)} to {wanted}"
        return GgtLabError(
            f"round {round_.number}: the lab returned {returned}; return {wanted} for "
            "each pool, in order. Nothing was recorded; a resumed run offers the round again"
        )
