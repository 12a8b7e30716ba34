"""The filter `common-mode`: remove the noise that the stations share, and leave their events."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import marshmallow as ma
import numpy as np

from schemas.base import Text
from schemas.settings import Settings
from services.analysis.network.common_mode import motions_by_station, residuals_of
from services.analysis.network.panel import Panel
from services.analysis.robust.medians import robust_sigma
from services.analysis.robust.stacking import FEWEST_STATIONS, stack
from services.core.arrays import Floats, Integers
from services.core.errors import InvalidInput
from services.core.frame import Frame
from services.core.network import Channels, StationPlace
from services.core.records import Times
from services.filters.base.context import Context, Notes
from services.filters.base.contract import SERIES_FORMATS, Filter
from services.filters.base.layers import station_features
from services.filters.base.outcome import Outcome
from services.filters.base.sources import ByStation, SeriesSource
from services.filters.network.change_methods import USUAL_FALSE_ALARMS, scan_network
from services.formats.exchange.layers import Layer


@dataclass(frozen=True, kw_only=True)
class CommonModeSettings(Settings):
    """Which stations tell the common mode."""

    reference_stations: Annotated[
        Sequence[str] | None,
        ma.fields.List(Text()),
        "The stations that the common mode is taken from. By default all stations of the series are used.",
    ] = None


@dataclass(frozen=True)
class CommonSeries:
    """The series that was removed from every station."""

    channels: Sequence[str]
    time: Times
    values: Annotated[
        Floats,
        ma.fields.List(ma.fields.List(ma.fields.Float(allow_none=True))),
        "Null where fewer than three stations report; nothing is removed there.",
    ]
    reporting: Integers


@dataclass(frozen=True)
class StationScatter(StationPlace):
    """How much one station's noise has fallen."""

    channels: Channels
    scatter_before: Annotated[Floats, "A robust standard deviation about the station's trajectory."]
    scatter_after: Annotated[Floats, "The same, less the common mode."]


@dataclass(frozen=True)
class CommonModeResult:
    """What was removed, and to what effect."""

    common_mode: CommonSeries
    stations: Sequence[StationScatter]


def _residuals_by_station(series: SeriesSource, context: Context) -> dict[str, Frame]:
    """Return each station's series less its trajectory, which includes its part in the network's events."""
    # A station too short to take part is corrected all the same, so it must not be noted as skipped.
    quiet = replace(context, notes=Notes())
    reporter, findings = scan_network(series, quiet, false_alarm_rate=USUAL_FALSE_ALARMS, min_stations=2)
    motions = ByStation(motions_by_station(reporter.panel, findings), default=())
    return {frame.station: frame for frame in quiet.each_station(residuals_of, series, motions)}


def run(series: SeriesSource, settings: CommonModeSettings, context: Context) -> Outcome[CommonModeResult]:
    named = settings.reference_stations
    unknown = set(named or ()) - set(series.stations)
    if unknown:
        raise InvalidInput(f"reference_stations: the series has no station {min(unknown)!r}")
    frames = context.load(series)
    residuals = _residuals_by_station(series, context)
    in_panel = [
        residuals.get(frame.station) or replace(frame, values=np.full_like(frame.values, np.nan)) for frame in frames
    ]
    panel = Panel.of(in_panel, context.limits.epochs)
    is_reference = np.array([code in residuals and (named is None or code in named) for code in panel.stations])
    if is_reference.sum() < FEWEST_STATIONS:
        name = "series" if named is None else "reference_stations"
        raise InvalidInput(
            f"{name}: a common mode takes {FEWEST_STATIONS} stations with data, not {is_reference.sum()}"
        )
    common, reporting = stack(panel.values, is_reference)

    removed = np.nan_to_num(common)
    corrected = []
    scatters = []
    for frame, slots, before in zip(frames, panel.axis.slots, panel.values, strict=True):
        share = Frame.of_station("", frame.time, removed[slots], panel.channels).with_channels(frame.channels)
        corrected.append(replace(frame, values=frame.values - np.nan_to_num(share.values)))
        station = series.described(frame.station)
        place = station.code, station.longitude, station.latitude
        scatters.append(StationScatter(*place, panel.channels, robust_sigma(before), robust_sigma(before - removed)))

    used_slots = np.unique(np.concatenate(panel.axis.slots))
    reporting = reporting[used_slots]
    for channel, epochs in zip(panel.channels, (reporting < FEWEST_STATIONS).sum(axis=0), strict=True):
        if epochs:
            context.warn(
                f"{channel}: nothing was removed at {epochs} epochs, when fewer than {FEWEST_STATIONS} stations "
                "can tell"
            )
    common_series = CommonSeries(panel.channels, panel.axis.time[used_slots], common[used_slots], reporting.max(axis=1))
    # In every other format the result is the series.
    layer = (
        Layer("Scatter before and after the common mode", station_features(scatters))
        if context.format == "kml"
        else None
    )
    return Outcome(series=corrected, result=CommonModeResult(common_series, scatters), layer=layer)


COMMON_MODE = Filter(
    id="common-mode",
    title="Remove the common mode",
    description="Subtracts the noise that the stations share. Their trends, seasons and events stay.",
    example={"series": {"network": "demo", "datetime": "2023-05-01/2023-10-31"}},
    settings=CommonModeSettings,
    run=run,
    result=CommonModeResult,
    gives="series",
    formats=(*SERIES_FORMATS, "kml"),
)
