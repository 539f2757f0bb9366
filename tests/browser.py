"""Chromium, for the tests of pages."""

import re
import shutil
from pathlib import Path

import pytest

# The first takes a third of the work.
NAMES = "chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"


@pytest.fixture(scope="module")
def browser():
    if not (chromium := next(filter(None, map(shutil.which, NAMES)), None)):
        pytest.skip("no Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
        "--disable-gpu",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@pytest.fixture
def visit(browser):
    """Opens a page, and fails the test on any error, dialog or request."""
    page, faults = browser.new_page(), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on(
        "request",
        lambda request: (
            request.is_navigation_request() or request.url.startswith("data:") or faults.append(request.url)
        ),
    )

    def go(path):
        page.goto(Path(path).resolve().as_uri())
        return page

    yield go
    page.close()
    assert faults == []


@pytest.fixture
def page(browser):
    """Fails the test on any script error, breach of the content policy, dialog or request to elsewhere."""
    context, faults = browser.new_context(), []
    context.on(
        "console",
        lambda said: (
            said.type == "error"
            and not re.search("status of 4|CONNECTION_|ERR_FAILED", said.text)
            and faults.append(said.text)
        ),
    )
    context.on("weberror", lambda error: faults.append(error.error.message))
    context.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    context.on(
        "request", lambda sent: sent.url.startswith(("http://127.0.0.1:", "data:", "file:")) or faults.append(sent.url)
    )
    yield context.new_page()
    context.close()
    assert faults == []
