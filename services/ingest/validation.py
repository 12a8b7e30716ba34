"""Refuses a parsed batch that could not be stored, whatever the network holds."""

from collections.abc import Collection, Sequence

import numpy as np

from services.core.errors import InvalidInput, TooLarge
from services.core.network import check_text
from services.core.times import format_instant
from services.formats.contract import Batch, Rows
from services.formats.limits import MOST_COLUMNS, check_station_count

_LONGEST_NAME = 64  # characters
_LONGEST_DESCRIPTION = 500
_FEWEST_LOST_ROWS = 3


def check_size(batch: Batch, codes_so_far: set[str]) -> None:
    """Refuse a file with too many stations or channels. The batch's codes are added to `codes_so_far`."""
    if batch.rows:
        codes_so_far.update(batch.rows.codes)
    codes_so_far.update(station.code for station in batch.stations)
    check_station_count(len(codes_so_far))
    if batch.rows and len(batch.rows.channels) > MOST_COLUMNS:
        raise TooLarge(f"it has over {MOST_COLUMNS:,} channels, a fixed limit; split it")


def check_texts(batch: Batch) -> None:
    """Refuse names and descriptions that are too long or have control characters, and names that are empty."""
    codes = [step.station for step in batch.steps]
    channels: set[str] = set()
    earthquake_ids: set[str] = set()
    descriptions: set[str | None] = {step.cause for step in batch.steps}
    if batch.rows:
        codes += batch.rows.codes
        channels.update(batch.rows.channels)
    for station in batch.stations:
        codes.append(station.code)
        channels.update(station.gains)
        descriptions.update((station.name, station.reference_frame, station.origin, station.stream))
    for earthquake in batch.earthquakes:
        earthquake_ids.update((earthquake.id, *earthquake.aliases))
        descriptions.update(earthquake.properties.values())

    _check_names("the station code", codes)
    _check_names("the channel name", channels)
    _check_names("the id", earthquake_ids)
    for description in descriptions:
        if description:
            check_text("the description", description.replace("\n", " "), longest=_LONGEST_DESCRIPTION)


def _check_names(what: str, names: Collection[str]) -> None:
    # A feed brings thousands of names each second, so they are first tested all at once.
    longest = max(map(len, names), default=0)
    if "".join(names).isprintable() and all(names) and longest <= _LONGEST_NAME:
        return
    for name in names:
        check_text(what, name, longest=_LONGEST_NAME)


class RepeatedTimesCheck:
    """This refuses a file in which most rows have the time of their neighbour, but other values.

    A corrected stretch that was added at the file's end repeats times too, but not those of its neighbours.
    """

    def __init__(self) -> None:
        self._begin()

    def _begin(self) -> None:
        self._rows = 0
        self._rows_involved = 0
        self._conflicts = 0
        self._first_conflict: tuple[int, int] | None = None  # the index of its station, and its time
        self._last_rows: Rows | None = None  # each station's, of a batch that is continued
        self._are_last_rows_involved = np.zeros(0, bool)

    def add(self, rows: Rows, *, is_continued: bool) -> None:
        """Count the rows of a batch. Unless it is continued, judge them with those that it continues."""
        self._rows += len(rows.time)
        is_involved = np.append(self._are_last_rows_involved, np.zeros(len(rows.time), bool))
        if self._last_rows is not None:
            rows = _appended(self._last_rows, rows)
        order = rows.order_by_station()
        is_same_station = np.diff(rows.station[order]) == 0
        repeats = np.flatnonzero((np.diff(rows.time[order]) == 0) & is_same_station)
        differs = np.abs(rows.values[order[repeats + 1]] - rows.values[order[repeats]]) > 0
        conflicts = repeats[differs.any(axis=1)]
        if len(conflicts):
            involved = order[np.union1d(conflicts, conflicts + 1)]
            self._conflicts += len(conflicts)
            self._rows_involved += int((~is_involved[involved]).sum())
            is_involved[involved] = True
            station = int(rows.station[involved[0]])
            if self._first_conflict is None or station < self._first_conflict[0]:
                self._first_conflict = (station, int(rows.time[involved[0]]))
        if is_continued:
            last = order[np.append(~is_same_station, True)[: len(order)]]
            self._last_rows = rows.keep(last)
            self._are_last_rows_involved = is_involved[last]
        else:
            self._judge(rows.codes)
            self._begin()

    def _judge(self, codes: Sequence[str]) -> None:
        if self._first_conflict and self._conflicts >= _FEWEST_LOST_ROWS and 2 * self._rows_involved > self._rows:
            station, time = self._first_conflict
            raise InvalidInput(
                f"{self._rows_involved:,} of {self._rows:,} rows share their time with a row of other values, first "
                f"{codes[station]} at {format_instant(time)}; the times are too coarse, or a column for the time of "
                "day, the station or the component was not understood; name it with `columns`"
            )


def _appended(earlier: Rows, later: Rows) -> Rows:
    """Return the stations, times and values of both."""
    station = np.append(earlier.station, later.station)
    time = np.append(earlier.time, later.time)
    return Rows(later.codes, station, time, np.vstack([earlier.values, later.values]), later.channels)
