"""What a request has made: stored in one transaction, and encoded as the client asked."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from schemas.encoding import as_plain_json, optional_time, to_json
from schemas.models import model_document
from schemas.networks import EPOCH_FATES
from schemas.series import series_document
from services.core.limits import Limits
from services.core.model import Model
from services.core.network import REAL, Nature
from services.core.provenance import ResultProvenance
from services.core.records import Document, document_of
from services.core.spool import ByteSpool, Piece, Spooled, StationEntry, check_result_size
from services.core.times import WHOLE
from services.filters.base.context import Notes
from services.filters.base.outcome import Outcome, Writes
from services.filters.base.sources import Provenance, SeriesSource
from services.formats.exchange import csv, kml
from services.formats.exchange.encodings import MEDIA_TYPES, PICTURE_ENCODINGS, SERIES_WRITERS
from services.formats.exchange.layers import Layer
from services.formats.exchange.listing import Listing
from services.formats.exchange.psvelo import write_psvelo
from services.formats.exchange.quakeml import write_quakeml
from services.formats.figures.canvas import Canvas
from services.jobs.commit import PendingWrites, commit
from services.jobs.encoded_results import EncodedResult, Section
from services.jobs.plan import ProcessCall
from services.jobs.saving import ProcessAuthor
from services.store.database import Transaction


class _WritesOfCall(NamedTuple):
    writes: Writes
    path: str
    provenance: Provenance


class Results:
    """Gathers the outcomes of a request's processes. The result is that of the outermost, which ends last."""

    def __init__(self, root: ProcessCall, limits: Limits) -> None:
        self._root = root
        self._limits = limits
        self.notes = Notes()
        self.new_models: list[Model] = []  # as the commit has stored them
        self.new_events: list[int] = []  # the ids of those that the commit has added to the store
        self._writes: list[_WritesOfCall] = []
        self._nested: list[Document] = []
        self.body = Section()  # the bytes of the result that the commit does not change
        self._head: Document = {}  # the first members of a JSON result; the commit may add warnings
        self._provenance: Document = {}
        self._encoding = "json"
        self._input_stations: Sequence[str] = ()
        self._spool = ByteSpool(limits.result_bytes)

    @property
    def nature(self) -> Nature:
        """Whether the series of the outermost process are simulated or replayed."""
        return self._writes[-1].provenance.nature

    @property
    def provenance(self) -> bytes:
        """How the result was made, as JSON."""
        return to_json(self._provenance)

    def add(self, call: ProcessCall, provenance: Provenance, outcome: Outcome[Any], notes: Notes) -> None:
        """Take note of a process that has run."""
        writes = outcome.writes
        needs_write_role = writes.series or writes.events or writes.correlations
        if needs_write_role and call.filter.role_for(call.settings) != "write":
            raise TypeError(f"{call.filter.id} stores data, so it needs a setting `save` that is true")
        self._writes.append(_WritesOfCall(writes, call.path, provenance))
        self.notes.warnings += notes.warnings
        settings = (outcome.settings or call.settings).document()
        if call is self._root:
            self.notes.skipped += notes.skipped
            self._head = {"settings": settings, "skipped": self.notes.skipped, "warnings": self.notes.warnings}
        else:
            self.notes.skipped += [
                replace(entry, reason=f"{call.filter.id}: {entry.reason}") for entry in notes.skipped
            ]
            self._nested.append({"path": call.path, "process": call.filter.id, "settings": settings})

    def encode(
        self,
        outcome: Outcome[Any],
        series: SeriesSource,
        encoding: str,
        provenance: ResultProvenance,
        input_stations: Sequence[str],
    ) -> None:
        """Encode the outermost process's outcome, as far as that can be done before the commit."""
        self._provenance = document_of(provenance)
        self._encoding = encoding
        self._input_stations = input_stations
        if encoding == "json":
            self.body.add_members(self._members(outcome, series))
        else:
            for piece in self._encoded(outcome, series, encoding):
                self.body.add(piece if isinstance(piece, Spooled) else self._spool.add(piece))
        check_result_size(self.body.size, self._limits.result_bytes)

    def commit(self, transaction: Transaction, token: str | None = None) -> EncodedResult:
        """Store all that the request has made, in the name of the token that sent it, and return its result."""
        pending = [PendingWrites(writes, ProcessAuthor(token, path, source)) for writes, path, source in self._writes]
        commit(transaction, pending, self.notes)
        self.new_models = [model for entry in pending for model in entry.models]
        self.new_events = [event.id for entry in pending for event in entry.events if event.fate == "added"]
        media_type = MEDIA_TYPES[self._encoding]
        if self._encoding != "json":
            return EncodedResult(media_type, Section(), self.body, Section(), None)
        head = Section([to_json(self._head).removesuffix(b"}")])
        tail = Section()
        tail.add_members(self._receipt(pending[-1]))
        tail.add(b"}")
        result = EncodedResult(media_type, head, self.body, tail, self._input_stations)
        check_result_size(result.size, self._limits.result_bytes)
        return result

    def remarks(self) -> list[str]:
        """Return the skipped stations and the warnings, if the result is not JSON and so has no place for them."""
        if self._encoding == "json":
            return []
        skipped = [f"skipped {entry.station}: {entry.reason}" for entry in self.notes.skipped]
        return [*skipped, *self.notes.warnings]

    def _members(self, outcome: Outcome[Any], series: SeriesSource) -> Document:
        """Return the members of a JSON result that lie between its head and the receipt of the commit."""
        members: Document = {"provenance": self._provenance}
        entries = outcome.encoded_series
        if outcome.series is not None and self._root.filter.stores != "series":
            entries = [
                StationEntry(frame.station, self._spool.add(to_json(series_document(frame))))
                for frame in outcome.series
            ]
        if entries is not None:
            members["source"] = _source_document(series.provenance)
            members["series"] = entries
        if self._nested:
            members["nested"] = self._nested
        if outcome.result is not None:
            members |= document_of(outcome.result)
        return members

    def _encoded(self, outcome: Outcome[Any], series: SeriesSource, encoding: str) -> Iterable[Piece]:
        if outcome.encoded is not None:
            return outcome.encoded
        if outcome.figure and encoding in PICTURE_ENCODINGS:
            return [outcome.figure(Canvas(encoding, description=self.provenance.decode()))]
        if outcome.layer:
            members = self._head | {"provenance": self._provenance} | dict(outcome.layer_members)
            return [_encode_layer(outcome.layer, encoding, members, series.provenance.nature)]
        listing = Listing.of(outcome.series or (), series.described, series.provenance.network)
        return SERIES_WRITERS[encoding](
            replace(listing, nature=series.provenance.nature, provenance=self.provenance.decode())
        )

    def _receipt(self, committed: PendingWrites) -> Document:
        """Return the members of the JSON that tell what became of the outermost process's writes."""
        declared = self._root.filter
        if declared.stores == "series":
            return {"epochs": committed.epochs.total()} | {fate: committed.epochs[fate] for fate in EPOCH_FATES}
        if declared.stores == "events":
            return {"saved": [{"id": str(event.id), "was": event.fate} for event in committed.events]}
        if declared.gives == "models":
            stored = {model.id: model for model in committed.models}
            return {"models": [model_document(stored[model.id]) for model in committed.writes.models]}
        return {}


def _source_document(provenance: Provenance) -> Document:
    """Describe a series, so that another job can take it up by its link."""
    document: Document = {
        "network": provenance.network,
        "derived_by": provenance.derived_by,
        "derived_with": provenance.derived_with,
        **asdict(provenance.nature),
    }
    if provenance.period != WHOLE:
        document["period"] = [optional_time(provenance.period.start), optional_time(provenance.period.end)]
    return document


def _encode_layer(layer: Layer, encoding: str, members: Mapping[str, Any], nature: Nature) -> bytes:
    features = as_plain_json(layer.features)
    if encoding == "geojson":
        return to_json({"type": "FeatureCollection", **members, "features": features})
    if encoding == "quakeml":
        if nature != REAL:
            for feature in features:
                feature["properties"]["exercise"] = True
        return write_quakeml(features)
    if encoding == "kml":
        return kml.write_kml(replace(layer, features=features))
    if encoding == "psvelo":
        return write_psvelo(layer, to_json(members["provenance"]).decode())
    return csv.write_features(features, layer.columns)
