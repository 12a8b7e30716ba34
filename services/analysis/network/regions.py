"""Dividing a network into regions, each of which has a common mode of its own and is scanned by itself.

Stations that lie far from all others are a separate group, on which no other group has any effect. A large group is
cut into regions that overlap, so that a motion on a border is seen whole.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from services.analysis.geodesy import on_ellipsoid
from services.analysis.robust.neighbours import NeighbourSearch
from services.core.arrays import Floats, Integers

WIDEST_GAP = 1_500_000.0  # metres, within a group

_USUAL_GAP = 500_000.0  # metres; a wider one parts two groups, unless either would have too few stations
_FEWEST_IN_GROUP = 8
_MOST_OWN_STATIONS = 256
_MARGIN_SHARE = 1 / 3  # of a region's own stations; as it is fixed, the work grows in proportion to the stations
_MOST_STATIONS = round(_MOST_OWN_STATIONS * (1 + _MARGIN_SHARE))
_WIDEST_REGION = 2_500_000.0  # metres, beyond which stations share little noise
_FEWEST_TO_HALVE = 64  # stations of a region that is too wide
_MARGIN_RANKS = 64  # of the neighbours of an own station, that may be in the margin


@dataclass(frozen=True, eq=False)
class Region:
    """Stations that are analysed together. Each station of a network is the own station of one region."""

    own: Integers  # in rising order
    stations: Integers  # those, and a margin of their neighbours; in rising order
    group: int


def regions_of(places: Floats) -> list[Region]:
    """Divide stations by their longitude and latitude (S, 2), which are NaN where unknown.

    Stations with no place join the others if those make one region, apart from remote groups of a few stations.
    Otherwise they are a group of their own.
    """
    is_placed = ~np.isnan(places).any(axis=1)
    points = np.full((len(places), 3), np.nan)
    points[is_placed] = on_ellipsoid(places[is_placed])
    groups = _groups(points, np.flatnonzero(is_placed))
    regions = []
    for number, group in enumerate(groups):
        search = NeighbourSearch(points, group)
        for own in _divided(points, group, _count_of_regions(len(group))):
            regions.append(Region(own, _with_margin(own, search), number))

    unplaced = np.flatnonzero(~is_placed)
    return _with_unplaced(regions, unplaced, len(groups)) if len(unplaced) else regions


def _with_unplaced(regions: list[Region], unplaced: Integers, next_group: int) -> list[Region]:
    large_regions = [region for region in regions if len(region.own) >= _FEWEST_IN_GROUP]
    if regions and len(large_regions) <= 1:
        largest = max(regions, key=lambda region: len(region.own))
        together = np.union1d(largest.own, unplaced)
        if len(together) <= _MOST_STATIONS:
            return [Region(together, together, region.group) if region is largest else region for region in regions]
    parts = np.array_split(unplaced, _count_of_regions(len(unplaced)))
    return regions + [Region(own, own, next_group) for own in parts]


def _count_of_regions(stations: int) -> int:
    return 1 if stations <= _MOST_STATIONS else math.ceil(stations / _MOST_OWN_STATIONS)


def _groups(points: Floats, stations: Integers) -> list[Integers]:
    """Part some stations at the wide gaps between them."""
    groups = DisjointSet(stations.tolist())
    for metres, first, second in sorted(_spanning_tree(points, stations)):
        is_too_small = min(groups.subset_size(first), groups.subset_size(second)) < _FEWEST_IN_GROUP
        if metres <= (WIDEST_GAP if is_too_small else _USUAL_GAP):
            groups.merge(first, second)
    return [np.array(members) for members in sorted(map(sorted, groups.subsets()))]


def _spanning_tree(points: Floats, stations: Integers) -> list[tuple[float, int, int]]:
    """Return the links of the shortest tree that joins some stations: their length and their ends.

    This is Prim's method, which needs no table of all distances.
    """
    own_points = points[stations]
    squared_norms = np.square(own_points).sum(axis=1)
    is_outside = np.ones(len(stations), bool)
    squared_distances = np.full(len(stations), np.inf)  # from the tree, of the stations outside it
    nearest = np.zeros(len(stations), np.int64)
    links = []
    newest = 0
    for _ in range(len(stations) - 1):
        is_outside[newest] = False
        squared_distances[newest] = np.inf
        from_newest = squared_norms + squared_norms[newest] - 2 * (own_points @ own_points[newest])
        is_nearer = is_outside & (from_newest < squared_distances)
        squared_distances[is_nearer] = from_newest[is_nearer]
        nearest[is_nearer] = newest
        newest = int(np.argmin(squared_distances))
        metres = math.sqrt(max(squared_distances[newest], 0))
        links.append((metres, int(stations[nearest[newest]]), int(stations[newest])))
    return links


def _divided(points: Floats, stations: Integers, count: int) -> list[Integers]:
    """Cut stations across their longest extent into `count` equal parts, or into more if those would be too wide."""
    centred = points[stations] - points[stations].mean(axis=0)
    _, axes = np.linalg.eigh(centred.T @ centred)
    along = centred @ axes[:, -1]
    is_too_wide = np.ptp(along) > _WIDEST_REGION and len(stations) >= _FEWEST_TO_HALVE
    if count == 1 and not is_too_wide:
        return [np.sort(stations)]
    count = max(count, 2)
    first_count = count // 2
    first, second = np.split(stations[np.argsort(along, kind="stable")], [len(stations) * first_count // count])
    return _divided(points, first, first_count) + _divided(points, second, count - first_count)


def _with_margin(own: Integers, search: NeighbourSearch) -> Integers:
    """Add the stations that rank highest among the neighbours of any own station."""
    by_rank = search.nearest(own, _MARGIN_RANKS).stations.T.ravel()
    others = list(dict.fromkeys(by_rank[~np.isin(by_rank, own)].tolist()))
    margin = np.array(others[: int(_MARGIN_SHARE * len(own))], np.int64)
    return np.union1d(own, margin)
