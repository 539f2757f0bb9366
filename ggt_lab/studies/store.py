"""A study's finished batches. Each is read and added up alone, so memory does not grow with the trials."""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ggt_lab.base.database import Database, Kind
from ggt_lab.base.stats import wilson
from ggt_lab.base.version import __version__
from ggt_lab.protocol.models import Costs
from ggt_lab.studies.trials import (
    CONFIDENCE,
    DONE,
    EXACT,
    FALSE,
    FIELDS,
    MILLION,
    MISSED,
    PLANTED,
    POOLS,
    RIGHT,
    ROUNDS,
    SHORT_FIELDS,
    TRANSFERS,
    Batch,
    Scenario,
)

FILE_NAME = "study.sqlite"
STUDY = Kind(
    "study",
    application_id=int.from_bytes(b"GGTS"),
    version=2,
    schema="""
    CREATE TABLE batches (
        job TEXT NOT NULL, start INTEGER NOT NULL, stop INTEGER NOT NULL, software TEXT NOT NULL,
        seconds REAL NOT NULL, scores BLOB NOT NULL, PRIMARY KEY (job, start)
    );
    CREATE TABLE results (body BLOB NOT NULL);
    """,
)


@dataclass(frozen=True)
class Tally:
    trials: int
    exact: int
    done: int
    wrong_when_done: int
    pools: int
    rounds: int
    confident: int  # trials that gave a confidence
    confidence: int
    right: int  # exact or, under the `qpcr` assay, right in scope
    detailed: int  # trials that have the figures below
    transfers: int
    planted: int
    missed: int
    false: int

    def columns(self, costs: Costs | None) -> dict[str, float | None]:
        low, high = wilson(self.right, self.trials)
        return {
            "trials": self.trials,
            "exact": self.exact,
            "success_rate": self.right / self.trials,
            "ci_low": low,
            "ci_high": high,
            "mean_pools": self.pools / self.trials,
            "mean_rounds": self.rounds / self.trials,
            "done": self.done,
            "wrong_when_done": self.wrong_when_done,
            "mean_confidence": self.confidence / self.confident / MILLION if self.confident else None,
            "found": 1 - self.missed / self.planted if self.planted else None,
            "mean_transfers": self.transfers / self.detailed if self.detailed else None,
            "mean_missed": self.missed / self.detailed if self.detailed else None,
            "mean_false": self.false / self.detailed if self.detailed else None,
            "mean_cost": (
                costs.total(self.pools / self.trials, self.transfers / self.detailed, self.rounds / self.trials)
                if costs and self.detailed
                else None
            ),
        }


class Store:
    def __init__(self, folder: Path) -> None:
        if not (folder / FILE_NAME).exists():
            draft = Database(STUDY)
            draft.save_as(folder / FILE_NAME)
            draft.close()
        self._database = Database(STUDY, folder / FILE_NAME)

    def gaps(self, scenario: Scenario, trials: int) -> list[range]:
        """The trials that are not stored yet."""
        gaps, reached = [], 0
        for start, stop in self._database.rows(
            "SELECT start, stop FROM batches WHERE job = ? AND start < ? ORDER BY start", scenario.key, trials
        ):
            gaps += [range(reached, start)] if start > reached else []
            reached = stop
        return gaps + ([range(reached, trials)] if reached < trials else [])

    def add(self, finished: list[tuple[Batch, bytes, float]]) -> None:
        with self._database.writing():
            self._database.mark_current()
            for batch, scores, seconds in finished:
                self._database.run(
                    "INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?)",
                    batch.scenario.key,
                    batch.start,
                    batch.stop,
                    __version__,
                    seconds,
                    scores,
                )

    def tallies(self, scenario: Scenario, trials: int) -> Iterator[Tally]:
        """For each of the scenario's pool counts, over its first `trials`."""
        sums = np.zeros((len(fields(Tally)), len(scenario.pools)), np.int64)
        for start, stop, packed in self._database.rows(
            "SELECT start, stop, scores FROM batches WHERE job = ? AND start < ?", scenario.key, trials
        ):
            try:
                scores = np.frombuffer(zlib.decompress(packed), "<i8").reshape(stop - start, len(scenario.pools), -1)
                if scores.shape[-1] not in (SHORT_FIELDS, len(FIELDS)):
                    raise ValueError("a batch of the wrong length")
            except (zlib.error, ValueError) as error:
                raise self._database.damaged(error) from None
            by_field, is_short = np.moveaxis(scores[: trials - start], -1, 0), scores.shape[-1] == SHORT_FIELDS
            exact, done, confidence = by_field[EXACT], by_field[DONE], by_field[CONFIDENCE]
            right = exact if is_short else by_field[RIGHT]
            parts = [exact >= 0, exact, done, done > right, by_field[POOLS], by_field[ROUNDS]]
            parts += [confidence >= 0, np.maximum(confidence, 0), right]
            parts += [] if is_short else [exact >= 0, *by_field[[TRANSFERS, PLANTED, MISSED, FALSE]]]
            sums[: len(parts)] += [part.sum(0) for part in parts]
        return (Tally(*column) for column in sums.T.tolist())

    def keep_results(self, body: dict[str, Any]) -> None:
        """The last finished table, from which the folder's files can be written again."""
        with self._database.writing():
            self._database.run("DELETE FROM results")
            self._database.run("INSERT INTO results VALUES (?)", zlib.compress(json.dumps(body).encode(), 1))

    def results(self) -> dict[str, Any] | None:
        bodies = [json.loads(zlib.decompress(body)) for (body,) in self._database.rows("SELECT body FROM results")]
        return bodies[0] if bodies else None

    def close(self) -> None:
        self._database.close()
