"""Cut the missing trials into batches of about a second, run them, and store them."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from ggt_lab.studies.store import Store
from ggt_lab.studies.trials import Batch, Scenario, run_batch

Runner = Callable[
    [Callable[[Batch], tuple[bytes, float]], Iterable[Batch]], Iterator[tuple[Batch, tuple[bytes, float]]]
]

BATCH_SECONDS = 1.0
BATCH_SCORES = 100_000  # trials × pool counts: bounds the memory of a batch
SAVE_SECONDS = 0.5  # batches that finish within this share one transaction


@dataclass
class Progress:
    """Told of the work in campaigns, one for each trial and pool count."""

    planned: Callable[[int], None]
    finished: Callable[[int], None]


def in_process(
    function: Callable[[Batch], tuple[bytes, float]], batches: Iterable[Batch]
) -> Iterator[tuple[Batch, tuple[bytes, float]]]:
    return ((batch, function(batch)) for batch in batches)


def shortcut_seconds(scenario: Scenario) -> float:
    """A rough cost for one trial, good enough to size the first batch."""
    pools, positives = scenario.pools[-1] or 0, scenario.setup.settings.known or 1
    return 5e-5 + pools * (positives * 1e-10 + 2e-9) + len(scenario.pools) * math.sqrt(pools) * 2e-8


def complete(store: Store, scenarios: list[Scenario], trials: int, runner: Runner, progress: Progress) -> None:
    gaps = {
        scenario: store.gaps(scenario, trials)
        for scenario in {scenario.key: scenario for scenario in scenarios}.values()
    }
    progress.planned(sum(len(gap) * len(scenario.pools) for scenario, own in gaps.items() for gap in own))
    costs: dict[Scenario, float] = {}  # seconds for a trial, as last measured

    def batches() -> Iterator[Batch]:
        for scenario, own in gaps.items():
            for gap in own:
                start = gap.start
                while start < gap.stop:
                    cost = costs.get(scenario) or (
                        shortcut_seconds(scenario) if scenario.by_shortcut else BATCH_SECONDS / 2
                    )
                    size = min(
                        max(int(BATCH_SECONDS / cost), 1), max(BATCH_SCORES // len(scenario.pools), 1), -(-trials // 2)
                    )
                    yield Batch(scenario, start, start := min(start + size, gap.stop))

    unsaved, saved_at = [], time.monotonic()
    try:
        for batch, (scores, seconds) in runner(run_batch, batches()):
            costs[batch.scenario] = seconds / (batch.stop - batch.start)
            unsaved.append((batch, scores, seconds))
            progress.finished((batch.stop - batch.start) * len(batch.scenario.pools))
            if time.monotonic() - saved_at > SAVE_SECONDS:
                finished, unsaved, saved_at = unsaved, [], time.monotonic()
                store.add(finished)
    finally:
        if unsaved:
            store.add(unsaved)
