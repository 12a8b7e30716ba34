"""Inputs given as a collection or an address. Only this server's are known, and none is ever fetched."""

import re
from dataclasses import dataclass, replace
from urllib.parse import parse_qsl, unquote

from schemas.base import load
from schemas.edr import AreaQuery, DataQuery, LocationsQuery, RadiusQuery
from schemas.inputs import Link
from services.domain import Selection, check_text
from services.errors import InvalidInput

_QUERIES: dict[str | None, type[DataQuery]] = {
    None: LocationsQuery,
    "locations": LocationsQuery,
    "radius": RadiusQuery,
    "area": AreaQuery,
}
_DATA = re.compile(r".*?\bcollections/([^/]+)(?:/(locations|radius|area))?(?:(?<=locations)/(.+?))?/?")
_RESULT = re.compile(r".*?\bjobs/([\w-]+)/results(?:/result)?/?")


@dataclass(frozen=True)
class JobResult:
    job: str


def is_own(address: str, own_url: str | None) -> bool:
    """With no `own_url`, the API has checked already."""
    return own_url is None or address.startswith(own_url) or not re.match(r"[A-Za-z][\w+.-]*:|[/\\]{2}", address)


def follow(link: Link, own_url: str | None) -> Selection | JobResult:
    if not is_own(link.href, own_url):
        raise InvalidInput("only this server's collections and results can be inputs; write /collections/<network>")
    path, _, query = link.href.partition("?")
    if result := _RESULT.fullmatch(path):
        return JobResult(result[1])
    if (data := _DATA.fullmatch(path)) is None:
        raise InvalidInput(f"{path!r} is neither a collection, its locations, radius or area, nor a job's results")
    network, stations = unquote(data[1]), unquote(data[3]).split(",") if data[3] else None
    for name in (network, *(stations or ())):
        check_text("the name", name, longest=64)
    schema = _QUERIES[data[2]]()
    parameters = load(schema, dict(parse_qsl(query)), "query")
    if "max_points" in parameters:
        raise InvalidInput("max_points cannot be part of an input's address; nest `select` for it")
    return replace(schema.selection(network, parameters, stations), **link.narrowing)
