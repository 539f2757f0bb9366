import html
import re

import pytest

from ggt_lab.journal.store import read_record
from ggt_lab.protocol.document import parse_document, template_text
from ggt_lab.protocol.models import Protocol
from ggt_lab.web.pages.new import TEMPLATES


def draft(server, template="qpcr"):
    """Its address, and its form as a browser would send it untouched."""
    address = server.http.post("/new", data={"practice": "on"}).headers["location"]
    page = server.http.get(address, params={"source": f"template:{template}"}).text
    fields = {name: html.unescape(value) for name, value in re.findall(r'<input name="([\w.]+)" value="([^"]*)"', page)}
    return address, fields | {"lab.worklists": "generic", "by": "Tester", "action": "start"}


def started(server, address, form):
    answer = server.http.post(address, data=form)
    assert answer.status_code == 303, re.findall(r'class="error".*', answer.text)
    return "/api" + answer.headers["location"]


@pytest.mark.parametrize("template", TEMPLATES)
def test_an_untouched_form_starts_its_template_once_and_the_practice_exports_fit(server, template):
    address, form = draft(server, template)
    campaign = started(server, address, form)
    assert started(server, address, form) == campaign
    own = read_record(server.folder_of(campaign)).setup.protocol
    same = {"name": own.name, "samples": own.samples, "seed": own.seed}
    assert own == Protocol.model_validate(parse_document(template_text(template), "").data | same)
    server.settled(campaign)
    export = server.http.get(f"{campaign.removeprefix('/api')}/practice/R1-Plate1").content
    assert server.http.post(f"{campaign}/readouts", files={"file": ("e.csv", export)}).json()["recorded"] > 0


def test_the_labs_words_become_the_protocols_keys(server):
    address, form = draft(server)
    typed = {
        "prevalence": "2,5",
        "error": "99.9",
        "lab.source_plate": "8 x 12",
        "lab.controls.negative": "A1, B1",
        "lab.volumes.sample": "",
    }
    own = read_record(server.folder_of(started(server, address, form | typed))).setup.protocol
    assert (own.prevalence, own.error, own.lab.source_plate.rows) == (0.025, 0.001, 8)
    assert (own.lab.controls.negative, own.lab.volumes.sample) == (("A1", "B1"), None)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("prevalence", "150", "percentage"),
        ("error", "0.99", "such as 99"),
        ("lab.volumes.sample", "1,000", "not a plain number"),
        ("lab.volumes.transfer", "", "transfer is missing"),
        ("lab.volumes.transfer", "500", "overflows a well"),
        ("lab.source_plate", "2 x 2", "not on a 2 x 2 rack"),
    ],
)
def test_an_error_stands_beside_its_field(server, name, text, words):
    address, form = draft(server)
    answer = server.http.post(address, data=form | {name: text})
    assert answer.status_code == 422
    assert words in re.search(rf'id="error-{name}".*', answer.text)[0]
