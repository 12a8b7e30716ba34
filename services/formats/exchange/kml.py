"""Layers as KML 2.2, with arrows for vectors.

Properties are typed data. No description is written, since a viewer would take it for HTML.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from lxml import etree

from services.analysis.geodesy import distances
from services.formats.exchange.layers import Layer

_KML = "http://www.opengis.net/kml/2.2"
_PLAIN = "#0072B2"
_HEAD, _HEAD_ANGLE = 0.2, 155  # of the shaft's length, and degrees off its bearing


def write_kml(layer: Layer) -> bytes:
    root = etree.Element(f"{{{_KML}}}kml", nsmap={None: _KML})
    document = _add(root, "Document")
    _add(document, "name", layer.title)
    styles = {value: f"class{index}" for index, value in enumerate(layer.colours)}
    for style, colour in [("plain", _PLAIN), *((styles[value], colour) for value, colour in layer.colours.items())]:
        _add_style(document, style, colour)
    schema = _add(document, "Schema", name="properties", id="properties")
    for name in dict.fromkeys(name for feature in layer.features for name in feature["properties"]):
        kinds = {type(feature["properties"].get(name)) for feature in layer.features} - {type(None)}
        kind = "int" if kinds == {int} else "double" if kinds and kinds <= {int, float} else "string"
        _add(schema, "SimpleField", name=name, type=kind)

    folder = _add(document, "Folder")
    _add(folder, "name", layer.title)
    for feature in layer.features:
        properties = feature["properties"]
        placemark = _add_placemark(folder, str(feature["id"]), styles.get(properties.get(layer.classed_by), "plain"))
        data = _add(_add(placemark, "ExtendedData"), "SchemaData", schemaUrl="#properties")
        for name, value in properties.items():
            if value is not None:
                _add(data, "SimpleData", value if isinstance(value, str) else json.dumps(value), name=name)
        if feature["geometry"]:
            _add_geometry(placemark, feature["geometry"])
    _add_arrows(document, layer)
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)


def _add(parent: etree._Element, tag: str, text: str | None = None, /, **attributes: str) -> etree._Element:
    element = etree.SubElement(parent, f"{{{_KML}}}{tag}", attributes)
    element.text = text
    return element


def _add_style(document: etree._Element, name: str, colour: str) -> None:
    style, blue_green_red = _add(document, "Style", id=name), (colour[5:7] + colour[3:5] + colour[1:3]).lower()
    _add(_add(style, "IconStyle"), "color", "ff" + blue_green_red)
    _add(line := _add(style, "LineStyle"), "color", "ff" + blue_green_red)
    _add(line, "width", "2")
    _add(_add(style, "PolyStyle"), "color", "40" + blue_green_red)


def _add_placemark(folder: etree._Element, name: str, style: str) -> etree._Element:
    placemark = _add(folder, "Placemark")
    _add(placemark, "name", name)
    _add(placemark, "styleUrl", f"#{style}")
    return placemark


def _add_geometry(parent: etree._Element, geometry: Mapping[str, Any]) -> None:
    kind = geometry["type"]
    if kind == "GeometryCollection" or kind.startswith("Multi"):
        parts = geometry.get("geometries") or (
            {"type": kind[5:], "coordinates": part} for part in geometry["coordinates"]
        )
        several = _add(parent, "MultiGeometry")
        for part in parts:
            _add_geometry(several, part)
        return
    element, points = _add(parent, kind), geometry["coordinates"]
    if kind == "Point":
        points = [points]
    else:
        _add(element, "tessellate", "1")
    if kind == "Polygon":
        element, points = _add(_add(element, "outerBoundaryIs"), "LinearRing"), points[0]
    _add(element, "coordinates", " ".join(f"{point[0]!r},{point[1]!r}" for point in points))


def _add_arrows(document: etree._Element, layer: Layer) -> None:
    if layer.arrows is None:
        return
    from pyproj import Geod

    names, ellipsoid = [f"{layer.arrows.name}_{channel}" for channel in ("east", "north")], Geod(ellps="WGS84")
    drawn = [one for one in layer.features if one["geometry"] and None not in map(one["properties"].get, names)]
    vectors = np.array([[one["properties"][name] for name in names] for one in drawn], float).reshape(-1, 2)
    if not vectors.any():
        return
    places, lengths = np.array([one["geometry"]["coordinates"] for one in drawn]), np.linalg.norm(vectors, axis=1)
    # The longest arrow is about a quarter of the network across, at a round scale.
    wanted = np.clip(distances(places[0, 0], places[0, 1], places).max() / 4, 1000, 1_000_000) / lengths.max()
    scale = max(
        digit * 10.0 ** math.floor(math.log10(wanted)) for digit in (1, 2, 5) if digit <= 10 ** (math.log10(wanted) % 1)
    )
    folder = _add(document, "Folder")
    _add(folder, "name", f"Arrows: {scale / 1e6:g} km for 1 m{layer.arrows.unit}")
    for feature, place, (east, north), length in zip(drawn, places.tolist(), vectors, lengths * scale, strict=True):
        *tip, back = ellipsoid.fwd(place[0], place[1], math.degrees(math.atan2(east, north)), length)
        left, right = (
            ellipsoid.fwd(tip[0], tip[1], back + 180 + side * _HEAD_ANGLE, _HEAD * length)[:2] for side in (-1, 1)
        )
        line = [[round(float(degrees), 7) for degrees in point] for point in (place, tip, left, tip, right)]
        _add_geometry(_add_placemark(folder, str(feature["id"]), "plain"), {"type": "LineString", "coordinates": line})
