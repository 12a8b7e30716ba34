"""Reading the neighbours of each station, whose common mode helps to find its changes.

They come from the whole stored network, so a station has the same history whichever others were selected with it.
"""

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from services.analysis.geodesy import on_ellipsoid
from services.analysis.modes.readings import are_daily_positions
from services.analysis.motion.shared_noise import FEWEST_EPOCHS, Neighbour
from services.analysis.motion.trajectory import Evidence, fittable, read_as_neighbour
from services.analysis.robust.neighbours import NeighbourSearch
from services.analysis.robust.stacking import FEWEST_STATIONS
from services.core.errors import InvalidInput
from services.core.frame import GNSS_CHANNELS, Frame
from services.core.spool import ByteSpool, Spooled
from services.core.times import is_daily
from services.filters.base.context import Context, Notes
from services.filters.base.sources import ByStation, Loader, SeriesSource, places_of
from services.filters.motion.station_facts import StationFacts, facts_of

_NEIGHBOURS = 8
_FURTHEST = 1_500_000.0  # metres
_SHARE_OF_WORK = 0.4  # that reading the neighbours is of a job


@dataclass(frozen=True)
class Neighbourhood:
    """A station's facts, with what its neighbours' series tell."""

    facts: StationFacts
    neighbours: Sequence[Neighbour] = ()

    def evidence(self, series: Frame, given: Sequence[int] = ()) -> Evidence:
        return replace(self.facts.evidence(series, given), neighbours=self.neighbours)


@dataclass(frozen=True)
class Neighbourhoods:
    """Gives each station's work its `Neighbourhood`. The neighbours wait in a spool, as they are as large as series."""

    facts: Mapping[str, StationFacts]
    neighbours: Mapping[str, Sequence[Spooled]]  # pickled

    def loader(self, station: str) -> Loader[Neighbourhood]:
        pickled = [neighbour.read() for neighbour in self.neighbours.get(station, ())]
        return partial(_unpickled, self.facts[station], pickled)


def _unpickled(facts: StationFacts, neighbours: Sequence[bytes]) -> Neighbourhood:
    return Neighbourhood(facts, [pickle.loads(neighbour) for neighbour in neighbours])


def neighbourhoods_of(
    series: SeriesSource, context: Context, *, use_log: bool = True, use_neighbours: bool = True
) -> Neighbourhoods:
    """Look up the facts of each station, and read its neighbours."""
    facts = facts_of(series, context.records, use_log=use_log)
    codes = _neighbour_codes(series) if use_neighbours else {}
    wanted = sorted({code for of_station in codes.values() for code in of_station})
    by_code = _read_all(series.beside(wanted), context, use_log=use_log) if wanted else {}
    neighbours = {code: [by_code[other] for other in others if other in by_code] for code, others in codes.items()}
    return Neighbourhoods(facts, neighbours)


def _neighbour_codes(series: SeriesSource) -> Mapping[str, Sequence[str]]:
    """Return each station's nearest neighbours. One with no coordinates takes the first of the network's stations."""
    if not is_daily(series.interval()) or series.epochs() < FEWEST_EPOCHS:
        return {}
    network = series.beside(None)
    codes = [code for code in network.stations if network.last_time(code) is not None]
    if len(codes) <= FEWEST_STATIONS:
        return {}
    numbers = {code: number for number, code in enumerate(codes)}
    selected = np.array([numbers[code] for code in series.stations if code in numbers], np.int64)
    found = {codes[number]: codes[: _NEIGHBOURS + 1] for number in selected.tolist()}

    points = on_ellipsoid(places_of(network, codes))
    is_placed = ~np.isnan(points[:, 0])
    asked = selected[is_placed[selected]]
    if len(asked) and is_placed.sum() > FEWEST_STATIONS:
        nearest = NeighbourSearch(points, np.flatnonzero(is_placed)).nearest(asked, _NEIGHBOURS + 1)
        for number, others, metres in zip(asked.tolist(), nearest.stations, nearest.distances, strict=True):
            found[codes[number]] = [codes[other] for other in others[metres < _FURTHEST]]
    return {code: [other for other in others if other != code][:_NEIGHBOURS] for code, others in found.items()}


def _read_all(stations: SeriesSource, context: Context, *, use_log: bool) -> dict[str, Spooled]:
    spool = ByteSpool()

    def keep(neighbour: Neighbour) -> tuple[str, Spooled]:
        return neighbour.noise.station, spool.add(pickle.dumps(neighbour))

    facts = ByStation(facts_of(stations, context.records, use_log=use_log))
    # A neighbour that cannot be read is no loss to the result, so it is not noted as skipped.
    quiet = replace(context, notes=Notes())
    try:
        with context.stage("neighbours", _SHARE_OF_WORK):
            return dict(quiet.each_station_keeping(_read_station, keep, stations, facts))
    except InvalidInput:
        return {}


def _read_station(frame: Frame, facts: StationFacts) -> Neighbour:
    frame = fittable(frame.with_channels([name for name in frame.channels if name in GNSS_CHANNELS] or frame.channels))
    if len(frame) < FEWEST_EPOCHS or not are_daily_positions(frame):
        raise InvalidInput("it has too few daily positions to tell the common mode")
    return read_as_neighbour(frame, facts.evidence(frame))
