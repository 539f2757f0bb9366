"""A Python callable as the lab: how a robot or a LIMS plugs in."""

from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ggt_lab.base.errors import GgtLabError
from ggt_lab.bench.samples import Samples
from ggt_lab.labs.answers import AnswerFormat, BadAnswerError
from ggt_lab.pools.readings import Readings
from ggt_lab.pools.rounds import Round
from ggt_lab.preparation.setup import Setup

Answer = bool | float | None
LabFunction = Callable[[list[list[str]]], Iterable[Answer | Mapping[str, Answer]]]


@dataclass(frozen=True)
class FunctionLab:
    function: LabFunction
    answers: AnswerFormat

    @classmethod
    def of(cls, function: LabFunction | None, setup: Setup) -> "FunctionLab | None":
        return None if function is None else cls(function, AnswerFormat(setup.covers_ct is not None, setup.panel))

    def read(self, round_: Round, samples: Samples) -> Readings:
        """What the callable raises reaches its caller unchanged."""
        ids, pools, panel = samples.ids(range(samples.count)), len(round_.pools), self.answers.panel
        given = self.function([[ids[sample] for sample in pool.tolist()] for pool in round_.pools.listed()])
        if not isinstance(given, Iterable) or isinstance(given, str | bytes | Mapping | Set):
            raise self._refusal(round_, f"a {type(given).__name__}")
        answers = list(islice(given, 2 * pools + 1))
        if len(answers) != pools:
            raise self._refusal(round_, f"{len(answers):,} answers for {pools:,} pools")
        states, cts = np.empty((len(panel.slots), pools), np.int8), np.full((len(panel.slots), pools), np.nan)
        for pool, answer in enumerate(answers):
            try:
                for slot, (state, ct) in enumerate(self.answers.parsed(answer).values()):
                    states[slot, pool], cts[slot, pool] = state, ct or np.nan
            except BadAnswerError as bad:
                raise self._refusal(round_, f"{bad} for pool {round_.pool_id(pool)}") from None
        return Readings(states, None if np.isnan(cts).all() else cts, panel.slot_names)

    def _refusal(self, round_: Round, returned: str) -> GgtLabError:
        return GgtLabError(
            f"round {round_.number}: the lab returned {returned}; return {self.answers.wanted} for "
            "each pool, in order. Nothing was recorded; a resumed run offers the round again"
        )
