"""Labelling one station's series under a model, and encoding the labels. `evaluate` and `segment` share this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, NamedTuple

import marshmallow as ma
import numpy as np
import polars as pl

from schemas.encoding import to_json
from schemas.records import record_schema
from schemas.segmentations import StationStates, station_states
from schemas.settings import Settings
from services.analysis.modes.evaluation import Segmentation
from services.core.frame import Frame
from services.core.labels import Decoder
from services.core.model import Model
from services.core.records import Document, document_of
from services.core.spool import ByteSpool, StationEntry
from services.core.times import DAY, format_instants
from services.filters.base.context import Context
from services.filters.base.outcome import Outcome
from services.filters.base.sources import Provenance
from services.filters.motion.station_facts import StationFacts
from services.formats.exchange.csv import write_rows
from services.store.results.derivations import differing


@dataclass(frozen=True, kw_only=True)
class DecodingSettings(Settings):
    """How states are read from a model."""

    decoder: Annotated[
        Decoder,
        "`posterior` gives each epoch's likeliest state, given all the data. `viterbi` gives the likeliest path. "
        "`filter` uses only the past.",
    ] = "posterior"
    probabilities: Annotated[bool, "Give each state's probability at each epoch."] = True


@dataclass(frozen=True)
class LabelsResult:
    """The states of every station."""

    segmentations: Annotated[Sequence[object], ma.fields.List(ma.fields.Nested(record_schema(StationStates)))]


@dataclass(frozen=True)
class EncodedLabels:
    """One station's labels. They are encoded in the station's own process, since that takes as long as labelling."""

    station: str
    content: bytes  # rows of CSV, or JSON objects with commas between them
    warnings: list[str]

    def put_in(self, spool: ByteSpool) -> "SpooledLabels":
        return SpooledLabels(StationEntry(self.station, spool.add(self.content)), self.warnings)


class SpooledLabels(NamedTuple):
    """One station's labels, while they wait for those of the other stations."""

    entry: StationEntry
    warnings: list[str]


def with_model_channels(frame: Frame, model: Model, provenance: Provenance) -> Frame:
    """Name the channels of inline rows that have no names. They are taken to be in the model's order."""
    if model.channels and not provenance.named_channels and len(model.channels) == len(frame.channels):
        return replace(frame, channels=model.channels)
    return frame


def encode_labels(
    segmentations: Sequence[Segmentation],
    model: Model,
    provenance: Provenance,
    facts: StationFacts,
    *,
    encoding: str,
    probabilities: bool,
) -> EncodedLabels:
    """Encode the segmentations of one station, which are several if it was evaluated in windows."""
    if encoding == "csv":
        content = b"".join(_csv_rows(segmentation) for segmentation in segmentations)
    else:
        explain = partial(facts.explained, model.interval or DAY)
        records = (station_states(part, model.id, explain, probabilities=probabilities) for part in segmentations)
        content = b",".join(to_json(_document(record)) for record in records)

    reasons = [reason for segmentation in segmentations for reason in segmentation.retrain_because]
    warnings = list(dict.fromkeys(reasons))
    other_settings = differing(model.derived_with, provenance.derived_with)
    if model.derived_by and model.derived_by != provenance.derived_by:
        warnings.append(f"the model was trained on the output of {', '.join(model.derived_by)}, and this series is not")
    elif other_settings:
        warnings.append(f"the model was trained on a series with another {', '.join(other_settings)}")
    station = segmentations[0].station
    return EncodedLabels(station, content, [f"{station}: {warning}" for warning in warnings])


def _document(record: StationStates) -> Document:
    """Return a segmentation as JSON has it. A change's times are spelt as in `time`, so that they can be looked up."""
    document = document_of(record)
    changes = [*record.changes, *(record.departures or ())]
    for change, entry in zip(changes, [*document["changes"], *document.get("departures", ())], strict=True):
        for name, time in (("time", change.time), ("previous_time", change.previous_time), ("end", change.end)):
            if time is not None:
                entry[name] = document["time"][np.searchsorted(record.time, time)]
    return document


def _csv_rows(segmentation: Segmentation) -> bytes:
    states = segmentation.states
    probability = segmentation.probabilities[np.arange(len(states)), states].round(12)
    table = pl.DataFrame({"time": format_instants(segmentation.time), "state": states, "p": probability})
    return write_rows(segmentation.station, table)


def labels_outcome(stations: Sequence[SpooledLabels], context: Context) -> Outcome[LabelsResult]:
    """Join the labels of all stations."""
    for station in stations:
        context.warn(*station.warnings)
    if context.format == "csv":
        return Outcome(encoded=[b"station,time,state,probability\n", *(station.entry.content for station in stations)])
    return Outcome(result=LabelsResult([station.entry for station in stations]))
