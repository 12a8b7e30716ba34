"""Every query parameter that a route declares changes what the route does, or is refused.

The routes and their parameters come from the OpenAPI document, so a new one fails here until it has a probe.
"""

import io
import json
import re
from urllib.parse import parse_qsl, urlencode

import pytest

from services.core.events import Event
from services.formats import rdahmm
from services.store.results import events
from tests.support.feeds import sentence
from tests.support.jobs import QUICK
from tests.support.live import START, TWO_LEVELS, seconds, simulation
from tools.reference.operations import declared_operations

NETWORK = simulation(6)
NEAR = "coords=POINT(-117 34.5)"
AREA = "coords=POLYGON((-119 33,-116 33,-116 36,-119 36,-119 33))"
ENCODINGS = ("f=covjson", "f=csv", "f=png")
COLLECTIONS = ("stations", "events", "earthquakes", "annotations", "net")

# Requests that together show each way in which a route can be used. `{name}` stands for an id.
READS = {
    "/processes": ["/processes"],
    "/schedule-times": ["/schedule-times?cron=@yearly"],
    "/jobs": ["/jobs"],
    "/jobs/{jobId}/results/result": ["/jobs/{job}/results/result", "/jobs/{job}/results/result?limit=5"],
    "/networks/{network}/steps": ["/networks/net/steps"],
    "/collections/{collectionId}/items": [f"/collections/{name}/items" for name in COLLECTIONS],
    "/collections/{collectionId}/locations": [f"/collections/net/locations?{f}" for f in ("f=geojson", "f=csv")],
    "/collections/{collectionId}/locations/{locationId}": [f"/collections/net/locations/SIM5?{f}" for f in ENCODINGS],
    "/collections/{collectionId}/radius": [f"/collections/net/radius?{NEAR}&within=50"],
    "/collections/{collectionId}/area": [f"/collections/net/area?{AREA}"],
    "/collections/{collectionId}/position": [f"/collections/net/position?{NEAR}&interval=0.5"],
    "/collections/earthquakes/items/{featureId}/series": ["/collections/earthquakes/items/xx1/series"],
    "/models": ["/models"],
    "/models/{modelId}": ["/models/{model}", "/models/{model}?f=rdahmm"],
    "/networks/{network}/health": ["/networks/net/health?datetime=../2020-01-01T00:01:00.9Z"],
    "/networks/{network}/states": ["/networks/net/states"],
    "/networks/{network}/states/{station}": ["/networks/net/states/SIM1"],
    "/networks/{network}/causes/{station}": ["/networks/net/causes/SIM1?datetime=2020-03-01"],
    "/topics/{topic}/messages": ["/topics/net.positions/messages", "/topics/text.out/messages"],
    "/stream": [f"/stream?topics={name}&from=earliest&duration=0" for name in ("net.positions", "text.out")],
}
# For each parameter, a value that must change the answer, by the route if one value does not suit them all.
PROBES = {
    "limit": "1",
    "after": {"/collections/{collectionId}/locations": "SIM2", "/jobs": "2", None: "1"},
    "datetime": "2020-01-01T00:00:10Z/2020-01-01T00:00:20Z",
    "bbox": "-117.02,34,-116,36",
    "network": "other",
    "station": "SIM2",
    "stations": "SIM2",
    "updated_after": "2100-01-01",
    "min_magnitude": "6.5",
    "kind": "planted",
    "include_retracted": "false",
    "action": "mask",
    "tag": "snow",
    "q": "snow",
    "sortby": "-updated",
    "filter": "id = '2'",
    "processID": "select",
    "status": "failed",
    "minDuration": "1000",
    "maxDuration": "0",
    "active": "true",
    "width": "400",
    "height": "300",
    "model": "none",
    "max_points": "10",
    "parameter-name": "up",
    "coords": {"/collections/{collectionId}/area": "POLYGON((0 0,1 0,1 1,0 0))", None: "POINT(-116.5 34.6)"},
    "within": "10",
    "within-units": "m",
    "method": "nearest",
    "interval": "2",
    "max_gap": "0",
    "weighting": "plane",
    "nearest": "1",
    "radius_km": "10",
    "power": "1",
    "reference": "2020-01-01T00:00:10Z",
    "columns": "east,north,up",
    "units": "cm",
    "topics": "other.positions",
    "from": "latest",
    "last_event_id": "no id",
    "duration": "-1",
    "late_after": "0.5",
    "silent_after": "0.5",
    "cron": "0 0 1 7 *",
}
# Each has one meaning, which holds whether it is given or not, so only other values can be probed.
FIXED = {"crs": "EPSG:3857", "type": "other", "filter-lang": "cql2-json", "filter-crs": "EPSG:3857"}

