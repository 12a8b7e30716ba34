"""The page /docs, on a server with private reads and with networks that are not the demo's."""

import json
from dataclasses import replace
from urllib.parse import quote

import httpx
import pytest
from playwright.sync_api import expect

from app.factory import create_app
from services.store import tokens
from tests.support import live
from tests.support.browser import watched
from tests.support.marks import on_sqlite
from tests.support.processes import wait_until
from tests.support.quakes import import_record
from tests.support.series import put_all

pytestmark = pytest.mark.slow

# The user must give these a file, or an id from an earlier answer.
LEFT_TO_THE_USER = {
    "post /sources/{id}/data",
    "delete /jobs/{jobId}",
    "get /collections/events/items/{featureId}/series",
    "get /collections/earthquakes/items/{featureId}/series",
    "delete /collections/events/items/{featureId}",
    *(f"{method} /collections/annotations/items/{{featureId}}" for method in ("put", "patch", "delete")),
    *(f"{method} /models/{{modelId}}" for method in ("patch", "delete")),
    *(f"{method} /networks/{{network}}/steps/{{id}}" for method in ("get", "patch", "delete")),
}
# Things are made before they are used, and deleted after what uses them.
FIRST = ["post /networks/{network}/observations", "put /schedules/{id}"]
LAST = ["delete /topics/{topic}", "delete /networks/{network}"]


@pytest.fixture
def private_server(settings, database, data, worker):
    """It has no stream worker, so the example of a sink sends nothing."""
    put_all(database, sorted((data / "daily/ridgecrest").iterdir())[:12], "socal")
    import_record(database, data, "parkfield")
    with database.write() as transaction:
        token = tokens.create(transaction, "operator", "admin")
    app = create_app(replace(settings, reads="private"))
    with live.on_loopback(app) as url:
        yield url, token
    app.extensions["groundstate"].message_cache.watch.close()
    app.extensions["groundstate"].database.close()


def request_as_offered(name, operation, of_path):
    """Make the request that the viewer sends if nothing is typed, or None if it would ask for something."""
    method, path = name.split()
    parameters = {parameter["name"]: parameter for parameter in [*of_path, *operation.get("parameters", [])]}
    query = {}
    for parameter in parameters.values():
        schema = parameter["schema"]
        value = parameter.get("example", schema.get("example", schema.get("default")))
        if value is None and parameter.get("required"):
            return None
        if parameter["in"] == "path":
            path = path.replace(f"{{{parameter['name']}}}", quote(str(value)))
        elif value is not None:
            query[parameter["name"]] = value
    request = {"method": method, "url": path, "params": query}
    if "requestBody" not in operation:
        return request
    media_type, body = next(iter(operation["requestBody"]["content"].items()))
    if "example" not in body:
        return None
    content = body["example"] if isinstance(body["example"], str) else json.dumps(body["example"])
    return request | {"content": content, "headers": {"Content-Type": media_type}}


def offered_requests(page, methods):
    paths = page.evaluate("viewer.specSelectors.specJson().toJS().paths")
    requests = {}
    for method in methods:
        for path, item in paths.items():
            if method in item:
                name = f"{method} {path}"
                requests[name] = request_as_offered(name, item[method], item.get("parameters", []))
    others = [name for name in requests if name not in FIRST + LAST]
    return {name: requests[name] for name in FIRST + others + LAST if name in requests}


def try_out(page, path):
    block = page.locator(f'.opblock-get:has([data-path="{path}"])')
    block.locator(".opblock-summary-control").click()
    block.get_by_role("button", name="Try it out").click()
    block.get_by_role("button", name="Execute").click()
    return block.locator(".live-responses-table tbody")


def authorize(page, token):
    page.get_by_role("button", name="Authorize", exact=True).click()
    page.locator(".auth-container input").fill(token)
    page.keyboard.press("Enter")
    page.locator(".auth-container .btn-done").click()
    wait_until(lambda: page.evaluate("viewer.specSelectors.specStr().includes('socal')"), "the examples are in")


@on_sqlite
def test_every_request_works_as_it_is_offered(browser, private_server):
    url, token = private_server
    client = httpx.Client(base_url=url, headers={"Authorization": f"Bearer {token}"}, timeout=300)
    left_to_the_user = set()
    refusals = {}
    with client, watched(browser, url) as page:
        stored_before = client.get("/networks/socal").json()
        # Each round loads the page anew, whose examples then name what the round before has made.
        for methods in (["post", "put"], ["get", "patch", "delete"]):
            page.goto("/docs")
            authorize(page, token)
            if "get" in methods:
                expect(try_out(page, "/jobs")).to_contain_text('"processID"')
                expect(try_out(page, "/collections/{collectionId}/area")).to_contain_text("Coverage")
            for name, request in offered_requests(page, methods).items():
                if request is None:
                    left_to_the_user.add(name)
                    continue
                response = client.request(**request)
                if not response.is_success:
                    refusals[name] = response.text
        assert refusals == {}
        assert left_to_the_user == LEFT_TO_THE_USER
        assert client.get("/networks/socal").json() == stored_before
