"""Absolute positions become east, north and up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from services.analysis.geodesy import LocalFrame, is_near_the_surface
from services.domain import GNSS_CHANNELS, Floats, Station, wrap_longitude
from services.errors import InvalidInput
from services.formats.contract import Batch, ReadOptions, Rows
from services.formats.source import Source
from services.times import LEAP_SECOND

EARTH_CENTRED = ("x", "y", "z")
_DECIMALS = 7  # the rotation leaves noise at a nanometre


def covariances(sigmas: Floats, xy: Floats, xz: Floats, yz: Floats) -> Floats:
    """(T, 3, 3) from sigmas and covariances."""
    xx, yy, zz = np.square(sigmas).T
    return np.stack([xx, xy, xz, xy, yy, yz, xz, yz, zz], axis=1).reshape(-1, 3, 3)


def placed(station: Station, source: Source, longitude: float, latitude: float, height: float | None) -> Station:
    if not (abs(latitude) <= 90 and abs(longitude) <= 360):
        raise InvalidInput(f"{source.name}: latitude {latitude}, longitude {longitude} is not on Earth")
    return replace(station, longitude=wrap_longitude(longitude), latitude=latitude, height=height)


class Localiser:
    """For one file. A station keeps the origin that it has in the network; a new one gets its earliest position."""

    def __init__(self, source: Source, options: ReadOptions, reference_frame: str | None = None) -> None:
        self._source, self._options, self._reference_frame = source, options, reference_frame
        self._frames: dict[str, LocalFrame] = {}

    def batch(self, rows: Rows, covariance: Floats | None = None, warnings: Sequence[str] = ()) -> Batch:
        """The rows' values are earth-centred. Their sigmas are local, unless an earth-centred covariance is given."""
        located = is_near_the_surface(rows.values)
        if len(located) and not located.any() and not self._frames:
            raise InvalidInput(f"{self._source.name} has no whole position near the surface of the Earth")
        if lost := int((~located & ~np.isnan(rows.values).any(axis=1)).sum()):
            warnings = [*warnings, f"{lost} positions are not near the surface of the Earth, and count as missing"]
        values = np.full_like(rows.values, np.nan)
        sigmas = rows.sigmas if covariance is None else values.copy()
        stations = []
        for index, code in enumerate(rows.codes):
            own = np.flatnonzero((rows.station == index) & located & (rows.time != LEAP_SECOND))
            if not len(own):
                continue
            if code not in self._frames:
                stations.append(self._describe(code, rows.values[own[rows.time[own].argmin()]]))
            values[own] = self._frames[code].to_local(rows.values[own]).round(_DECIMALS) + 0.0
            if covariance is not None and sigmas is not None:
                sigmas[own] = self._frames[code].local_sigmas(covariance[own]).round(_DECIMALS)
        local = replace(rows, values=values, sigmas=sigmas, channels=GNSS_CHANNELS, quantity="displacement")
        return Batch(local, stations, warnings)

    def _describe(self, code: str, first: Floats) -> Station:
        known = self._options.known(code)
        frame = self._frames[code] = LocalFrame.of_origin(known.origin if known else None) or LocalFrame.at(first)
        longitude, latitude, height = frame.place.tolist()
        station = Station(code, reference_frame=self._reference_frame, origin=frame.origin)
        return placed(station, self._source, round(longitude, 10), round(latitude, 10), round(height, 5))
