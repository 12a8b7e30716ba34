"""The filter `search`: find a signal again, by example."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np

from schemas.annotations import annotation_document
from schemas.base import Count, Number, Seconds, WordOr
from schemas.inputs import SeriesInput
from schemas.series import UNDATED_START
from schemas.settings import FILLED_IN, InvalidSetting, Settings
from services.analysis.hmm.fitting import PAPER_SETTINGS, FitSettings
from services.analysis.search.finder import Hits, SnippetSearch
from services.analysis.search.signal import Alignment, Signal
from services.core.errors import InvalidInput
from services.core.frame import Frame
from services.core.network import StationPlace
from services.core.records import Document, Time, document_of
from services.core.times import DAY, SECOND, Span
from services.filters.base.context import Context
from services.filters.base.contract import LAYER_FORMATS, Filter
from services.filters.base.layers import point_feature
from services.filters.base.outcome import Outcome
from services.filters.base.sources import SeriesSource
from services.filters.base.stored import Records
from services.filters.modes.train import check_fit_size
from services.formats.exchange.layers import Layer
from services.store.annotations import StoredAnnotation

_PRESETS: dict[str, dict[str, Any]] = {
    "default": {"method": "shape", "states": "auto", "ignore": "auto"},
    "paper": {"method": "sequence", "states": 5, "ignore": "none"},
}
_LEAST_SHARE_IN_RANGE = 0.25
_FIRST_COLUMNS = ("station", "start", "end", "distance")


@dataclass(frozen=True, kw_only=True)
class SearchSettings(Settings):
    """How the example is compared with the series, and how many matches are given."""

    limit: Annotated[int, Count(1, 10_000), "The most matches that are given."] = 10
    max_distance: Annotated[float, Number(0, 1), "Leave out the matches that have a larger distance."] = 1.0
    preset: Annotated[
        Literal["default", "paper"], "`paper` uses one model of five states, and compares the values as they are."
    ] = "default"
    method: Annotated[
        Literal["shape", "sequence"],
        FILLED_IN,
        "`shape` is the default. `sequence` is the paper's method, which labels each whole series once.",
    ]
    ignore: Annotated[
        Literal["auto", Alignment],
        FILLED_IN,
        "What a match may differ in. `trend` ignores level and trend, `level` ignores the level, and `none` "
        "ignores nothing. `auto` ignores both, unless the example is little more than a ramp.",
    ]
    states: Annotated[
        int | Literal["auto"],
        WordOr("auto", Count(2, 16)),
        FILLED_IN,
        "The number of states in the example's model. `auto` uses several models, of two to six states.",
    ]
    latest: Annotated[
        float | None, Seconds(), "Use only the query's newest epochs, such as a live station's last ten minutes."
    ] = None
    seed: Annotated[int, Count(0), "The seed of the random starts."] = 0

    @classmethod
    def fill_in(cls, given: dict[str, Any]) -> dict[str, Any]:
        if given.get("ignore", "none") != "none":
            given = {"method": "shape"} | given
        preset = "paper" if given.get("method") == "sequence" else given["preset"]
        return _PRESETS[preset] | given

    def check(self) -> None:
        if self.method == "sequence" and self.ignore != "none":
            raise InvalidSetting("ignore", "only the method `shape` can ignore level and trend")
        if self.method == "sequence" and self.states == "auto":
            raise InvalidSetting("states", "must be a number for the method `sequence`")


@dataclass(frozen=True)
class SearchedSignal:
    """The example, as it was looked for."""

    station: str
    start: Time
    end: Time
    channels: Annotated[Sequence[str], "Those that hold its signal."]
    ignored: Annotated[Alignment, "What was allowed to differ."]


@dataclass(frozen=True)
class SearchMatch(StationPlace):
    """A window of one station's series that is like the example."""

    network: str | None
    start: Time
    end: Time
    distance: Annotated[float, "From 0 to 1. It grows with the share of the window that is in another state."]
    annotations: Annotated[Sequence[Document], "Those that overlap it."] = ()


@dataclass(frozen=True)
class SearchResult:
    """The example and its matches."""

    query: SearchedSignal
    matches: Annotated[Sequence[SearchMatch], "The best first. None overlap."]


def _load_example(query: SeriesSource, settings: SearchSettings, context: Context) -> Frame:
    if len(query.stations) != 1:
        raise InvalidInput(f"it must be of one station, not {len(query.stations)}; set its `stations`")
    station = query.stations[0]
    if settings.latest:
        last = query.last_time(station)
        if last is not None:
            query = query.narrowed(datetime=Span(last - round(settings.latest * SECOND) + 1, last))
    context.check_fits(query)
    load_frame = query.loader(station)
    return load_frame()


