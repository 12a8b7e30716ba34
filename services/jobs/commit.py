"""Stores what filters' outcomes ask for. Processes and chains both commit through here."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

from schemas.encoding import to_json
from services.core.errors import NotFound
from services.core.events import FoundEvents
from services.core.model import Model
from services.filters.base.context import Notes
from services.filters.base.outcome import SeriesToSave, Writes
from services.store import jobs, networks
from services.store.database import Transaction
from services.store.quakes import correlations
from services.store.results import late_causes, models
from services.store.results.events import Merged

_JSON_DELIVERY = {"format": "json", "response": "raw", "transmission": "value"}


class Author(Protocol):
    """The process or the step of a chain that wants something stored. They differ in what they may overwrite."""

    @property
    def owner(self) -> str:
        """The name under which its events and correlations are stored."""

    @property
    def caller(self) -> str | None:
        """The token or the chain that its models and its jobs belong to."""

    @property
    def makes_networks(self) -> bool:
        """Whether a network that its events name is made if it is not there."""

    def save_series(self, transaction: Transaction, series: SeriesToSave, notes: Notes) -> Counter[str]:
        """Store series, and count what became of their epochs."""

    def save_events(self, transaction: Transaction, events: FoundEvents, notes: Notes) -> list[Merged]:
        """Store events, and tell what became of each, as far as anyone is there to be told."""


@dataclass(eq=False)
class PendingWrites:
    """The writes of one outcome. The commit fills in what became of them."""

    writes: Writes
    author: Author
    epochs: Counter[str] = field(default_factory=Counter)
    events: list[Merged] = field(default_factory=list)
    models: list[Model] = field(default_factory=list)


def commit(transaction: Transaction, pending: Sequence[PendingWrites], notes: Notes) -> None:
    """Store all of these writes. What could not be stored is added to the notes.

    Each kind is written for all before the next kind, so that every commit takes its locks in the same order.
    """
    for entry in pending:
        if entry.writes.series:
            entry.epochs = entry.author.save_series(transaction, entry.writes.series, notes)

    _lock_networks_of_events(transaction, pending)
    for entry in pending:
        if entry.writes.events:
            entry.events = entry.author.save_events(transaction, entry.writes.events, notes)
            detections = [event for event in entry.writes.events.events if event.kind == "earthquake"]
            late_causes.explain_again(transaction, [event.time for event in detections])

    for entry in pending:
        correlations.save(transaction, entry.writes.correlations, entry.author.owner)

    _lock_networks_of_models(transaction, pending)
    for entry in pending:
        if entry.writes.models:
            entry.models = models.save(transaction, entry.writes.models, entry.author.caller, is_of_job=True)
        for model_id in entry.writes.activations:
            with suppress(NotFound):  # it was deleted meanwhile
                models.set_active(transaction, model_id, True)
        for job in entry.writes.jobs:
            inputs = to_json(job.inputs)
            jobs.submit(transaction, job.process, inputs, _JSON_DELIVERY, owner=entry.author.caller, job_id=job.id)


def _lock_networks_of_events(transaction: Transaction, pending: Sequence[PendingWrites]) -> None:
    names: set[str] = set()
    for entry in pending:
        if entry.writes.events and entry.author.makes_networks:
            names.update(event.network for event in entry.writes.events.events)
    for name in sorted(names):
        networks.ensure(transaction, name)


def _lock_networks_of_models(transaction: Transaction, pending: Sequence[PendingWrites]) -> None:
    names: set[str] = set()
    for entry in pending:
        names.update(model.network for model in entry.writes.models if model.network)
    for name in sorted(names):
        networks.get(transaction, name, lock=True)
