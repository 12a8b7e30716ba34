"""The chart and the map in a frame, on pages of other origins."""

from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from app.factory import create_app
from app.settings import Settings
from services.core.errors import InvalidInput
from services.store import tokens
from tests.support.browser import legend, needs_chromium, portal, served, watched

pytestmark = pytest.mark.xdist_group("dashboard")

CHART = "/ui/embed#/station?network=ridgecrest&station=P570"


def framed(page, origin, address):
    page.goto(f"{origin}/?{urlencode({'src': address})}")
    return page.frame_locator("iframe")


def test_a_listed_site_shows_a_chart_and_a_map(browser, site, listed_portal):
    with watched(browser, site.url, hosts=[listed_portal]) as page:
        methods = set()
        page.on("request", lambda request: methods.add(request.method))
        frame = framed(page, listed_portal, site.url + CHART)
        expect(frame.get_by_text("trend removed")).to_be_visible()
        expect(frame.locator("canvas")).to_have_count(3)
        with page.context.expect_page() as opened:
            frame.get_by_role("link", name="Open in Groundstate").click()
        expect(opened.value.get_by_role("heading", name="P570")).to_be_visible()
        assert opened.value.url.startswith(f"{site.url}/ui/#/station?")
        opened.value.close()

        frame = framed(page, listed_portal, f"{site.url}/ui/embed#/map?network=ridgecrest&t=2019-07-06T12:00:00Z")
        expect(frame.get_by_text("Changed that day")).to_be_visible()
        counts = legend(frame)
        with_epochs = site.api.get("/collections/ridgecrest/items?filter=epochs>0")["numberMatched"]
        assert (sum(counts.values()), counts["Changed that day"] > 0, methods) == (with_epochs, True, {"GET"})


def test_no_other_site_or_page_can_be_framed(browser, site, listed_portal):
    needs_chromium(browser, "the browser's own console messages")
    with (
        served(portal) as other,
        watched(browser, site.url, hosts=[listed_portal, other], expected="frame-ancestors") as page,
    ):
        for origin, path in [(other, CHART), (listed_portal, "/ui/"), (listed_portal, "/collections")]:
            with page.expect_console_message(lambda message: "frame-ancestors" in message.text):
                frame = framed(page, origin, site.url + path)
            expect(frame.locator("main")).to_have_count(0)


def test_a_frame_neither_uses_a_token_nor_asks_for_one(browser, listed_portal, tmp_path):
    settings = Settings(home=tmp_path, reads="private", embed_origins=(listed_portal,))
    with settings.open_database().write() as transaction:
        secret = tokens.create(transaction, "operator", "admin")
    with served(create_app(settings)) as url, watched(browser, url, hosts=[listed_portal]) as page:
        page.goto("/ui/")
        page.get_by_label("Token", exact=True).fill(secret)
        page.keyboard.press("Enter")
        expect(page.get_by_text("There is no network yet")).to_be_visible()

        sent = []
        page.on("request", lambda request: sent.append(request.headers.get("authorization")))
        frame = framed(page, listed_portal, url + CHART)
        expect(frame.get_by_text("These data are private")).to_be_visible()
        expect(frame.get_by_role("dialog")).to_have_count(0)
        # The frame shares the tab's storage, so the token was within its reach.
        assert frame.locator("body").evaluate("() => Object.values(sessionStorage)") == [secret]
        assert set(sent) == {None}


def test_the_setting_takes_only_origins(monkeypatch, tmp_path):
    def policy():
        client = create_app(Settings.from_environment()).test_client()
        return client.get("/ui/embed").headers["Content-Security-Policy"]

    monkeypatch.setenv("GROUNDSTATE_HOME", str(tmp_path))
    assert "frame-ancestors 'none';" in policy()
    monkeypatch.setenv("GROUNDSTATE_EMBED_ORIGINS", "https://a.example/, http://*.b.example:8080")
    assert "frame-ancestors https://a.example http://*.b.example:8080;" in policy()
    for wrong in ("a.example", "https://a.example/page", "https://a.example; script-src *"):
        monkeypatch.setenv("GROUNDSTATE_EMBED_ORIGINS", wrong)
        with pytest.raises(InvalidInput, match="GROUNDSTATE_EMBED_ORIGINS"):
            Settings.from_environment()
