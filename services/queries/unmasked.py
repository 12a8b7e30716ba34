"""Reads selected stations as an analysis sees them: without the epochs that users have masked."""

from collections.abc import Sequence
from dataclasses import replace

from services.core.decisions import unmasked_parts, without_masked
from services.core.frame import Frame
from services.core.times import Span
from services.queries.export import SelectedStations
from services.store.epochs import series
from services.store.stations import StoredStation


def read(
    selected: SelectedStations, wanted: Sequence[StoredStation], span: Span, *, sigmas: bool = False
) -> list[Frame]:
    """Return a frame for each of some stations, with one query."""
    with selected.database.read() as transaction:
        frames = series.read_many(transaction, selected.network, wanted, span, sigmas=sigmas)
    return [without_masked(frame, selected.decisions.get(frame.station, ())) for frame in frames]


def has_mask(selected: SelectedStations, stored: StoredStation) -> bool:
    """Tell whether a mask lies in a station's part of the selected period."""
    whole = selected.extent(stored)
    decisions = selected.decisions.get(stored.station.code, ())
    return whole is not None and unmasked_parts(Span(*whole), decisions) != [Span(*whole)]


def extent(selected: SelectedStations, stored: StoredStation) -> tuple[int, int] | None:
    """Return a station's extent in the selection, as it would be if its masked epochs had never been stored."""
    whole = selected.extent(stored)
    if whole is None or stored.station.code not in selected.decisions:
        return whole
    record = Span(stored.first_time, stored.last_time)
    parts = unmasked_parts(record, selected.decisions[stored.station.code])
    is_cut = not parts or parts[0].start != record.start or parts[-1].end != record.end
    return selected.extent(_cut_to(parts, selected, stored)) if is_cut else whole


def _cut_to(parts: Sequence[Span], selected: SelectedStations, stored: StoredStation) -> StoredStation:
    """Return a station with the times of its first and last epoch in these parts of its record."""
    with selected.database.read() as transaction:
        firsts = (series.first_time_in(transaction, selected.network, stored, part) for part in parts)
        first_time = next((time for time in firsts if time is not None), None)
        lasts = (series.last_time_in(transaction, selected.network, stored, part) for part in reversed(parts))
        last_time = next((time for time in lasts if time is not None), None)
    return replace(stored, first_time=first_time, last_time=last_time)
