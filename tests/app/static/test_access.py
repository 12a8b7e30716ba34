"""A server of its own: empty, with tokens and a tile layer, and then away for a while."""

import io
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
from matplotlib.image import imsave
from playwright.sync_api import expect

from app.settings import Settings
from services.store import tokens
from tests.support.browser import press, saved_by, visit, watched
from tests.support.live import Api, as_csv, seconds, simulation
from tests.support.processes import running, serving, wait_until

pytestmark = pytest.mark.xdist_group("dashboard")

CREDIT = "© <b>Tiles</b> & co"


@pytest.fixture
def tiles():
    picture = io.BytesIO()
    imsave(picture, [[0.5]], format="png")

    class Tiles(BaseHTTPRequestHandler):
        """Answers every request with one grey tile, and notes its path."""

        def do_GET(self):
            self.server.asked.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(picture.getvalue())

    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        server.asked = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def enter(page, secret):
    page.get_by_label("Token", exact=True).fill(secret)
    page.keyboard.press("Enter")


def import_with_each_token(page, file, secrets):
    """Import a file, which takes the token of the role write after two others were refused."""
    page.goto("/ui/")
    page.get_by_role("link", name="Import files").click()
    page.get_by_label("Into the network").fill("net")
    page.locator("input[type=file]").first.set_input_files(file)
    expect(page.get_by_role("dialog")).to_contain_text("role write")
    for secret, answer in (("guess", "unknown"), (secrets["compute"], "only the role compute")):
        enter(page, secret)
        expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text(answer)
    page.keyboard.press("Escape")
    press(page, "Enter a token")
    enter(page, secrets["write"])
    expect(page.get_by_text("60 epochs of 3 stations")).to_be_visible()


@pytest.mark.slow
def test_tokens_tiles_and_a_server_that_goes_away(browser, tiles, tmp_path):
    database = Settings(home=tmp_path).open_database()
    simulated = simulation(3)
    tile_host = f"http://127.0.0.1:{tiles.server_port}/"
    with database.write() as transaction:
        secrets = {role: tokens.create(transaction, role, role) for role in ("compute", "write", "admin")}
    variables = {"HOME": str(tmp_path), "TILE_URL": tile_host + "{z}/{x}/{y}.png", "TILE_ATTRIBUTION": CREDIT}
    variables = {f"GROUNDSTATE_{name}": value for name, value in variables.items()}
    file = tmp_path / "first.csv"
    file.write_bytes(as_csv(seconds(simulated, 0, 20)))
    with (
        serving(variables, tmp_path, "--workers", "0") as server,
        watched(browser, server.url, expected="status of 401|net::ERR_", hosts=[tile_host]) as page,
    ):
        api = Api(
            httpx.Client(base_url=server.url, timeout=120, headers={"Authorization": f"Bearer {secrets['admin']}"})
        )
        import_with_each_token(page, file, secrets)

        api.place("net", simulated.stations)
        visit(page, "map?network=net&live=1")
        wait_until(lambda: page.locator(".leaflet-tile-loaded").count(), "a tile is shown")
        assert re.fullmatch(r"/\d+/\d+/\d+\.png", tiles.asked[0])
        expect(page.locator(".leaflet-control-attribution")).to_contain_text(CREDIT)

        with database.write() as transaction:
            tokens.revoke(transaction, "write")
        visit(page, "station?network=net&station=SIM1&live=1")
        expect(page.get_by_role("button", name="Sign in")).to_be_visible()
        api.post("net", seconds(simulated, 20, 21))
        expect(page.locator(".clock")).to_contain_text("00:00:20")

        server.kill_all()
        expect(page.locator("#connection")).to_contain_text("Disconnected")
        private = variables | {"GROUNDSTATE_READS": "private"}
        with running(private, tmp_path, "serve", "--port", server.url.rpartition(":")[2], "--workers", "0") as again:
            again.wait_for_address()
            api.post("net", seconds(simulated, 21, 25))
            expect(page.get_by_role("dialog")).to_contain_text("role read")
            enter(page, secrets["compute"])
            expect(page.locator(".clock")).to_contain_text("00:00:24")
            expect(page.locator("#connection")).to_be_hidden()

            visit(page, "station?network=net&station=SIM1")
            _, content = saved_by(page, page.get_by_role("link", name="CSV"))
            assert len(content.splitlines()) == 26
            press(page, "Sign out compute")
            expect(page.get_by_role("dialog")).to_contain_text("role read")
            assert page.locator("canvas").count() == 0
    database.close()
