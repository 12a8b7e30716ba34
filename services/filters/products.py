"""Results with a row for each station: JSON, or a layer as GeoJSON, CSV or KML."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from services.domain import Floats
from services.filters.contract import SeriesSource

LAYER_FORMATS = ("json", "geojson", "csv", "kml")

Row = dict[str, Any]


def places_of(source: SeriesSource, codes: Sequence[str]) -> Floats:
    """Rows of longitude and latitude, NaN where unknown."""
    return np.array([(one.longitude, one.latitude) for one in map(source.described, codes)], float).reshape(-1, 2)


def placed(source: SeriesSource, row: Mapping[str, Any]) -> Row:
    station = source.described(row["station"])
    return {"station": station.code, "longitude": station.longitude, "latitude": station.latitude, **row}


def station_features(rows: Sequence[Row]) -> list[Row]:
    """A GIS wants flat properties, so a vector becomes one for each channel, such as `velocity_east`."""
    features = []
    for row in rows:
        properties: Row = {}
        for name, value in row.items():
            if isinstance(value, np.ndarray):
                properties |= {
                    f"{name}_{channel}": part for channel, part in zip(row["channels"], value.tolist(), strict=True)
                }
            elif name not in ("longitude", "latitude", "channels"):
                properties[name] = value
        features.append({"type": "Feature", "id": row["station"], "geometry": point_of(row), "properties": properties})
    return features


def point_of(row: Mapping[str, Any]) -> Row | None:
    return None if row["longitude"] is None else {"type": "Point", "coordinates": [row["longitude"], row["latitude"]]}
