"""Recorded JSON feeds: the GeoJSON of SCIGN, Earthworm and EarthScope, EarthScope's compact form, and PANGA's."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from services.analysis.geodesy import to_earth_centred
from services.domain import GNSS_CHANNELS
from services.formats import naming
from services.formats.contract import Batch, Format, ReadOptions, Rows
from services.formats.json_text import documents, instant, mentions, number, understanding
from services.formats.positions import Localiser
from services.formats.source import Source
from services.formats.tables.cells import LARGEST
from services.json_parsing import parse_json

_LOCAL_ORDERS = {"ENU": (0, 1, 2), "NEU": (1, 0, 2)}
_LEAST_MILLISECONDS = 1e10  # as such it is 1970, long before GPS; so a smaller time is in seconds


@dataclass(frozen=True)
class _Epoch:
    station: str | None
    time: int
    position: list[float]  # east, north and up, or else earth-centred
    sigmas: list[float]
    is_absolute: bool = False


def _three(numbers: Any, order: tuple[int, ...] = (0, 1, 2)) -> list[float]:
    return [np.nan] * 3 if numbers is None else [number(numbers[index]) for index in order]


def _time(stamp: Any) -> int:
    return instant(float(stamp) * (1000 if float(stamp) < _LEAST_MILLISECONDS else 1))


def _station(properties: dict[str, Any]) -> str:
    return str(properties.get("station") or properties["SNCL"].split(".")[0])


def _epochs(message: Any) -> Iterator[_Epoch]:
    if "recs" in message:
        for record in message["recs"]:
            yield _Epoch(
                None, instant(number(record["t"]) * 1000), [number(record[key]) for key in "env"], _three(None)
            )
    elif "coor" in message:
        if message["type"] not in _LOCAL_ORDERS:
            raise ValueError(f"its type is {message['type']!r}, not ENU or NEU")
        order = _LOCAL_ORDERS[message["type"]]
        position, sigmas = _three(message["coor"], order), _three(message.get("err"), order)
        yield _Epoch(_station(message), _time(message["time"]), position, sigmas)
    elif "error" not in message:
        # One epoch may come as several features, each in another kind of coordinates.
        forms: dict[tuple[str, int], list[tuple[dict[str, Any], Any]]] = {}
        for feature in message.get("features", [message]):
            properties = (message.get("properties") or {}) | feature["properties"]
            coordinates = (feature["geometry"] or {}).get("coordinates")
            forms.setdefault((_station(properties), _time(properties["time"])), []).append((properties, coordinates))
        yield from (_best_form(*key, candidates) for key, candidates in forms.items())


def _best_form(station: str, time: int, forms: list[tuple[dict[str, Any], Any]]) -> _Epoch:
    """An absolute position if there is one: SCIGN's NEU delta can be all zeros while the station moves."""
    by_kind = {
        properties["coordinateType"].upper(): (properties, coordinates)
        for properties, coordinates in forms
        if properties["coordinateType"].upper() in _LOCAL_ORDERS or properties.get("positionType") != "delta"
    }
    for kind in ("XYZ", "LONLATHEIGHT", *_LOCAL_ORDERS):
        if kind in by_kind:
            properties, coordinates = by_kind[kind]
            position = _three(coordinates, _LOCAL_ORDERS.get(kind, (0, 1, 2)))
            position = to_earth_centred(position).tolist() if kind == "LONLATHEIGHT" else position
            sigmas = [number(properties.get(f"{axis}Error")) for axis in "ENU"]
            return _Epoch(station, time, position, sigmas, kind not in _LOCAL_ORDERS)
    raise ValueError("it has no position with the coordinateType XYZ, LonLatHeight, ENU or NEU")


def _compact_rows(source: Source, options: ReadOptions) -> Rows | None:
    """The quick way, for nothing but plain compact messages: a whole network may send them every second."""
    if not mentions(source, "coor", "SNCL"):
        return None
    try:
        data, missing = source.content().strip(), [None] * 3
        messages = parse_json(data if data.startswith(b"[") else b"[%b]" % data.replace(b"\n", b","))
        (order,) = {_LOCAL_ORDERS[message["type"]] for message in messages}
        numbers = dict[str, int]()
        station = np.array([numbers.setdefault(_station(message), len(numbers)) for message in messages])
        milliseconds = np.array([message["time"] for message in messages], float)
        values = np.array([message["coor"] or missing for message in messages], float)[:, order]
        sigmas = np.array([message.get("err") or missing for message in messages], float)[:, order]
    except (ValueError, TypeError, KeyError, AttributeError, IndexError):
        return None
    are_times = ((milliseconds >= _LEAST_MILLISECONDS) & (milliseconds < 1e13)).all()
    if not are_times or (np.abs([values, sigmas]) > LARGEST).any() or values.ndim != 2:
        return None
    time = np.rint(milliseconds * 1000).astype(np.int64)
    return Rows(naming.renamed(source, tuple(numbers), options), station, time, values, GNSS_CHANNELS, sigmas)


def _read(source: Source, options: ReadOptions) -> Iterator[Batch]:
    if compact := _compact_rows(source, options):
        yield Batch(compact)
        return
    epochs: list[_Epoch] = []
    for count, message in enumerate(documents(source), 1):
        with understanding(source, f"message {count}"):
            epochs += _epochs(message)
    absolute = {epoch.station for epoch in epochs if epoch.is_absolute}
    for is_absolute in (True, False):
        chosen = [epoch for epoch in epochs if epoch.is_absolute == is_absolute == (epoch.station in absolute)]
        if not chosen:
            continue
        codes, station = np.unique(
            [e.station or naming.station_of(source, options) for e in chosen], return_inverse=True
        )
        time, values, sigmas = (np.array([getattr(e, name) for e in chosen]) for name in ("time", "position", "sigmas"))
        rows = Rows(
            naming.renamed(source, tuple(codes.tolist()), options), station, time, values, GNSS_CHANNELS, sigmas
        )
        yield Localiser(source, options).batch(rows) if is_absolute else Batch(rows)
    if mixed := sum(not epoch.is_absolute and epoch.station in absolute for epoch in epochs):
        yield Batch(warnings=[f"{mixed} epochs with only a delta were left out, since it has another origin"])


def _recognises(source: Source, options: ReadOptions) -> bool:
    return mentions(source, "coordinateType") or mentions(source, "coor", "SNCL") or mentions(source, "recs")


MESSAGES = Format("json-messages", _recognises, _read, needs_whole_file=True)
