"""Interpolates a stored network's series at places that have no station, for EDR's position query."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from schemas.interpolation import SpatialSettings
from services.analysis.fields.spatial import Field, common_start, needs_reference
from services.analysis.fields.temporal import grid_between, with_values
from services.core.errors import TooLarge
from services.core.frame import Frame
from services.core.network import Station, coordinates_of
from services.core.times import DAY, Span, format_instant, microseconds
from services.formats.exchange.listing import Listing
from services.queries import unmasked
from services.queries.export import SelectedStations
from services.store.stations import StoredStation

_MOST_EPOCHS = 3_000_000  # that are read, or interpolated; the web process does this work itself


def interpolated(selected: SelectedStations, points: Sequence[Station], query: Mapping[str, Any]) -> Listing | None:
    """Return the series at each point, from the stations around it. Return None if no point has a value."""
    network_interval = selected.network.interval or DAY
    field = SpatialSettings.of(query).field(network_interval)
    output_interval = microseconds(query["interval"], network_interval)
    neighbours = _neighbours_of(points, selected, field)
    reference = query.get("reference")
    if reference is None:
        reference = _default_reference(selected, neighbours)

    frames = []
    for point, stations in zip(points, neighbours, strict=True):
        extents = _extents_of(stations, selected)
        if not extents:
            continue
        first = min(start for start, _ in extents)
        last = max(end for _, end in extents)
        times = range(first, first + 1) if _is_instant(selected) else grid_between(first, last, output_interval)
        epochs_read = (last - first + 2 * field.interpolation.reach) // network_interval
        _check_size(max(len(times), epochs_read) * len(stations) * len(points))

        frame = _read_around(selected, stations, field, first, last)
        at_reference = frame if reference is None else _read_around(selected, stations, field, reference, reference)
        places = coordinates_of(stored.station for stored in stations)
        zero = field.zero(at_reference, reference)
        at_point = with_values(field.at(point, frame, places, np.asarray(times, np.int64), zero))
        if len(at_point):
            frames.append(at_point)
    return _listing_of(frames, points, reference) if frames else None


def _neighbours_of(points: Sequence[Station], selected: SelectedStations, field: Field) -> list[list[StoredStation]]:
    """List, for each point, the stations that may count there."""
    stations = list(selected.stations.values())
    places = coordinates_of(stored.station for stored in stations)
    neighbours = []
    for point in points:
        neighbours.append([stations[index] for index in field.candidates(point, places)])
    return neighbours


def _default_reference(selected: SelectedStations, neighbours: Sequence[Sequence[StoredStation]]) -> int | None:
    """Return the time that motion is counted from, or None if the stations need none.

    That is the start of the period, or for a single instant the start of the record.
    """
    distinct = {stored.id: stored for stored in chain.from_iterable(neighbours)}
    with_data = [stored for stored in distinct.values() if unmasked.extent(selected, stored)]
    if not needs_reference(stored.station for stored in with_data):
        return None
    if _is_instant(selected):
        selected = replace(selected, selection=replace(selected.selection, datetime=Span()))
    return common_start(_extents_of(with_data, selected))


def _is_instant(selected: SelectedStations) -> bool:
    span = selected.selection.datetime
    return span.start is not None and span.start == span.end


def _extents_of(stations: Sequence[StoredStation], selected: SelectedStations) -> list[tuple[int, int]]:
    extents = [unmasked.extent(selected, stored) for stored in stations]
    return [extent for extent in extents if extent]


def _check_size(epochs: int) -> None:
    if epochs > _MOST_EPOCHS:
        raise TooLarge(
            f"this takes about {epochs:,} epochs, and a position query reads {_MOST_EPOCHS:,} at most; ask for a "
            "shorter `datetime` or fewer `nearest`, or run the process `field`"
        )


def _read_around(
    selected: SelectedStations, stations: Sequence[StoredStation], field: Field, first: int, last: int
) -> Frame:
    """Read the epochs from which the values between two times are interpolated."""
    reach = field.interpolation.reach
    frames = unmasked.read(selected, stations, Span(first - reach, last + reach))
    return Frame.join(frames).with_channels(selected.channels)


def _listing_of(frames: Sequence[Frame], points: Sequence[Station], reference: int | None) -> Listing:
    origin = None if reference is None else f"its position at {format_instant(reference)}"
    points_by_code = {point.code: replace(point, origin=origin) for point in points}
    listing = Listing.of(frames, lambda code: points_by_code[code], None)
    return replace(listing, is_of_one_station=len(points) == 1)
