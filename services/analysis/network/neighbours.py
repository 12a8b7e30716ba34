"""The graph of neighbouring stations, and the clusters that some stations form in it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from services.analysis.geodesy import on_ellipsoid
from services.analysis.robust.neighbours import NeighbourSearch
from services.core.arrays import Flags, Floats, Integers

LINKS = 6  # a station adjoins this many of its nearest, and those that it is among the nearest of
_MOST_NEAREST = 128


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Each station's nearest stations. They go by rank and not by radius, to treat dense and sparse networks alike."""

    placed: Flags  # (S,): the stations whose place is known
    nearest: Integers  # (placed, K): stations by distance from each placed one, itself included

    @classmethod
    def of(cls, places: Floats) -> "Neighbours":
        """Find the neighbours among places (S, 2) of longitude and latitude, which are NaN where unknown."""
        placed = np.atleast_1d(~np.isnan(places).any(axis=1))
        if not placed.any():
            return cls(placed, np.empty((0, 0), np.int64))
        stations = np.flatnonzero(placed)
        search = NeighbourSearch(on_ellipsoid(places), stations)
        return cls(placed, search.nearest(stations, _MOST_NEAREST).stations)

    def nearest_to(self, station: int) -> Integers:
        """Return the stations by distance from one, itself included. A station with no place has none."""
        if not self.placed[station]:
            return np.empty(0, np.int64)
        nearest: Integers = self.nearest[self.placed[:station].sum()]
        return nearest

    def among(self, is_present: Flags) -> "Neighbours":
        """Return the graph in which the stations (S,) that are absent come last, so that they part no others."""
        order = np.argsort(~is_present[self.nearest], axis=1, kind="stable")
        return Neighbours(self.placed, np.take_along_axis(self.nearest, order, axis=1))

    def adjoining(self, station: int, links: int = LINKS) -> Integers:
        """Return the other stations that adjoin one, if each adjoins so many of its nearest."""
        is_linked_to_it = (self.nearest[:, : links + 1] == station).any(axis=1)
        linked = np.union1d(self.nearest_to(station)[: links + 1], np.flatnonzero(self.placed)[is_linked_to_it])
        return np.asarray(linked[linked != station])

    def clusters(self, chosen: Flags) -> list[Integers]:
        """Split the chosen stations (S,) into groups that adjoin. Those with no place are left out."""
        members = np.flatnonzero(chosen & self.placed)
        if not len(members):
            return []
        linked = self.nearest[chosen[self.placed], : LINKS + 1]
        sources, ranks = np.nonzero(chosen[linked])
        targets = np.searchsorted(members, linked[sources, ranks])
        graph = csr_array((np.ones(len(sources)), (sources, targets)), shape=(len(members), len(members)))
        count, labels = connected_components(graph)
        return [members[labels == label] for label in range(count)]
