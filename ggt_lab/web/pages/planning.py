"""`plan` for a campaign that has not started, in the background."""

import threading
from concurrent.futures import Future
from typing import Any

from ggt_lab.preparation.setup import Setup
from ggt_lab.report.plan import simulated_plan
from ggt_lab.web import limits
from ggt_lab.web.site import Site


def planned(site: Site, setup: Setup, trials: int) -> Future[dict[str, Any]]:
    most = min(limits.TRIALS, limits.SAMPLES_IN_PLAN // setup.samples.count)
    if trials > most:
        raise limits.refusal("the number of trials", trials, most)
    if not site.plan_places.acquire(blocking=False):
        raise limits.busy("plans", limits.WAITING_PLANS)
    future: Future[dict[str, Any]] = Future()

    def simulate() -> None:
        try:
            future.set_result(site.background.host.call(simulated_plan, setup, max(trials, 1)))
        except Exception as error:  # the page shows it
            future.set_exception(error)
        finally:
            site.plan_places.release()

    threading.Thread(target=simulate, daemon=True).start()
    return future
