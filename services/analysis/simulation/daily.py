"""A made-up daily GNSS network, with plate motion, seasons, coloured noise, gaps, spikes and planted events."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from services.analysis.motion.power_law import Whitener
from services.core.arrays import Floats, Integers
from services.core.events import Event
from services.core.frame import GNSS_CHANNELS, Frame
from services.core.model import harmonics
from services.core.network import Station
from services.core.times import DAY, YEAR, format_instant, parse_instant

CENTRE = (-117.0, 34.5)  # longitude and latitude
KM_PER_DEGREE = np.array([111.2 * np.cos(np.radians(CENTRE[1])), 111.2])

_STATIONS = 12  # around the earthquake
_BELT_STATIONS = 10  # in two rows to the east of those, along which slow slip travels
_DAYS = 820
_NOISE = np.array([0.0009, 0.0010, 0.0035])  # metres east, north and up
_NOISE_MEMORY = 0.3
_MISSING_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Simulation:
    """A made-up network, with the truth of what happened to it."""

    stations: list[Station]
    frame: Frame
    events: list[Event]  # each with the true displacement of the stations that it moved


class _PlantedMotion(NamedTuple):
    """A displacement of some stations, from one day on."""

    cause: str
    start_day: int
    end_day: int | None  # on which they are back
    displacements: dict[int, Floats]  # by station
    rise_days: int = 1  # that each station takes to get there
    delays: dict[int, int] | None = None  # by station: the days after `start_day` on which it begins


def simulate(network: str) -> Simulation:
    """Make the demo's network, which is the same each time.

    An earthquake moves all stations, the near ones most. A new antenna moves one, and pumping lowers one for a while.
    Slow slip travels along a belt of stations.
    """
    random = np.random.default_rng(0)
    time = parse_instant("2022-01-01") + np.arange(_DAYS) * DAY
    codes = [f"SIM{number}" for number in range(1, _STATIONS + _BELT_STATIONS + 1)]
    bearings = random.uniform(0, 2 * np.pi, _STATIONS)
    kilometres = np.linspace(15, 120, _STATIONS)
    directions = np.column_stack([np.sin(bearings), np.cos(bearings)])
    east_north = np.vstack([directions * kilometres[:, None], _belt()])
    places = (CENTRE + east_north / KM_PER_DEGREE).round(5).tolist()
    motions = _planted_motions(east_north)

    stations = [Station(code, "Simulated station", *place) for code, place in zip(codes, places, strict=True)]
    frames = [_series_of(number, code, time, motions, random) for number, code in enumerate(codes)]
    events = [_event_of(motion, network, time, codes, places) for motion in motions]
    return Simulation(stations, Frame.join(frames), events)


def _belt() -> Floats:
    """Return the kilometres east and north (S, 2) of the centre, from the belt's southern end to its northern."""
    numbers = np.arange(_BELT_STATIONS)
    return np.column_stack([150 + 22 * (numbers % 2), -110 + 20 * numbers])


def _slow_slip() -> _PlantedMotion:
    """Return slip that takes two weeks at each station, and goes north at 7 km a day."""
    sizes = 0.006 + 0.004 * np.sin(np.linspace(0, np.pi, _BELT_STATIONS))
    displacements = {_STATIONS + number: size * np.array([-0.9, -0.4, 0.0]) for number, size in enumerate(sizes)}
    delays = {_STATIONS + number: 3 * number for number in range(_BELT_STATIONS)}
    return _PlantedMotion("slow slip", int(0.48 * _DAYS), None, displacements, rise_days=14, delays=delays)


def _planted_motions(east_north: Floats) -> list[_PlantedMotion]:
    kilometres = np.hypot(*east_north.T)
    directions = east_north / kilometres[:, None]
    # These are the four lobes of a strike-slip earthquake, fading with distance.
    lobes = np.column_stack([directions[:, ::-1], np.zeros(len(directions))])
    coseismic = lobes * (0.09 / (1 + (kilometres / 25) ** 2))[:, None]
    return [
        _PlantedMotion("earthquake", int(0.7 * _DAYS), None, dict(enumerate(coseismic))),
        _PlantedMotion("antenna change", int(0.35 * _DAYS), None, {1: np.array([0.004, -0.006, 0.015])}),
        _PlantedMotion("aquifer pumping", int(0.15 * _DAYS), int(0.3 * _DAYS), {2: np.array([0.003, 0.004, -0.022])}),
        _slow_slip(),
    ]


def _series_of(
    station: int, code: str, time: Integers, motions: list[_PlantedMotion], random: np.random.Generator
) -> Frame:
    years = (time - time[0]) / YEAR
    values = Whitener(random.standard_normal((3, _DAYS))).whiten(-_NOISE_MEMORY).T * _NOISE
    velocity = random.normal([-0.015, 0.018, 0], [0.004, 0.004, 0.001])
    values += np.outer(years, velocity)
    annual_amplitudes = random.normal(0, _NOISE, (2, 3))
    values += harmonics(years, 1) @ annual_amplitudes
    for motion in motions:
        if station in motion.displacements:
            first_day = motion.start_day + (motion.delays or {}).get(station, 0)
            risen = np.clip((np.arange(_DAYS) - first_day + 1) / motion.rise_days, 0, 1)
            values[: motion.end_day] += np.outer(risen, motion.displacements[station])[: motion.end_day]

    spike_days = random.choice(_DAYS - 5, _DAYS // 200, replace=False)
    values[spike_days] += random.choice([-15, 15]) * _NOISE
    is_present = random.random(_DAYS) > _MISSING_SHARE
    sigmas = np.tile(_NOISE, (_DAYS, 1))
    return Frame.of_station(code, time, values.round(5), GNSS_CHANNELS, sigmas, interval=DAY).rows(is_present)


def _event_of(
    motion: _PlantedMotion, network: str, time: Integers, codes: list[str], places: list[list[float]]
) -> Event:
    moved = list(motion.displacements)
    longitude, latitude = CENTRE if motion.cause == "earthquake" else places[moved[len(moved) // 2]]
    truth = [
        {"station": codes[station], "displacement": displacement.round(5).tolist()}
        for station, displacement in motion.displacements.items()
    ]
    if motion.delays:
        for entry, station in zip(truth, moved, strict=True):
            first_day = motion.start_day + motion.delays[station]
            entry["start"] = format_instant(int(time[first_day]))
            entry["end"] = format_instant(int(time[first_day + motion.rise_days - 1]))
    start = int(time[motion.start_day])
    end = None if motion.end_day is None else int(time[motion.end_day])
    properties = {"simulated": True, "cause": motion.cause, "stations": truth}
    return Event(network, "planted", motion.cause, start, end, longitude, latitude, properties)
