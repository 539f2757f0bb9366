"""The list of campaigns."""

from fastapi import APIRouter, Response

from ggt_lab.web.pages.rendering import page
from ggt_lab.web.site import TheSite

router = APIRouter()

ON_A_PAGE = 50


@router.get("/")
def campaigns(site: TheSite, search: str = "", skip: int = 0) -> Response:
    found = [each for each in site.shelf.summaries() if search.strip().casefold() in each.id.casefold()]
    found.sort(key=lambda each: (each.is_finished, not each.waits_for))
    skip = max(skip, 0)
    return page(
        "list.html",
        shown=found[skip : skip + ON_A_PAGE],
        total=len(found),
        search=search,
        skip=skip,
        step=ON_A_PAGE,
        failures=site.background.failures,
    )
