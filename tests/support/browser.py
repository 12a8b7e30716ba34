"""Real browsers, watched for errors and for requests to other hosts."""

import html
import re
import shutil
import tempfile
import threading
from contextlib import closing, contextmanager
from pathlib import Path
from unittest.mock import patch

import pytest
from playwright.sync_api import Locator, expect, sync_playwright
from werkzeug import Request, Response
from werkzeug.serving import make_server

from tests.support.processes import wait_until

PATIENCE = 120_000  # milliseconds
QUIET = 450  # milliseconds
DESK = {"viewport": {"width": 1360, "height": 860}}
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True, "device_scale_factor": 2}

expect.set_options(timeout=PATIENCE)

_PROGRAMS = {"chromium": ("chromium", "chromium-browser"), "firefox": ("firefox", "firefox-esr")}
_download_folders = {}  # of each Firefox, which tells Playwright nothing of a download
_AXE = Path(__file__).parents[2] / "node_modules/axe-core/axe.min.js"

_PIXELS = """(canvas, [red, green, blue]) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const found = [];
    for (let at = 0; at < data.length; at += 4) {
        const apart = Math.abs(data[at] - red) + Math.abs(data[at + 1] - green) + Math.abs(data[at + 2] - blue);
        if (apart < 12 && data[at + 3] > 190) found.push([(at / 4) % canvas.width, Math.floor(at / 4 / canvas.width)]);
    }
    return found;
}"""


@contextmanager
def chromium():
    with sync_playwright() as playwright, launched(playwright, "chromium") as browser:
        yield browser


@contextmanager
def launched(playwright, name):
    """Start the system's own Chromium or Firefox."""
    program = next(filter(None, map(shutil.which, _PROGRAMS[name])), None)
    if program is None:
        pytest.skip(f"{name} is not installed")
    if name == "chromium":
        # Emulating a GPU costs more than drawing without one.
        with closing(playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])) as browser:
            yield browser
        return
    options = {
        "channel": "moz-firefox",  # which speaks WebDriver BiDi, and so needs no build of Playwright's own
        "executable_path": program,
        "firefox_user_prefs": {"browser.download.alwaysOpenPanel": False},  # the panel would take the keyboard
    }
    with (
        patch.object(Locator, "fill", _fill_by_typing),
        tempfile.TemporaryDirectory() as folder,
        closing(playwright.firefox.launch(**options, downloads_path=folder)) as browser,
    ):
        _download_folders[browser] = Path(folder)
        yield browser


def _fill_by_typing(field, text):
    """Type as a user does. In Firefox, Playwright's own `fill` gives no event `change`."""
    field.select_text()
    field.press("Delete")
    field.page.keyboard.type(text)


def needs_chromium(browser, what):
    """Skip a test in Firefox, where Playwright lacks something."""
    if browser.browser_type.name != "chromium":
        pytest.skip(f"Playwright has {what} only in Chromium")


@contextmanager
def watched(browser, url, device=DESK, *, expected=None, hosts=()):
    """Open a page far from UTC. Fail on any console error but those `expected`, and on a request to another host."""
    context = browser.new_context(base_url=url, timezone_id="Pacific/Auckland", **device)
    page = context.new_page()
    errors = []
    requests = []
    page.set_default_timeout(PATIENCE)
    page.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
    page.on("pageerror", lambda error: errors.append(error.stack))
    page.on("request", lambda request: requests.append(request.url))
    try:
        yield page
    finally:
        context.close()
        assert [error for error in errors if not (expected and re.search(expected, error))] == []
    allowed = (f"{url}/", f"blob:{url}/", "data:", *hosts)
    assert [request for request in requests if not request.startswith(allowed)] == []


@contextmanager
def served(application):
    """Serve a WSGI application on loopback, from a thread, and give its origin."""
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.port}"
    finally:
        server.shutdown()


@Request.application
def portal(request):
    """Answer as another site, with a page that has the address `src` in a frame."""
    source = html.escape(request.args.get("src", ""))
    return Response(f'<!doctype html><iframe src="{source}" width="720" height="480"></iframe>', mimetype="text/html")


def visit(page, view):
    page.goto(f"/ui/#/{view}")
    settle(page)


def settle(page):
    """Wait until nothing has been loading for longer than any of the page's own delays."""
    page.evaluate(
        """async (quiet) => {
            for (let busy = Date.now(); Date.now() < busy + quiet; ) {
                await new Promise((resolve) => setTimeout(resolve, 10));
                if (document.querySelector("[aria-busy]")) busy = Date.now();
            }
        }""",
        QUIET,
    )


def accessibility_faults(page):
    """Return the rules of axe-core that the page breaks, each with some of its places."""
    if not _AXE.exists():
        pytest.skip("axe-core is not installed; `make lint` installs it")
    if page.evaluate("typeof axe") == "undefined":
        page.evaluate(_AXE.read_text())
    violations = page.evaluate("async () => (await axe.run({ resultTypes: ['violations'] })).violations")
    return {violation["id"]: [node["html"][:200] for node in violation["nodes"][:3]] for violation in violations}


def overflow(page):
    """Return by how many pixels the page is wider than its window."""
    return page.evaluate("document.documentElement.scrollWidth - document.documentElement.clientWidth")


def download(page, label, within=None):
    """Press a caption's button, and return the name and the content of the file."""
    return saved_by(page, (within or page).get_by_role("button", name=f"Download {label}", exact=True))


def saved_by(page, control):
    """Click a button or a link, and return the name and the content of the file that the browser saves."""
    folder = _download_folders.get(page.context.browser)
    if folder is None:
        with page.expect_download() as started:
            control.click()
        return started.value.suggested_filename, Path(started.value.path()).read_bytes()

    def whole_file():
        page.wait_for_timeout(100)
        files = list(folder.iterdir())  # there is a second, which ends in .part, until it is whole
        return len(files) == 1 and files[0].suffix != ".part" and files[0].stat().st_size and files[0]

    control.click()
    file = wait_until(whole_file, "the file is saved")
    content = file.read_bytes()
    file.unlink()
    return file.name, content


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def pixels(canvas, colour):
    """Return the (x, y) of each pixel of a canvas that has a colour."""
    return canvas.evaluate(_PIXELS, list(bytes.fromhex(colour[1:])))


def drag(page, chart, start, end):
    """Drag the mouse across a chart, between two shares of its width."""
    area = chart.locator(".u-over")
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    page.mouse.move(box["x"] + start * box["width"], box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + end * box["width"], box["y"] + box["height"] / 2, steps=3)
    page.mouse.up()


def legend(page):
    """Return the counts in the legend, by their labels."""
    counts = {}
    for row in page.locator(".legend li:has(> b)").all_inner_texts():
        label, _, count = row.rpartition("\n")
        counts[label.strip()] = int(count.replace(",", ""))
    return counts


def number(text):
    return float(re.search(r"-?[\d.]+", text.replace("\N{MINUS SIGN}", "-"))[0])
