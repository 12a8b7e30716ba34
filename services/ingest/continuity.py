"""New epochs must join a stored series with no step that never happened: they are converted, or refused."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from services.analysis.geodesy import LocalFrame
from services.analysis.spikes import noise_level
from services.domain import GNSS_CHANNELS, Floats, Frame, Station
from services.errors import Conflict
from services.store.merging import OnConflict
from services.store.stations import StoredStation
from services.times import Span, format_instant

_REMEDY = "import it into another network, or delete the station's observations first"
_NEAREST = 10  # epochs on each side of a seam
_FEWEST_SHARED, _MOST_SHARED = 10, 30
_FURTHEST_MOVE = 100.0  # metres; the largest measured in an earthquake is some 30


@dataclass(frozen=True)
class Joint:
    """Between what a station has, and what is being added to it."""

    stored: StoredStation
    new: Station
    extent: Span  # of all the new epochs, which may come in several frames

    def check_reference(self) -> None:
        old, new = self.stored.station, self.new
        differences = [("reference frame", _upper(old.reference_frame), _upper(new.reference_frame))]
        if not self._frames():
            # Positions from a point cannot be made to fit a series whose zero is unknown.
            unstated = "unknown" if LocalFrame.of_origin(new.origin) else None
            differences.append(("origin", old.origin or unstated, new.origin))
        for what, before, now in differences:
            if before and now and before != now:
                raise Conflict(
                    f"station {new.code} is stored with another {what} ({before}) than this ({now}); {_REMEDY}"
                )

    def converted(self, series: Frame) -> Frame:
        frames = self._frames()
        if frames is None or frames[0] == frames[1]:
            return series
        series, (stored, new) = series.with_channels(GNSS_CHANNELS), frames
        moved = stored.to_local(new.from_local(np.nan_to_num(series.values))).round(7)
        return replace(series, values=np.where(np.isnan(series.values), np.nan, moved))

    def check_values(self, series: Frame, on_conflict: OnConflict, warn: Callable[[str], None], nearby: Frame) -> None:
        """Where nothing that the files state tells them apart, the values may."""
        shared = [name for name in GNSS_CHANNELS if name in series.channels and name in nearby.channels]
        first, last, extent = self.stored.first_time or 0, self.stored.last_time or 0, self.extent
        assert extent.start is not None and extent.end is not None
        covers_all = extent.start <= first and extent.end >= last and on_conflict == "replace"
        if not shared or series.quantity != "displacement" or covers_all:
            return
        series, nearby = series.with_channels(shared), nearby.with_channels(shared)
        _, own, theirs = np.intersect1d(series.time, nearby.time, assume_unique=True, return_indices=True)
        is_append = extent.end > last
        # A span sent again with other values is a correction, whatever they are.
        if len(own) >= _FEWEST_SHARED and (is_append or extent.start < first):
            seam = slice(-_MOST_SHARED, None) if is_append else slice(_MOST_SHARED)
            self._check_overlap(series.rows(own[seam]), nearby.rows(theirs[seam]))
        elif self.stored.station.origin != self.new.origin or self._frames():
            self._check_seam(series, nearby, warn)

    def _check_overlap(self, series: Frame, stored: Frame) -> None:
        differences = series.values - stored.values
        offsets = _medians(differences)
        limits = np.fmax(8 * _medians(np.abs(differences - offsets)), np.fmax(3 * noise_level(stored.values), 0.002))
        for channel in np.flatnonzero(np.abs(offsets) > limits):
            raise Conflict(
                f"station {self.new.code}: where these epochs overlap the stored ones, {series.channels[channel]} is "
                f"off by a steady {offsets[channel]:.4g} m, so they have another origin, unit or frame; {_REMEDY}"
            )

    def _check_seam(self, series: Frame, nearby: Frame, warn: Callable[[str], None]) -> None:
        is_later = series.time[0] > nearby.time[0]
        before, after = (nearby, series) if is_later else (series, nearby)
        end = int(np.searchsorted(before.time, after.time[0], side="right"))
        sides = before.values[max(end - _NEAREST, 0) : end], after.values[:_NEAREST]
        jumps = np.abs(_medians(sides[1]) - _medians(sides[0]))
        # A receiver on the move is far from where it was, too.
        scatter = np.fmax(*(np.fmax.reduce(np.abs(side - _medians(side))) for side in sides))
        where = (
            f"station {self.new.code} would jump by {np.fmax.reduce(jumps):.4g} m at {format_instant(after.time[0])}"
        )
        if (jumps > _FURTHEST_MOVE + 10 * scatter).any():
            raise Conflict(f"{where}, so this is another place, origin or unit; {_REMEDY}")
        if not self._frames() and (jumps > np.fmax(0.02, 5 * scatter)).any():
            warn(
                f"{where.replace('would jump', 'jumps')}, where data of a stated origin meet data of none; is it real?"
            )

    def _frames(self) -> tuple[LocalFrame, LocalFrame] | None:
        stored, new = LocalFrame.of_origin(self.stored.station.origin), LocalFrame.of_origin(self.new.origin)
        return (stored, new) if stored and new else None


def _upper(text: str | None) -> str | None:
    return text and text.upper()


def _medians(table: Floats) -> Floats:
    present = (column[~np.isnan(column)] for column in table.T)
    return np.array([np.median(column) if len(column) else np.nan for column in present])
