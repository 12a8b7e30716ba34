"""Works out what a detector's run adds to the record of what has been analysed in a network."""

from dataclasses import replace

from services.core.scans import Period, Scan
from services.core.times import Span
from services.filters.base.context import Context
from services.filters.base.sources import SeriesSource

_MOST_WARNINGS = 20


def begin_scan(process: str, series: SeriesSource, context: Context) -> Scan | None:
    """Describe a run that is about to begin. One that leaves stations out says nothing of the network, and has None."""
    network = series.provenance.network
    whole = context.records.series_of(network) if network else None
    if network is None or whole is None or not set(series.stations) >= set(whole.stations):
        return None
    holdings = context.records.holdings(network)
    span = series.provenance.period.within(Span(holdings.first_time, holdings.last_time))
    if span.start is None or span.end is None or span.start > span.end:
        return None
    return Scan(process=process, periods=[Period(span.start, span.end)], epochs=holdings.epochs)


def with_warnings(scan: Scan, context: Context) -> Scan:
    """Add what the finished run has warned of, and which stations it has skipped."""
    notes = context.notes
    warnings = [*notes.warnings, *(f"skipped {entry.station}: {entry.reason}" for entry in notes.skipped)]
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [f"and {len(warnings) - _MOST_WARNINGS:,} more"]
    return replace(scan, warnings=warnings)
