"""`plan` for a campaign that has not started, in the background."""

import threading
from concurrent.futures import Future
from typing import Any

from ggt_lab.preparation.setup import Setup
from ggt_lab.protocol.models import Protocol
from ggt_lab.report.plan import shown, way_names, ways_table
from ggt_lab.web import limits
from ggt_lab.web.drafts import Plan
from ggt_lab.web.site import Site


def planned(site: Site, setup: Setup, trials: int, keys: dict[str, Any]) -> Plan:
    most = min(limits.TRIALS, limits.SAMPLES_IN_PLAN // setup.samples.count)
    if trials > most:
        raise limits.refusal("the number of trials", trials, most)
    if not site.plan_places.acquire(blocking=False):
        raise limits.busy("plans", limits.WAITING_PLANS)
    started, host = Plan(keys, Future(), {}), site.background.host

    def keep(first: dict[str, Any]) -> None:
        started.so_far.update(table=ways_table(first), trials=first["trials"])

    def simulate() -> None:
        try:
            from ggt_lab.studies.plan import Progress, plan

            found = plan(setup, max(trials, 1), None, host.each, Progress(so_far=keep))
            started.future.set_result(host.call(shown, found))
        except Exception as error:  # the page shows it
            started.future.set_exception(error)
        finally:
            site.plan_places.release()

    threading.Thread(target=simulate, daemon=True).start()
    return started


def advice_to_take(plan: dict[str, Any], keys: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each button's words, with the keys that it changes. No way gives up the confidence that was asked for."""
    offers: dict[str, dict[str, Any]] = {}
    if plan["choice"] != "protocol":
        size = plan["ways"][plan["choice"]]["pool_size"]
        offers[f"Use {way_names(plan)[plan['choice']]}"] = {
            "stages": [{"screen": {"design": "dorfman", "pool_size": size}}, *["retest"] * (size > 1), "refine"],
            "release": {"textbook": False, "confirm": True},
        }
    if "estimates" not in plan:
        for row in plan["confidence_trade"]:
            if (error := round(1 - row["confidence"], 12)) != keys.get("error", Protocol.model_fields["error"].default):
                offers[f"Ask for {100 * row['confidence']:.6g}%"] = {"error": error}
    return offers
