"""The source `usgs`, which polls the FDSN service of the USGS earthquake catalogue for what has changed."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any

import httpx
import marshmallow as ma

from schemas.base import BoundingBox, Count, Instant, Seconds, Text, about
from schemas.earthquakes import earthquake_document
from schemas.encoding import from_json, to_json
from schemas.flows import Address, FlowSchema
from services.core.errors import InvalidInput
from services.core.events import Earthquake
from services.core.messages import Document
from services.core.times import DAY, SECOND, format_instant, now
from services.fetching.downloads import read_reply, retry_after
from services.formats.catalogs.earthquakes import of_feature
from services.formats.contract import Batch
from services.formats.feeds.contract import Reject
from services.ingest.validation import check_texts
from services.store.quakes import earthquakes
from services.store.results import late_causes
from services.store.streams import topics
from services.streams.figures import updated_figures
from services.streams.flow_run import FlowRun, TemporaryFailure
from services.streams.sources import intake
from services.streams.sources.contract import Progress, Settings, SourceType, agreeing_in, check_url

_QUERY_PATH = "/fdsnws/event/1/query"
_LOOK_BACK = 30 * DAY
_OVERLAP = 900 * SECOND  # an entry is stamped some time before it can be found, and answers are cached
_MOST_REPLY_BYTES = 64 << 20
_LONGEST_RETRY_SECONDS = 900.0  # that the server can ask for with Retry-After
_LONGEST_PAUSE_SECONDS = 86_400
_ASKS_THE_SAME = agreeing_in("url", "bbox", "min_magnitude", "start")


class UsgsSchema(FlowSchema):
    """The definition of a source that follows an earthquake catalogue."""

    type = Text(required=True)
    url = Address(
        load_default="https://earthquake.usgs.gov",
        metadata=about("The server, on a host that the operator has listed."),
    )
    bbox = BoundingBox()
    min_magnitude = ma.fields.Float(
        metadata=about("Leave out smaller earthquakes. One that is stored is still revised if it falls below this.")
    )
    start = Instant("The earliest origin time; by default 30 days before the source was made.", time_of_day=0)
    every = Seconds("The time between polls.", lowest=0.05, load_default=60.0)
    timeout = Seconds("How long it waits for a reply.", lowest=0.1, load_default=60.0)
    page = Count(1, 20_000, load_default=2000, metadata=about("How many entries are asked for in one request."))


def _run(run: FlowRun, settings: Settings) -> None:
    with run.policy.hosts.client(timeout=settings["timeout"], follow_redirects=True) as client:
        while not run.ending.is_set():
            seconds_left = run.retry(lambda: _try_to_poll(run, settings, client))
            run.ending.wait(min(max(seconds_left, 0), _LONGEST_PAUSE_SECONDS))


def _try_to_poll(run: FlowRun, settings: Settings, client: httpx.Client) -> float:
    """Poll once, and return the seconds until the next poll is due."""
    next_poll_at: float = time.monotonic() + settings["every"]
    try:
        _poll(run, settings, client)
    except TemporaryFailure as failure:
        run.report_status(str(failure), {"failures": 1}, connected=False)
        raise
    return next_poll_at - time.monotonic()


def _poll(run: FlowRun, settings: Settings, client: httpx.Client) -> None:
    """Store what was revised since the last poll.

    The source's progress moves only when every page is in. Taking an entry twice changes nothing.
    """
    began = now()
    latest_revision = run.flow.progress.get("updated")
    queries = [_query_of(settings, run.flow.created, latest_revision)]
    # A changed query may match older entries. Asking only for those would miss what has just been deleted.
    if run.flow.progress.get("is_query_new") and latest_revision is not None:
        queries.append(_query_of(settings, run.flow.created, None))
    for features in chain.from_iterable(_pages(client, settings, query) for query in queries):
        entries, rejects = _parse_features(features)
        for entry in entries:
            if entry.revised:
                # A revision from the future must not hide those that come before it.
                latest_revision = max(min(entry.revised, began), latest_revision or 0)
        _store(run, entries, rejects, settings.get("min_magnitude"))
        if run.ending.is_set():
            return
    figures = updated_figures(run.flow.figures, {"polls": 1}, connected=True, last_poll=format_instant(began))
    with run.commit(progress={"updated": latest_revision}, figures=figures | {"last_news": began}):
        pass


def _query_of(settings: Settings, created: int, latest_revision: int | None) -> dict[str, Any]:
    query: dict[str, Any] = {
        "format": "geojson",
        "orderby": "time-asc",
        "includedeleted": "true",
        # With none, the service would look back 30 days, and miss the revisions of older entries.
        "starttime": _fdsn_time(settings.get("start", created - _LOOK_BACK)),
    }
    box = settings.get("bbox")
    if box:
        crosses_antimeridian = box.east < box.west
        query["minlatitude"] = box.south
        query["maxlatitude"] = box.north
        query["minlongitude"] = box.west
        query["maxlongitude"] = box.east + 360 if crosses_antimeridian else box.east
    if latest_revision is not None:
        # Then any magnitude is wanted: a deleted entry has none, and a revised one may have less.
        query["updatedafter"] = _fdsn_time(latest_revision - _OVERLAP)
    elif "min_magnitude" in settings:
        query["minmagnitude"] = settings["min_magnitude"]
    return query


def _fdsn_time(instant: int) -> str:
    return format_instant(instant // SECOND * SECOND).removesuffix("Z")


def _pages(client: httpx.Client, settings: Settings, query: dict[str, Any]) -> Iterator[list[Any]]:
    """Yield the features a page at a time.

    The pages overlap by a tenth, since an entry that leaves the result meanwhile moves the later ones up.
    """
    server, _, _ = settings["url"].partition("/fdsnws")
    address = server.rstrip("/") + _QUERY_PATH
    page_size = settings["page"]
    overlap = min(math.ceil(page_size / 10), page_size - 1)
    offset = 1
    previous_page = None
    while page := _request(client, address, query | {"limit": page_size, "offset": offset}, settings["timeout"]):
        if page == previous_page:
            raise TemporaryFailure("the server gives the same page for any offset")
        yield page
        if len(page) < page_size:
            return
        offset += page_size - overlap
        previous_page = page


def _request(client: httpx.Client, address: str, query: dict[str, Any], timeout: float) -> list[Any]:
    try:
        response, body = read_reply(client, address, query, timeout, _MOST_REPLY_BYTES)
        if response.status_code == 204:
            return []
        if response.status_code != 200:
            raise _failure_of(response, body)
        document = from_json(body, "the reply")
    except (httpx.HTTPError, InvalidInput) as error:
        raise TemporaryFailure(str(error) or type(error).__name__) from None
    features = document.get("features") if isinstance(document, dict) else None
    if not isinstance(features, list):
        raise TemporaryFailure("the reply is no GeoJSON FeatureCollection; is `url` an FDSN event service?")
    return features


def _failure_of(response: httpx.Response, body: bytes) -> TemporaryFailure:
    cause = f"HTTP {response.status_code}"
    explanation = " ".join(body[:300].decode(errors="replace").split())
    if explanation:
        cause += f": {explanation}"
    return TemporaryFailure(cause, wait_seconds=min(retry_after(response), _LONGEST_RETRY_SECONDS))


def _parse_features(features: list[Any]) -> tuple[list[Earthquake], list[Reject]]:
    entries = []
    rejects = []
    for feature in features:
        try:
            earthquake = of_feature(feature)
            if earthquake:
                check_texts(Batch(earthquakes=[earthquake]))
                entries.append(earthquake)
            else:
                rejects.append(Reject("this entry has no place", to_json(feature)))
        except (InvalidInput, AttributeError, KeyError, TypeError, ValueError) as error:
            rejects.append(Reject(f"this entry is not laid out as expected ({error})", to_json(feature)))
    return entries, rejects


def _store(run: FlowRun, entries: list[Earthquake], rejects: list[Reject], least_magnitude: float | None) -> None:
    """Store the entries that are large enough or stored already, and publish those that have changed."""
    with run.commit() as transaction:
        stored_ids = earthquakes.known(transaction, entries)
        wanted = [entry for entry in entries if entry.id in stored_ids or _is_large_enough(entry, least_magnitude)]
        outcomes = earthquakes.revise(transaction, wanted)
        late_causes.explain_again(transaction, [entry.time for fate, entry in outcomes if fate != "unchanged"])
        changes = [earthquake_document(entry) | {"was": fate} for fate, entry in outcomes if fate != "unchanged"]
        if changes:
            topic = intake.topic_of(run.flow.id, "earthquakes")
            topics.publish(transaction, topic, Document(to_json({"earthquakes": changes})))
        if rejects:
            intake.publish_rejects(transaction, run.flow, rejects)
    if changes or rejects:
        run.report_status(counts=Counter(change["was"] for change in changes) + Counter(rejects=len(rejects)))


def _is_large_enough(earthquake: Earthquake, least_magnitude: float | None) -> bool:
    if least_magnitude is None:
        return True
    return earthquake.magnitude is not None and earthquake.magnitude >= least_magnitude


def _noting_new_query(old: Settings, new: Settings, progress: Progress) -> Progress:
    return progress if _ASKS_THE_SAME(old, new) else progress | {"is_query_new": True}


USGS = SourceType(
    "usgs", UsgsSchema, _run, prepare=check_url, kinds=("earthquakes", "rejects"), progress_after=_noting_new_query
)
