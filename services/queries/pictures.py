"""Draws stored stations, coloured by state, with no job."""

from collections.abc import Mapping
from dataclasses import replace

from services.core.errors import InvalidInput
from services.core.model import Model
from services.filters.base.sources import Provenance
from services.filters.exchange.plot import chart_of
from services.filters.motion.station_facts import StationFacts
from services.formats.figures.canvas import Canvas
from services.formats.figures.state_chart import draw
from services.queries import unmasked
from services.queries.export import SelectedStations


def draw_stations(
    selected: SelectedStations, models: Mapping[str, Model | None], canvas: Canvas, *, colour: bool, insist: bool
) -> bytes | None:
    """Draw the stations that `models` names, or return None if none has a value to show.

    Unless we `insist` on a station's model, a new fit is used when it does not suit.
    """
    provenance = Provenance(selected.network.id)
    charts = []
    for code, model in models.items():
        (frame,) = unmasked.read(selected, [selected.stations[code]], selected.selection.datetime, sigmas=True)
        shown = [name for name in frame.filled_channels() if name in selected.channels]
        if not shown:
            continue
        facts = StationFacts(selected.stations[code].station, decisions=selected.decisions.get(code, ()))
        try:
            # The states come from all channels, whichever are shown.
            chart = chart_of(frame, provenance, model, colour=colour, insist=insist, evidence=facts.evidence(frame))
        except InvalidInput as error:
            raise InvalidInput(f"station {code}: {error}") from None
        kept = [name for name in chart.series.channels if name in shown]
        charts.append(replace(chart, series=chart.series.with_channels(kept or chart.series.channels)))
    return draw(charts, canvas) if charts else None