DAY_FIRST = "station,time,east\nA,01/02/2020,1\n"
PLAIN = "time,east\n2020-01-01T00:00:00Z,1\n"
NMEA = sentence("GPGGA,120000.00,3500.0,N,11700.0,W,4,08,1.0,100.0,M,0.0,M,,")
UPLOAD = "POST /networks/{network}/observations"
# For each parameter of a route that writes: a value, a body, and the rest of the query.
WRITES = {
    (UPLOAD, "time_format"): ("dmy", DAY_FIRST, ""),
    (UPLOAD, "columns"): ("time,up", PLAIN, "station=A"),
    (UPLOAD, "station"): ("A", PLAIN, ""),
    (UPLOAD, "format"): ("tenv3", PLAIN, "station=A"),
    (UPLOAD, "units"): ("mm", PLAIN, "station=A"),
    (UPLOAD, "time_scale"): ("gps", PLAIN, "station=A"),
    (UPLOAD, "date"): ("2020-01-01", NMEA, "station=A"),
    (UPLOAD, "gain"): ("1000", "cases/channels-ms-apart.mseed", ""),
    (UPLOAD, "reference_frame"): ("IGS20", PLAIN, "station=A"),
    (UPLOAD, "quantity"): ("velocity", PLAIN, "station=A"),
    (UPLOAD, "on_conflict"): ("error", PLAIN + "2020-01-01T00:00:00Z,2\n", "station=A"),
    (UPLOAD, "publish"): ("false", PLAIN, "station=A"),
    (UPLOAD, "simulated"): ("true", PLAIN, "station=A"),
    ("POST /networks/{network}/stations", "columns"): ("station,latitude,longitude", "A,10,20\n", ""),
    ("POST /collections/earthquakes/items", "time_format"): (
        "dmy",
        "time,latitude,longitude,mag\n01/02/2020,1,2,5\n",
        "",
    ),
    ("POST /models", "columns"): ("up,north,east", "files", ""),
    ("POST /models", "units"): ("cm", "files", ""),
    ("POST /models", "network"): ("net", json.dumps(TWO_LEVELS), "station=SIM3"),
    ("POST /models", "station"): ("SIM3", json.dumps(TWO_LEVELS), ""),
    ("POST /sources/{id}/data", "last"): ("true", "A,2020-01-01T00:00:00Z,1,2,3\nA,2020", ""),
    ("DELETE /collections/stations/items/{featureId}", "dry_run"): ("true", "", ""),
    ("DELETE /networks/{network}", "dry_run"): ("true", "", ""),
    ("DELETE /networks/{network}/observations", "dry_run"): ("true", "", "station=SIM1"),
    ("DELETE /networks/{network}/observations", "station"): ("SIM1", "", "datetime=2020-01-01"),
    ("DELETE /networks/{network}/observations", "datetime"): ("../2020-01-01T00:00:01Z", "", "station=SIM1"),
}


def declared(is_read):
    """Gives each operation with the names of its query parameters, but for the encoding."""
    for operation in declared_operations():
        parameters = operation.declared.get("parameters", ())
        names = [one["name"] for one in parameters if one["in"] == "query" and one["name"] != "f"]
        if names and (operation.method == "GET") == is_read:
            yield operation, names


def changed(address, name, value):
    path, _, query = address.partition("?")
    return f"{path}?{urlencode(dict(parse_qsl(query)) | {name: value})}"


def substance(document):
    """Leaves out what echoes the request or differs between two runs."""
    if isinstance(document, list):
        return [substance(item) for item in document]
    if isinstance(document, dict):
        return {name: substance(value) for name, value in document.items() if name not in ("links", "updated")}
    return document


def answer(client, address):
    with client.get(address) as response:
        if response.mimetype == "application/zip":
            return response.status_code, rdahmm.unpack(response.data)
        return response.status_code, substance(response.json) if response.is_json else response.data


@pytest.fixture
def ids(api, execute, database, streams):
    """Stores at least two of everything, and gives the ids that cannot be chosen."""
    for network, stations in {"net": NETWORK, "other": simulation(2)}.items():
        api.place(network, stations.stations)
        api.post(network, seconds(stations, 0, 100))
        api.post(network, seconds(stations, 100, 200))
    api.post("other", seconds(simulation(3), 200, 201))
    api.place("other", simulation(3).stations)
    late = seconds(simulation(7), 150, 200).by_station()
    api.post("net", list(late)[-1])
    api.chain("text", "net.positions", "encode-ascii")
    api.drain("text")
    log = "SIM1  20JAN01  1  Antenna_Type_Changed\nSIM2  20JAN05  1  Antenna_Type_Changed\n"
    api.call("POST", "/networks/net/observations?format=ngl-steps", body=log.encode())
    catalogue = "time,latitude,longitude,mag,id\n2020-01-01T00:00:15Z,34.5,-117,6,xx1\n2020-02-01T00:00:00Z,0,0,7,1\n"
    api.call("POST", "/collections/earthquakes/items", body=catalogue.encode())
    execute("correlate", series={"network": "net"}, save=True)
    execute("select", series={"network": "net"})
    for network, station, text in [("net", "SIM1", "rain"), ("other", "SIM2", "snow")]:
        note = {"network": network, "station": station, "start": "2020-01-02", "text": text, "tags": [text]}
        api.call("POST", "/collections/annotations/items", 201, json=note)
    with database.write() as transaction:
        first = Event("net", "planted", "a", START, None, -117, 35, {"magnitude": 6})
        events.save(transaction, [first, Event("other", "test", "b", START + 1, None, 0, 0, {"magnitude": 7})])
        events.save(transaction, [Event("net", "test", "c", START, None, 0, 0, {"retracted": True})])
    places = ["network=net&station=SIM5", "network=net&station=SIM5", "network=other&station=SIM2"]
    models = [
        api.call("POST", f"/models?{place}", 201, json=TWO_LEVELS | {"channels": ["east", "north", "up"]})
        for place in places
    ]
    return {"model": models[0]["id"], "job": api.get("/jobs?processID=select")["jobs"][0]["jobID"]}


