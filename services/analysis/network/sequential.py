"""The second stage of live detection: finding neighbours that move together more often than chance would have it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc

from services.analysis.geodesy import distances
from services.analysis.network.neighbours import Neighbours
from services.analysis.network.station_monitor import SCALES, SLOW, STEP, THRESHOLD, StationMonitor, StationMoves
from services.analysis.robust.medians import median_of
from services.core.arrays import Flags, Floats, Integers
from services.core.packing import nested, within
from services.core.times import SECOND, YEAR

_GROUP_SIZES = (3, 7, 15, 31)  # of the neighbours that are tried; the whole network is tried too
_ADJOINING = 15  # a station adjoins an episode that has one of so many of its nearest
_SHAKING_TIME = 120 * SECOND
_WAVE_SPEED = 4000.0  # metres a second
_AFTERSLIP_EPOCHS = 2 * SLOW.length
_NEVER = -(2**61)

# The times that are kept of a station's latest move.
_SEEN, _ONSET, _PREVIOUS = range(3)


@dataclass(frozen=True, eq=False)
class Episode:
    """A motion of several stations, which more may still join. The names of the fields are keys of the saved state."""

    scale: int  # an index into SCALES
    onset: int  # the time of the first epoch that moved
    previous: int  # the time of the epoch before
    detected: int
    grown: int  # when the last station joined
    rate: float  # of false alarms a year that are as strong
    reporting: int  # stations that could have shown it
    leader: int  # the station around which it was found
    stations: Integers
    baseline: Floats  # (S, D): every station's level before it
    is_over: bool = False
    onsets: Integers | None = None  # of each of the stations; the saved state of release 0.1.0 has none

    def station_onsets(self) -> Integers:
        return np.full(len(self.stations), self.onset) if self.onsets is None else self.onsets


@dataclass(frozen=True, eq=False)
class EpisodeUpdate:
    """The news that an episode has begun or is over. Its M stations are in order, the clearest first."""

    episode: Episode
    offsets: Floats  # (M, D)
    sigmas: Floats  # (M, D)

    def of_rows(self, rows: Integers) -> "EpisodeUpdate":
        """Return the news of some of the stations, in the order given."""
        episode = self.episode
        episode = replace(episode, stations=episode.stations[rows], onsets=episode.station_onsets()[rows])
        return EpisodeUpdate(episode, self.offsets[rows], self.sigmas[rows])


class _Group(NamedTuple):
    """Stations that move together."""

    rate: float  # of false alarms a year that are as strong
    stations: Integers
    is_local: bool  # they are neighbours, and not spread over the network


class SequentialDetector:
    """The detector that takes a network's epochs in order of time, and reports episodes as they begin and end."""

    def __init__(self, interval: int, channels: int, false_alarms: float, fewest_stations: int) -> None:
        self.interval = interval
        self.places: Floats = np.empty((0, 2))
        self.monitor = StationMonitor(channels)
        self._channels = channels
        self._false_alarms = false_alarms
        self._fewest_stations = fewest_stations
        self._episodes: list[Episode] = []
        self._neighbours: Neighbours | None = None
        # Of each station's latest move at each scale.
        self._move_times = np.empty((0, len(SCALES), 3), np.int64)
        self._move_sizes = np.empty((0, len(SCALES)))

    def set_places(self, places: Floats) -> None:
        """Take the longitude and latitude (S, 2) of every station so far, with NaN where they are unknown."""
        more = len(places) - len(self._move_sizes)
        self.places = places
        self._neighbours = None
        self._move_times = np.concatenate([self._move_times, np.full((more, len(SCALES), 3), _NEVER)])
        self._move_sizes = np.concatenate([self._move_sizes, np.zeros((more, len(SCALES)))])
        self.monitor.grow(len(places))

    def step(
        self, slot: int, stations: Integers, times: Integers, values: Floats
    ) -> tuple[Integers, list[EpisodeUpdate]]:
        """Take one epoch of the network. Return the stations that have just been seen to move, and the news."""
        now = int(times.min())
        moves_by_scale = self.monitor.step(slot, stations, times, values)
        notices: list[EpisodeUpdate] = []
        for scale, moves in enumerate(moves_by_scale):
            if len(moves.stations):
                notices += self._associate(scale, moves, slot, now)

        for index, episode in enumerate(self._episodes):
            patience = max(SCALES[episode.scale].coincidence * self.interval, _SHAKING_TIME)
            if not episode.is_over and now - episode.grown > patience:
                notices.append(self._end(index))
        # One that is over is kept for a while, to account for its afterslip.
        oldest = now - _AFTERSLIP_EPOCHS * self.interval
        self._episodes = [episode for episode in self._episodes if not episode.is_over or episode.grown > oldest]

        steps, slow_moves = moves_by_scale
        return np.union1d(steps.stations, slow_moves.stations), notices

    def finish(self) -> list[EpisodeUpdate]:
        """End every episode that is under way."""
        return [self._end(index) for index, episode in enumerate(self._episodes) if not episode.is_over]

    def state(self) -> dict[str, Any]:
        state = {
            "places": self.places,
            "moves": self._move_times,
            "sizes": self._move_sizes,
            "episodes": len(self._episodes),
        }
        for number, episode in enumerate(self._episodes):
            state |= nested(f"episode{number}", vars(episode))
        return state | nested("watch", self.monitor.state())

    def restore(self, state: Mapping[str, Any]) -> None:
        self.places = state["places"]
        self._move_times = state["moves"].copy()
        self._move_sizes = state["sizes"].copy()
        self._episodes = [Episode(**within(f"episode{number}", state)) for number in range(state["episodes"])]
        self.monitor.restore(within("watch", state))

    def _associate(self, scale: int, moves: StationMoves, slot: int, now: int) -> Iterator[EpisodeUpdate]:
        """Add new moves to the episodes under way, or begin episodes with them."""
        seen = np.full(len(moves.stations), now)
        self._move_times[moves.stations, scale] = np.column_stack([seen, moves.onsets, moves.previous])
        self._move_sizes[moves.stations, scale] = moves.sizes
        # The stations with a recent move that no episode has taken. `_add_stations` clears them.
        is_moving = self._move_times[:, scale, _SEEN] > now - (SCALES[scale].coincidence - 0.5) * self.interval
        is_monitored = self.monitor.could_show_move(scale, slot) | is_moving
        self._add_adjoining(scale, is_moving, now)

        for station in moves.stations[np.argsort(-moves.sizes, kind="stable")].tolist():
            if not is_moving[station] or is_moving.sum() < self._fewest_stations:
                continue
            group = self._least_likely_group(scale, station, is_moving, is_monitored)
            if group.rate > self._false_alarms:
                continue
            under_way = self._episode_that_explains(scale, station, group, now)
            if under_way is not None:
                self._add_stations(under_way, scale, group.stations, is_moving, now)
                continue
            self._episodes.append(self._new_episode(scale, station, group, int(is_monitored.sum()), now))
            self._add_stations(len(self._episodes) - 1, scale, group.stations, is_moving, now)
            self._add_adjoining(scale, is_moving, now)
            yield self._notice(self._episodes[-1])

    def _new_episode(self, scale: int, leader: int, group: _Group, reporting: int, now: int) -> Episode:
        """Return an episode with no stations yet, which is dated by the group's median onset."""
        dates = sorted(self._move_times[group.stations, scale, _ONSET:].tolist())
        onset, previous = dates[(len(dates) - 1) // 2]
        return Episode(
            scale=scale,
            onset=onset,
            previous=previous,
            detected=now,
            grown=now,
            rate=group.rate,
            reporting=reporting,
            leader=leader,
            stations=np.empty(0, np.int64),
            baseline=self.monitor.level_before(SCALES[scale]),
        )

    def _least_likely_group(self, scale: int, station: int, is_moving: Flags, is_monitored: Flags) -> _Group:
        """Return the moving stations around one that chance explains worst."""
        nearest = self._nearest(station)
        nearest = nearest[is_monitored[nearest] & (nearest != station)]
        monitored = np.flatnonzero(is_monitored)
        neighbourhoods = [nearest[:size] for size in _GROUP_SIZES if size <= len(nearest)]
        trials = YEAR / self.interval * len(monitored) * (len(neighbourhoods) + 1) * len(SCALES)

        def group_among(others: Integers, *, is_local: bool) -> _Group:
            members = np.append(station, others[is_moving[others]])
            return _Group(self._false_alarm_rate(scale, members, len(others), trials), members, is_local)

        groups = [group_among(others, is_local=True) for others in neighbourhoods]
        if not any(group.rate <= self._false_alarms for group in groups):
            groups.append(group_among(monitored[monitored != station], is_local=False))
        return min(groups, key=lambda group: group.rate)

    def _false_alarm_rate(self, scale: int, members: Integers, others: int, trials: float) -> float:
        """Return how often a year chance makes a station move with so many of `others`, and so far."""
        if len(members) < self._fewest_stations:
            return np.inf
        # Larger moves are rarer, but far less so than Gaussian noise would have it.
        sizes = np.sort(self._move_sizes[members, scale])[::-1]
        probabilities = self.monitor.lone_move_rate(scale) * np.square(THRESHOLD / sizes)
        # Element k is for the k + 1 largest moves: k of the others have one as large as the least of those.
        in_time = np.minimum(probabilities * SCALES[scale].coincidence, 1)
        of_the_others = bdtrc(np.arange(len(members)) - 1, others, in_time)
        rates = trials * probabilities * of_the_others
        return max(float(rates[self._fewest_stations - 1 :].min()), 1e-300)

    def _nearest(self, station: int) -> Integers:
        if self._neighbours is None:
            self._neighbours = Neighbours.of(self.places)
        return self._neighbours.nearest_to(station)

    def _episode_that_explains(self, scale: int, station: int, group: _Group, now: int) -> int | None:
        """Return the index of the latest episode that a group is part of: it is network-wide, or the waves reach it."""
        for index in reversed(range(len(self._episodes))):
            episode = self._episodes[index]
            if _may_explain(episode, scale) and (not group.is_local or self._is_in_reach(episode, station, now)):
                return index
        return None

    def _is_in_reach(self, episode: Episode, station: int, now: int) -> bool:
        longitude, latitude = self.places[episode.leader]
        shows_waves = self.interval < _SHAKING_TIME
        if not shows_waves or np.isnan(longitude):
            return False
        reach = _WAVE_SPEED * (now - episode.onset + _SHAKING_TIME) / SECOND
        return bool(distances(longitude, latitude, self.places[[station]])[0] < reach)

    def _add_adjoining(self, scale: int, is_moving: Flags, now: int) -> None:
        """Add to each episode the moving stations that adjoin it or have no place, until there are no more."""
        for index in range(len(self._episodes)):
            while _may_explain(self._episodes[index], scale) and is_moving.any():
                is_member = np.zeros(len(is_moving), bool)
                is_member[self._episodes[index].stations] = True
                adjoining = []
                for station in np.flatnonzero(is_moving).tolist():
                    nearest = self._nearest(station)
                    if not len(nearest) or is_member[nearest[: _ADJOINING + 1]].any():
                        adjoining.append(station)
                if not adjoining:
                    break
                self._add_stations(index, scale, np.array(adjoining), is_moving, now)

    def _add_stations(self, index: int, scale: int, stations: Integers, is_moving: Flags, now: int) -> None:
        """Put some stations' moves down to an episode. They join it only if it is under way, and at their scale."""
        is_moving[stations] = False
        self._move_times[stations, scale, _SEEN] = _NEVER
        self.monitor.attribute_to_event(scale, stations)
        episode = self._episodes[index]
        if scale != episode.scale or episode.is_over:
            return
        members, first_rows = np.unique(np.append(episode.stations, stations), return_index=True)
        onsets = np.append(episode.station_onsets(), self._move_times[stations, scale, _ONSET])[first_rows]
        # Only new stations keep it open, or a noisy one could do so for ever.
        grown = now if len(members) > len(episode.stations) else episode.grown
        self._episodes[index] = replace(episode, stations=members, grown=grown, onsets=onsets)

    def _end(self, index: int) -> EpisodeUpdate:
        self._episodes[index] = replace(self._episodes[index], is_over=True)
        return self._notice(self._episodes[index])

    def _notice(self, episode: Episode) -> EpisodeUpdate:
        """Measure how far an episode's stations have moved so far, against the stations that have not."""
        stations_at_onset = len(episode.baseline)
        offsets = np.full((len(self.places), self._channels), np.nan)
        offsets[:stations_at_onset] = self.monitor.latest_level()[:stations_at_onset] - episode.baseline
        others = np.delete(offsets, episode.stations, axis=0)
        common = np.nan_to_num(median_of(others)) if 2 * len(others) > len(offsets) else 0
        offsets = offsets[episode.stations] - common
        sigmas = self.monitor.sigmas(episode.scale)[episode.stations]

        chi_squares = np.nansum(np.square(offsets / np.maximum(sigmas, 1e-12)), axis=1)
        order = np.argsort(-chi_squares, kind="stable")
        if episode.is_over:
            # In the end, a station that the waves only passed has not moved.
            order = order[: max(int((chi_squares > THRESHOLD**2).sum()), self._fewest_stations)]
        return EpisodeUpdate(episode, offsets, sigmas).of_rows(order)


def _may_explain(episode: Episode, scale: int) -> bool:
    """Tell whether moves at a scale can belong to an episode: slow ones may be its afterslip, but a step is news."""
    return SCALES[scale] is SLOW or (SCALES[episode.scale] is STEP and not episode.is_over)
