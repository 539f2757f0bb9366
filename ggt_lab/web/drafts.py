"""A campaign that has not started: its sheet, and its settings as they were last sent."""

import threading
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ggt_lab.base.files import Upload
from ggt_lab.bench.samples import SampleSheet
from ggt_lab.preparation.setup import Setup
from ggt_lab.web.keeping import Kept

KEPT_VERSIONS = 8


class Plan(NamedTuple):
    keys: dict[str, Any]  # that it was simulated for
    future: Future[dict[str, Any]]
    so_far: dict[str, Any]  # its first figures, which change while it is simulated


@dataclass
class Version:
    """Settings as they were shown for starting. They never change, so a page starts just what it showed."""

    setup: Setup
    texts: dict[str, str]
    cautions: list[str]
    started: str | None = None  # the campaign, so that a second click starts no second one


@dataclass
class Draft:
    """Other columns make another draft, so that no open page's sheet changes under it."""

    dropped: Upload
    upload: Upload  # what is read: the same, unless it needed a header
    columns: dict[str, Any] = field(default_factory=dict)
    sheet: SampleSheet | None = None
    refusal: str = ""  # why there is no sheet
    is_practice: bool = False
    source: str = "template:qpcr"
    texts: dict[str, str] | None = None
    carried: list[str] = field(default_factory=list)
    trials: str = ""
    plan: Plan | None = None
    versions: Kept[Version] = field(default_factory=lambda: Kept(KEPT_VERSIONS))
    started: list[str] = field(default_factory=list)  # the campaigns of this file
    lock: threading.Lock = field(default_factory=threading.Lock)
