"""Made-up networks. Their noise is shaped in the spectrum, which is not how the product models it."""

from dataclasses import dataclass

import numpy as np

from services.analysis.network.cleaning import level_station
from services.analysis.network.detection import detect
from services.analysis.network.panel import Panel
from services.core.times import format_instants
from services.filters.network.change_methods import USUAL_FALSE_ALARMS
from tests.support.series import SIGMA, daily


def coloured(random, days, count, index=1.0):
    """Return (count, days, 3) of power-law noise plus white noise, each with a day-to-day deviation of about 0.7."""
    spectrum = np.fft.rfft(random.standard_normal((count, 4 * days, 3)), axis=1)
    spectrum[:, 1:] /= np.arange(1, spectrum.shape[1])[:, None] ** (index / 2)
    noise = np.fft.irfft(spectrum, axis=1)[:, :days]
    noise *= (1.0 if index < 1.5 else 0.25) / np.diff(noise, axis=1).std()
    return noise + 0.7 * random.standard_normal((count, days, 3))


@dataclass
class Net:
    """This is a made-up network of stations with daily positions."""

    places: np.ndarray  # (S, 2)
    values: np.ndarray  # (S, T, 3)

    @classmethod
    def quiet(cls, seed, stations=30, days=820, *, index=1.0, regional=0.0, gaps=True):
        """Make a network with plate motion, seasons, local noise, a common mode, spikes, outages and late stations."""
        random = np.random.default_rng(seed)
        years = np.arange(days)[:, None] / 365.25
        places = random.uniform([-120, 34], [-116, 37], (stations, 2))
        values = coloured(random, days, stations, index) * random.lognormal(0, 0.3, (stations, 1, 1))
        values += 1.5 * coloured(random, days, 1)
        if regional:
            reach = np.exp(-np.square(np.linalg.norm(places[:, None] - places, axis=2)))
            reach /= np.linalg.norm(reach, axis=1, keepdims=True)
            values += regional * np.einsum("ab,btc->atc", reach, coloured(random, days, stations))
        values += random.normal(0, 10, (stations, 1, 3)) * years + random.normal(0, 500, (stations, 1, 3))
        amplitudes = random.normal(1, 0.7, (stations, 1, 3))
        phases = random.normal(0, 0.5, (stations, 1, 3))
        values += amplitudes * np.sin(2 * np.pi * years + phases)
        values += 20 * random.standard_normal((stations, days, 3)) * (random.random((stations, days, 1)) < 0.005)
        if gaps:
            values[random.random((stations, days)) < 0.04] = np.nan
            for series in values:
                start = random.integers(days)
                series[start : start + random.integers(days // 12)] = np.nan
                first_day = random.integers(days // 2)
                if random.random() < 0.2:
                    series[:first_day] = np.nan
        return cls(places, values * SIGMA)

    def near(self, station, count):
        return np.argsort(np.linalg.norm(self.places - self.places[station], axis=1))[:count]

    def move(self, stations, day, offsets, duration=0):
        share = np.clip((np.arange(self.values.shape[1]) - day + 1) / (duration + 1), 0, 1)
        self.values[stations] += share[:, None] * np.reshape(offsets, (-1, 1, 3))
        return self

    def migrate(self, stations, day, offsets, *, duration, delay):
        """Move stations in turn from south to north, the last `delay` days after the first. Return their starts."""
        latitudes = self.places[stations, 1]
        starts = day + np.rint(delay * (latitudes - latitudes.min()) / np.ptp(latitudes)).astype(int)
        for station, start, offset in zip(stations, starts, np.broadcast_to(offsets, (len(starts), 3)), strict=True):
            self.move([station], start, offset, duration)
        return starts

    def frames(self):
        frames = (daily(values, f"S{number:03}") for number, values in enumerate(self.values))
        return [frame.rows(~np.isnan(frame.values).all(axis=1)) for frame in frames]

    def findings(self, false_alarms=USUAL_FALSE_ALARMS, *, placed=True):
        panel = Panel.of([level_station(frame) for frame in self.frames()], 10**8)
        places = self.places if placed else np.full_like(self.places, np.nan)
        return detect(panel, places, false_alarms=false_alarms, fewest_stations=2)

    def csv(self):
        lines = ["station,time,east,north,up"]
        for frame in self.frames():
            rows = zip(format_instants(frame.time), frame.values.tolist(), strict=True)
            lines += [f"{frame.station},{time},{east:.5f},{north:.5f},{up:.5f}" for time, (east, north, up) in rows]
        return "\n".join(lines)

    def station_table(self):
        rows = (f"S{number:03},{lon},{lat}" for number, (lon, lat) in enumerate(self.places))
        return "\n".join(["station,longitude,latitude", *rows])
