"""Real Chromium, watched for errors and for requests to other hosts."""

import html
import re
import shutil
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright
from werkzeug import Request, Response
from werkzeug.serving import make_server

PATIENCE = 120_000  # milliseconds
QUIET = 450  # milliseconds
DESK = {"viewport": {"width": 1360, "height": 860}}
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True, "device_scale_factor": 2}

expect.set_options(timeout=PATIENCE)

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
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        # Emulating a GPU costs more than drawing without one.
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])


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
    with page.expect_download() as started:
        (within or page).get_by_role("button", name=f"Download {label}", exact=True).click()
    return started.value.suggested_filename, Path(started.value.path()).read_bytes()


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