def test_every_parameter_of_a_read_changes_the_answer_or_is_refused(client, ids):
    ignored = []
    applied = set()
    for operation, names in declared(is_read=True):
        for address in (template.format(**ids) for template in READS[operation.path]):
            plain = answer(client, address)
            assert plain[0] == 200, (address, plain)
            for name in names:
                value = FIXED.get(name) or PROBES[name]
                if isinstance(value, dict):
                    value = value.get(operation.path, value[None])
                if name == "after" and re.search("/(stations|net)/items", address):
                    value = "net:SIM2"
                probed = answer(client, changed(address, name, value))
                assert probed[0] in (200, 204, 400, 404), (address, name, probed)
                if probed == plain:
                    ignored.append(changed(address, name, value))
                if probed[0] != 400:
                    applied.add(name)
                assert answer(client, changed(address, name, ""))[0] == 400, f"{address} takes an empty {name}"
    assert ignored == []
    assert PROBES.keys() - applied == {"last_event_id", "duration"}  # the tests of streams apply these


def test_the_magnitude_of_events(api, ids):
    def magnitudes(least):
        features = api.get(f"/collections/events/items?min_magnitude={least}")["features"]
        return [feature["properties"]["magnitude"] for feature in features]

    assert [magnitudes(least) for least in (6, 6.5, 8.5)] == [[6, 7], [7], []]


@pytest.mark.parametrize("settings", ["sqlite"], indirect=True)
def test_every_parameter_of_a_write_changes_what_it_does(client, api, data):
    api.post("net", seconds(NETWORK, 0, 3))
    model = api.call("POST", "/models", 201, json=TWO_LEVELS | {"channels": ["east", "north", "up"]})
    files = client.get(f"/models/{model['id']}?f=rdahmm").data

    def outcome(operation, query, body):
        """Gives the answer, and what a new network holds after the request."""
        client.delete("/networks/new")
        client.delete("/sources/feed")
        if operation.method == "DELETE":
            api.post("new", seconds(NETWORK, 0, 3))
        if "sources" in operation.path:
            api.create("sources", id="feed", type="http", format="csv", network="new")
        content = files if body == "files" else (data / body).read_bytes() if body.startswith("cases/") else body
        address = operation.path.format(network="new", id="feed", featureId="new:SIM1")
        response = client.open(f"{address}?{query}", method=operation.method, data=content)
        document = {
            name: value
            for name, value in (response.get_json(silent=True) or {}).items()
            if name not in ("id", "created")
        }
        held = ["/networks/new", "/collections/new/items", "/collections/new/locations?f=csv", "/topics/new.positions"]
        return response.status_code, substance(document), [answer(client, path) for path in held]

    for operation, names in declared(is_read=False):
        for name in names:
            value, body, rest = WRITES[str(operation), name]
            plain = outcome(operation, rest, body)
            assert plain == outcome(operation, rest, body), (operation, name)
            assert plain != outcome(operation, f"{rest}&{name}={value}", body), (operation, name)


def test_parameters_that_do_not_suit_the_body_or_the_result_are_refused(api, client, worker):
    api.call("POST", "/models?units=cm", 400, json=TWO_LEVELS)
    api.call("POST", "/models?ticket=x", 400, json=TWO_LEVELS)
    api.call("GET", "/metrics?f=json", 400)
    as_table = {"outputs": {"result": {"format": {"mediaType": "text/csv"}}}}
    api.call("POST", "/processes/select/execution?f=gml", 400, json=QUICK | as_table)
    assert client.post("/processes/select/execution?f=csv", json=QUICK | as_table).status_code == 200
    (job,) = api.get("/jobs")["jobs"]
    api.call("GET", f"/jobs/{job['jobID']}/results?f=json", 400)

    form = {"file": (io.BytesIO(b"time,latitude,longitude,mag\n01/02/2020,1,2,5\n"), "a.csv"), "time_format": "dmy"}
    assert client.post("/collections/earthquakes/items", data=form).status_code == 200
    assert api.get("/collections/earthquakes/items")["features"][0]["properties"]["time"].startswith("2020-02-01")