def _prepare_search(
    query: SeriesSource, series: SeriesSource, settings: SearchSettings, context: Context
) -> SnippetSearch:
    is_paper = settings.method == "sequence"
    fit_settings = replace(
        PAPER_SETTINGS if is_paper else FitSettings(refine=False), states=settings.states, seed=settings.seed
    )
    example = _load_example(query, settings, context)
    check_fit_size(fit_settings, len(example), context.limits)
    is_undated = example.time[0] == UNDATED_START and example.interval == DAY and not query.provenance.network
    fit = partial(
        SnippetSearch,
        example,
        fit_settings,
        None if is_paper else settings.ignore,
        settings.limit,
        settings.max_distance,
        by_name=query.provenance.named_channels and series.provenance.named_channels,
        any_rate=is_undated,
    )
    return context.work.prepare(fit, series)


def _best_matches(hits_by_station: Sequence[Hits], series: SeriesSource, limit: int) -> list[SearchMatch]:
    owners = np.repeat(np.arange(len(hits_by_station)), [len(hits.starts) for hits in hits_by_station])
    starts = np.concatenate([hits.starts for hits in hits_by_station])
    ends = np.concatenate([hits.ends for hits in hits_by_station])
    distances = np.concatenate([hits.distances for hits in hits_by_station])
    misfits = np.concatenate([hits.misfits for hits in hits_by_station])
    matches = []
    for row in np.lexsort((misfits, distances))[:limit]:
        station = series.described(hits_by_station[owners[row]].station)
        match = SearchMatch(
            station.code,
            station.longitude,
            station.latitude,
            network=series.provenance.network,
            start=int(starts[row]),
            end=int(ends[row]),
            distance=round(min(float(distances[row]), 1), 6),
        )
        matches.append(match)
    return matches


def _with_annotations(matches: Sequence[SearchMatch], network: str | None, records: Records) -> list[SearchMatch]:
    by_station: dict[str, list[StoredAnnotation]] = {}
    for stored in records.annotations(network, list({match.station for match in matches})):
        by_station.setdefault(stored.annotation.station, []).append(stored)
    annotated = []
    for match in matches:
        overlapping = [
            {"id": str(stored.id)} | annotation_document(stored)
            for stored in by_station.get(match.station, ())
            if stored.annotation.start <= match.end and match.start <= stored.annotation.end
        ]
        annotated.append(replace(match, annotations=overlapping))
    return annotated


def _warn_of_example(signal: Signal, settings: SearchSettings, context: Context) -> None:
    if signal.is_faint:
        context.warn(
            "query: it has no shape above its noise; include quiet epochs on both sides of the signal, or for a "
            "change in the noise itself set `method` to `sequence`"
        )
    elif settings.ignore == "auto" and signal.ignores == "level":
        context.warn(
            "query: it is little but a ramp, so its trend was looked for; set `ignore` to `trend` to leave that out"
        )


def _warn_of_other_levels(hits_by_station: Sequence[Hits], context: Context) -> None:
    share = float(np.mean([hits.share_in_range for hits in hits_by_station]))
    if share < _LEAST_SHARE_IN_RANGE:
        context.warn(
            f"series: only {share:.0%} of the epochs lie within the query's range of values, and the method "
            "`sequence` finds a signal only at the query's own level; use the method `shape`"
        )


def run(series: SeriesSource, settings: SearchSettings, context: Context) -> Outcome[SearchResult]:
    query = context.inputs.query
    assert query is not None
    try:
        searcher = _prepare_search(query, series, settings, context)
    except InvalidInput as error:
        raise type(error)(f"query: {error.detail.removeprefix('series: ')}") from None
    if searcher.signal:
        _warn_of_example(searcher.signal, settings, context)

    hits_by_station = context.each_station_in_groups(searcher.find, series)
    _warn_of_other_levels(hits_by_station, context)
    matches = _best_matches(hits_by_station, series, settings.limit)
    matches = _with_annotations(matches, series.provenance.network, context.records)
    searched = SearchedSignal(
        station=query.stations[0],
        start=int(searcher.snippet.time[0]),
        end=int(searcher.snippet.time[-1]),
        channels=searcher.channels,
        ignored=searcher.signal.ignores if searcher.signal else "none",
    )
    features = [
        point_feature(rank, match.longitude, match.latitude, document_of(match))
        for rank, match in enumerate(matches, 1)
    ]
    return Outcome(result=SearchResult(searched, matches), layer=Layer("Matches", features, _FIRST_COLUMNS))


SEARCH = Filter(
    id="search",
    title="Search by example",
    description="Fits hidden Markov models to a snippet, and ranks every window by how it differs.",
    example={
        "query": {"network": "demo", "stations": ["SIM1"], "datetime": "2023-07-10/2023-08-20"},
        "series": {"network": "demo"},
        "limit": 5,
    },
    settings=SearchSettings,
    run=run,
    inputs={
        "query": SeriesInput("The example: a series of one station, stored or inline, of 5 to 100,000 epochs."),
        "series": SeriesInput("The series to search."),
    },
    result=SearchResult,
    formats=LAYER_FORMATS,
)
