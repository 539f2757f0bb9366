"""A round as amendments leave it: what its wells really hold, what it drew, and what is still to pipette."""

from dataclasses import dataclass, replace

import numpy as np

from ggt_lab.base.arrays import AWAITED, FAILED, Array
from ggt_lab.pools.readings import Readings
from ggt_lab.pools.rounds import Drawn, Round
from ggt_lab.pools.sets import Listed
from ggt_lab.protocol.labs import Volumes


@dataclass(frozen=True, eq=False)
class Amended:
    held: Listed  # in the wells
    taken: Listed  # from the tubes. A sample that missed its pool may still have been drawn, so it stays here.
    planned: Listed  # as issued, less what has been pipetted or must not be
    times: Array  # [pools]: how often each was pipetted
    spoilt: Array  # [pools]
    lost: tuple[tuple[int, float], ...] = ()  # a sample and its µL, for each draw that may have reached no well
    to_do: Listed | None = None  # what fresh worklists hold; None while those that were issued stand

    @classmethod
    def of(cls, issued: Round) -> "Amended":
        pools = issued.pools.listed()
        return cls(pools, pools, pools, np.ones(len(pools), int), np.zeros(len(pools), bool))

    def dropping(self, samples: Array, where: Array) -> "Amended":
        held, taken, planned = (pools.without(samples, where) for pools in (self.held, self.taken, self.planned))
        return replace(self, held=held, taken=taken, planned=planned)

    def correcting(self, pool: int, without: Array, added: Array) -> "Amended":
        def with_added(pools: Listed) -> Listed:
            return Listed.of(
                pools.samples, [np.union1d(own, added) if at == pool else own for at, own in enumerate(pools)]
            )

        here = np.arange(len(self.held)) == pool
        held, planned = self.held.without(without, here), self.planned.without(np.append(without, added), here)
        return replace(self, held=with_added(held), taken=with_added(self.taken), planned=planned)

    def reissued(self, issued: Round, done: Array) -> "Amended":
        """With fresh worklists, for the pools that are still awaited and the samples that are not `done`."""
        planned = self.planned.without(done)
        everyone = np.arange(planned.samples)
        return replace(self, planned=planned, to_do=planned.without(everyone, ~unread(issued) | self.spoilt))

    def widened(self, samples: int) -> "Amended":
        held, taken, planned = (replace(pools, samples=samples) for pools in (self.held, self.taken, self.planned))
        return replace(self, held=held, taken=taken, planned=planned)

    def applied_to(self, issued: Round, volumes: Volumes | None) -> Round:
        """A spoilt or empty pool has failed, whatever it reads. Each transfer keeps its volume as issued."""
        readings, void = issued.readings, self.spoilt | (self.held.sizes() == 0)
        cts = None if readings.cts is None else np.where(void, np.nan, readings.cts)
        states = np.where(void, np.int8(FAILED), readings.states)
        each = [volumes.transfer_into(size) if volumes else 0.0 for size in issued.pools.sizes().tolist()]
        uses, microlitres = (
            np.bincount(self.taken.members, np.repeat(by_pool, self.taken.sizes()), self.taken.samples)
            for by_pool in (self.times, self.times * each)
        )
        for sample, volume in self.lost:
            uses[sample] += 1
            microlitres[sample] += volume
        drawn = Drawn(uses.astype(np.int64), microlitres)
        return replace(issued, pools=self.held, readings=Readings(states, cts, readings.reads), drawn=drawn)


def unread(round_: Round) -> Array:
    """Flags for the pools of which nothing has been read."""
    return np.asarray((round_.readings.states == AWAITED).all(0))
