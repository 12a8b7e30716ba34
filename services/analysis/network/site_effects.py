"""Telling motion of the ground from what only happened at some sites: snow, weather, or a loose monument.

The ground moves smoothly from place to place, and seldom. A site moves by itself, again and again, and comes back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from services.analysis.geodesy import on_ellipsoid
from services.analysis.network.habits import Habits
from services.analysis.network.motions import Motion, are_alike
from services.analysis.network.neighbours import LINKS
from services.analysis.network.scanned import ScannedNetwork
from services.analysis.robust.spikes import noise_level
from services.core.arrays import Flags, Floats, Integers
from services.core.changes import SiteReason

_SITE_METRES = 200.0  # stations that are closer share a site,
_SITE_SHARE = 0.01  # unless that is more than this share of the network's width
_CLEAR_SIGMAS = 6.0  # that the usual noise of a station never reaches
_HABIT_SIGMAS = 5.0  # less is the usual noise, which the scan has allowed for already
_LONE_RATIO = 4.0  # of the sigmas by which the clearest site moved to those of the next
_SMALL_GROUP = 3  # sites that move alike, and so bear each other out
_LARGE_GROUP = 4  # or that do so beyond the chance of their habits
_COHERENT_SHARE = 0.7  # of the sites that clearly moved and came back, which others must bear out
_LONGEST_STORM = 15  # epochs
_LONGEST_LOWLAND_SNOW = 30  # epochs; where it lies longer, it is a habit
_WEATHER_NOISE_LEVELS = 2.0  # of positions with their common mode: the most by which weather shifts a region
_QUIET_BETWEEN = 2  # stations that part two others; a single one may lie on a line of no motion


@dataclass(frozen=True, eq=False)
class SiteEffect:
    """A motion of several stations at one time that is not taken for a motion of the ground."""

    motion: Motion
    reason: SiteReason


def set_site_effects_apart(
    motions: Sequence[Motion],
    network: ScannedNetwork,
    places: Floats,
    fewest_stations: int,
    is_earthquake: Callable[[Motion], bool],
) -> tuple[list[Motion], list[SiteEffect]]:
    """Return the motions of the ground, and the site effects. A known earthquake may move stations in any way."""
    test = _SiteEffectTest(network, places, motions)
    events = []
    site_effects = []
    for motion in motions:
        verdict = test.judge(motion, fewest_stations)
        if isinstance(verdict, Motion):
            events.append(motion if motion.abrupt and is_earthquake(motion) else verdict)
        elif is_earthquake(motion):
            events.append(motion)
        else:
            site_effects.append(verdict)
    return events, site_effects


class _SiteEffectTest:
    """The tests by which one network's motions are told from its site effects."""

    def __init__(self, network: ScannedNetwork, places: Floats, motions: Sequence[Motion]) -> None:
        """Take the stations' longitude and latitude (S, 2), or NaN, and all motions that were found."""
        self._network = network
        self._habits = Habits(network.cleaned, network.sigmas, motions)
        placed = network.neighbours.placed
        self._points = np.full((len(places), 3), np.nan)
        self._site_radius = 0.0
        if placed.any():
            self._points[placed] = on_ellipsoid(places[placed])
            width = float(np.linalg.norm(np.ptp(self._points[placed], axis=0)))
            self._site_radius = min(_SITE_METRES, _SITE_SHARE * width)

    def judge(self, motion: Motion, fewest_stations: int) -> Motion | SiteEffect:
        """Return a motion as a site effect, or else without the stations that moved only by habit."""
        sites = motion.of_stations(self._first_of_each_site(motion.stations))
        if len(sites.stations) < 2:
            return SiteEffect(motion, "one-site")
        if self._is_scattered(sites, motion.stations):
            return SiteEffect(motion, "scattered")
        if motion.is_sharp and motion.persistence != "reverts":
            return motion

        is_by_habit = self._moved_by_habit(sites)
        if is_by_habit.all():
            return SiteEffect(motion, "habit")
        rest = sites.of_stations(~is_by_habit)
        is_kept = ~np.isin(motion.stations, sites.stations[is_by_habit])
        if is_by_habit.any() and (is_kept.sum() < fewest_stations or not self._stands_alone(rest)):
            return SiteEffect(motion, "habit")
        if self._rests_on_one_site(rest):
            return SiteEffect(motion, "one-site")
        reason = self._doubt_of_excursion(sites, is_by_habit) if motion.persistence == "reverts" else None
        if reason:
            return SiteEffect(motion, reason)
        return motion.of_stations(is_kept)

    def _moved_by_habit(self, sites: Motion) -> Flags:
        """Mark the sites (M,) that clearly moved, but often do, and that no trustworthy neighbour moved with."""
        is_clear = sites.sizes > _CLEAR_SIGMAS
        groups = self._groups(sites)
        is_in_doubt = (sites.sizes > _HABIT_SIGMAS) & (np.bincount(groups)[groups] < _LARGE_GROUP)
        if not is_in_doubt.any():
            return is_in_doubt
        is_habitual = self._habits.are_habitual(sites, is_in_doubt)
        return is_habitual & ~np.isin(groups, groups[is_clear & ~is_habitual])

    def _rests_on_one_site(self, sites: Motion) -> bool:
        """Tell whether one site moved far, and the others so little that it may be chance."""
        return sites.sizes[0] > _LONE_RATIO * sites.second_size and not self._stands_alone(sites)

    def _stands_alone(self, sites: Motion) -> bool:
        """Tell whether some sites would make an event without the others."""
        return bool((sites.sizes > _CLEAR_SIGMAS).sum() >= 2 or np.bincount(self._groups(sites)).max() >= _SMALL_GROUP)

    def _doubt_of_excursion(self, sites: Motion, is_by_habit: Flags) -> SiteReason | None:
        """Say why a motion that came back is not of the ground, if it is not."""
        is_clear = sites.sizes > _CLEAR_SIGMAS
        is_trusted = is_clear & ~is_by_habit
        groups = self._groups(sites)
        group_sizes = np.bincount(groups)[groups]
        is_borne_out = (group_sizes >= _SMALL_GROUP) & ~is_by_habit
        if sites.end - sites.start > _LONGEST_STORM:
            is_borne_out |= is_trusted & (group_sizes > 1)
        # Around a dike or a well, each site has a direction of its own.
        if sites.end - sites.start > _LONGEST_LOWLAND_SNOW and is_trusted.sum() >= _SMALL_GROUP:
            is_borne_out |= is_trusted
        if is_borne_out.sum() < 2 or (is_clear & is_borne_out).sum() < _COHERENT_SHARE * is_clear.sum():
            return "incoherent"

        cleaned = self._network.cleaned
        noise = np.hypot(cleaned.noise[sites.stations], noise_level(cleaned.common))
        noise_levels = np.nan_to_num(np.abs(sites.offsets) / noise).max(axis=1)[is_borne_out]
        if (noise_levels > _WEATHER_NOISE_LEVELS).sum() < min(len(noise_levels), _SMALL_GROUP):
            return "weather"
        return None

    def _first_of_each_site(self, stations: Integers) -> Flags:
        points = self._points[stations]
        return np.asarray(~np.tril(cdist(points, points) < self._site_radius, -1).any(axis=1))

    def _groups(self, sites: Motion) -> Integers:
        """Return the number of each site's group (M,), which is a chain of neighbours that moved alike."""
        is_alike = np.zeros((len(sites.stations), len(sites.stations)), bool)
        neighbours = self._network.neighbours_in(sites)
        for row, station in enumerate(sites.stations.tolist()):
            adjoining = neighbours.adjoining(station)
            # One with no place may be next to any, so the clearest stand in for its neighbours.
            others = np.flatnonzero(np.isin(sites.stations, adjoining if len(adjoining) else sites.stations[:LINKS]))
            for other in others:
                sigma = np.hypot(sites.sigmas[row], sites.sigmas[other])
                is_alike[row, other] = are_alike(sites.offsets[row] / sigma, sites.offsets[other] / sigma)
        _, groups = connected_components(is_alike, directed=False)
        return np.asarray(groups)

    def _is_scattered(self, sites: Motion, members: Integers) -> bool:
        """Tell whether stations that stayed lie between each site and the nearest other that moved."""
        points = self._points[sites.stations]
        if np.isnan(points).any():
            return False
        is_quiet = self._network.reporting_in(sites)
        is_quiet[members] = False
        sigmas = self._network.sigmas.of(sites.settled - sites.start)[:-1]

        apart = cdist(points, points)
        np.fill_diagonal(apart, np.inf)
        for row, other in enumerate(np.argmin(apart, axis=1).tolist()):
            is_between = (
                np.linalg.norm(self._points - (points[row] + points[other]) / 2, axis=1) < apart[row, other] / 2
            )
            chi_squares = np.nansum(np.square(sites.offsets[[row, other], None] / sigmas), axis=2)
            would_have_shown = chi_squares.min(axis=0) > _CLEAR_SIGMAS**2
            if (is_quiet & is_between & would_have_shown).sum() < _QUIET_BETWEEN:
                return False
        return True
