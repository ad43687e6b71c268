"""Debian's Chromium, with a record of anything that a page asks of another machine."""

import contextlib
import os
import shutil
from pathlib import Path
from urllib.parse import urlsplit

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import sync_playwright

from tests.support.needs import need

PHONE, LAPTOP = {"width": 320, "height": 640}, {"width": 1366, "height": 768}
OPENING = {"accept": "text/html,*/*;q=0.8", "upgrade_insecure_requests": "1"}  # the fields of a navigation
_QUIET = "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@contextlib.contextmanager
def chromium():
    """Gives a function that opens a page."""
    need("chromium")
    faults = []

    def note(request):
        if urlsplit(request.url).hostname not in ("127.0.0.1", None):
            faults.append(request.url)

    def open_page(size, **options):
        page = browser.new_context(viewport=size, **options).new_page()
        page.set_default_timeout(60_000)
        page.on("request", note)
        page.on("pageerror", faults.append)
        return page

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_QUIET)
        yield open_page
    assert faults == []


def stilled(page):
    """A page that says when something will come reloads itself, unless it is stopped."""
    page.evaluate("window.stop()")
    return page


def require_sound(page, name):
    """It fits the screen, and axe finds nothing in a screen reader's way. SCREENSHOTS names a folder to keep it in."""
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    violations = Axe().run(page).response["violations"]
    assert [(each["id"], each["nodes"][0]["html"]) for each in violations] == []
