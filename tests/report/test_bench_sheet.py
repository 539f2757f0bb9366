import pytest

from tests.report.test_pages import SCRIPT
from tests.support import (
    rows,
)


def test_the_bench_sheet_steps_scans_and_keeps_its_place(visit, odd_campaign):
    page = visit("run/rounds/001/bench.html")
    assert page.inner_text("#sample") == SCRIPT
    wells = [row["well"] for row in rows("run/rounds/001/pools.csv") if row["sample"] == SCRIPT]
    assert page.locator("#plates .lit text").all_text_contents() == ["A1", *wells]
    page.keyboard.press("Space")
    page.click("#next")
    assert page.inner_text("#sample") == "../x"
    page.keyboard.type("S17\n")
    page.reload()
    assert (page.inner_text("#sample"), page.inner_text("#count")) == ("S17", "Sample 27 of 49. 2 done.")
    page.keyboard.type("S99\n")
    assert "not in this round" in page.inner_text("#note")
    page.emulate_media(media="print")
    assert page.locator("#checklist tbody tr:visible").count() == 49


@pytest.mark.parametrize("screen", [(1280, 600), (768, 1024), (390, 700)])
def test_a_wrong_tube_stops_the_whole_screen(visit, odd_campaign, screen):
    page = visit("run/rounds/001/bench.html")
    page.set_viewport_size(dict(zip(("width", "height"), screen, strict=True)))
    page.mouse.wheel(0, 400)
    page.keyboard.type("S99\n\n")
    box = page.get_by_text("Do not pipette it").bounding_box()
    assert 0 <= box["y"] < box["y"] + box["height"] <= screen[1]
    assert page.locator("#plates .lit").count() == 0
    page.keyboard.type("S17\n")
    assert not page.get_by_text("Do not pipette it").is_visible()
    assert page.inner_text("#sample") == "S17"
