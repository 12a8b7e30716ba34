"""QuakeML 1.2, from the features of detections and of catalogue entries."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from lxml import etree

_QUAKEML, _BED = "http://quakeml.org/xmlns/quakeml/1.2", "http://quakeml.org/xmlns/bed/1.2"
_ROOT_ID = "smi:local/groundstate"
_TYPES = ("earthquake", "quarry blast", "explosion", "nuclear explosion", "mining explosion", "ice quake", "landslide")
_LONGEST_CODE, _LONGEST_TYPE = 8, 32


def write_quakeml(features: Sequence[Mapping[str, Any]]) -> bytes:
    root = etree.Element(f"{{{_QUAKEML}}}quakeml", nsmap={"q": _QUAKEML, None: _BED})
    parameters = _add(root, "eventParameters", publicID=f"{_ROOT_ID}/events")
    for feature in features:
        _event(parameters, feature)
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)


def _add(parent: etree._Element, name: str, text: Any = None, **attributes: str) -> etree._Element:
    element = etree.SubElement(parent, f"{{{_BED}}}{name}", attributes)
    element.text = None if text is None else str(text)
    return element


def _quantity(parent: etree._Element, name: str, value: Any, uncertainty: float | None = None) -> None:
    _add(quantity := _add(parent, name), "value", value)
    if uncertainty is not None:
        _add(quantity, "uncertainty", uncertainty)


def _event(parent: etree._Element, feature: Mapping[str, Any]) -> None:
    given = feature["properties"]
    is_ours = "detected_at" in given
    # A resource's id may hold few kinds of character.
    name = re.sub(r"[^A-Za-z0-9._-]", lambda found: f"~{ord(found[0]):x}~", str(feature["id"]))
    own = f"{_ROOT_ID}/{'event' if is_ours else 'catalogue'}/{name}"
    event = _add(parent, "event", publicID=own)
    if (kind := given.get("type", "earthquake")) in _TYPES:
        _add(event, "type", kind)
    if given.get("place"):
        _add(description := _add(event, "description"), "text", given["place"])
        _add(description, "type", "region name")
    if updated := given.get("revised") or given.get("updated"):
        _add(_add(event, "creationInfo"), "creationTime", updated)
    stations = given.get("stations", ()) if is_ours else ()
    if feature["geometry"]:
        _add(event, "preferredOriginID", f"{own}/origin")
        _origin(event, own, feature, stations)
    for number, station in enumerate(stations, 1):
        _readings(event, f"{own}/station/{number}", f"{own}/origin", station, given.get("network") or "")
    if given.get("magnitude") is not None:
        _add(event, "preferredMagnitudeID", f"{own}/magnitude")
        magnitude = _add(event, "magnitude", publicID=f"{own}/magnitude")
        _quantity(magnitude, "mag", given["magnitude"], given.get("magnitude_sigma"))
        if kind := "Mpgd" if is_ours else given.get("magnitude_type"):
            _add(magnitude, "type", kind[:_LONGEST_TYPE])
        _add(magnitude, "originID", f"{own}/origin")
        if is_ours:
            _add(magnitude, "stationCount", sum(one["magnitude"] is not None for one in stations))


def _origin(event: etree._Element, own: str, feature: Mapping[str, Any], stations: Sequence[Any]) -> None:
    given, origin = feature["properties"], _add(event, "origin", publicID=f"{own}/origin")
    _quantity(origin, "time", given.get("origin_time") or given["time"])
    for axis, degrees in zip(("longitude", "latitude"), feature["geometry"]["coordinates"], strict=False):
        _quantity(origin, axis, degrees)
    if given.get("depth_km") is not None:
        _quantity(origin, "depth", round(1000 * given["depth_km"], 3))
    if given.get("location_sigma_km") is not None:
        _add(
            spread := _add(origin, "originUncertainty"),
            "horizontalUncertainty",
            round(1000 * given["location_sigma_km"]),
        )
        _add(spread, "preferredDescription", "horizontal uncertainty")
    if stations:
        _add(_add(origin, "quality"), "usedStationCount", len(stations))
        _add(origin, "evaluationMode", "automatic")
        _add(origin, "evaluationStatus", "final" if given["final"] else "preliminary")


def _readings(event: etree._Element, own: str, origin: str, station: Mapping[str, Any], network: str) -> None:
    def name(element: etree._Element) -> etree._Element:
        """The codes may have eight characters, so a longer one stands whole in a comment."""
        code = station["station"]
        _add(element, "waveformID", networkCode=network[:_LONGEST_CODE], stationCode=code[-_LONGEST_CODE:])
        if len(code) > _LONGEST_CODE:
            _add(_add(element, "comment"), "text", f"station {code}")
        return element

    if station.get("onset"):
        _quantity(pick := name(_add(event, "pick", publicID=f"{own}/pick")), "time", station["onset"])
        _add(pick, "evaluationMode", "automatic")
    if station.get("pgd") is not None:
        amplitude = name(_add(event, "amplitude", publicID=f"{own}/amplitude"))
        _quantity(amplitude, "genericAmplitude", station["pgd"])
        _add(amplitude, "type", "PGD")
        _add(amplitude, "unit", "m")
    if station.get("magnitude") is not None:
        _quantity(
            size := name(_add(event, "stationMagnitude", publicID=f"{own}/magnitude")), "mag", station["magnitude"]
        )
        _add(size, "originID", origin)
        _add(size, "type", "Mpgd")
        _add(size, "amplitudeID", f"{own}/amplitude")
