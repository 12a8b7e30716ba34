"""A request, checked and parsed into a tree of steps."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from schemas.base import load
from schemas.inputs import Call, Reference
from schemas.series import Selection
from services.errors import InvalidInput, NotFound
from services.filters import registry
from services.filters.contract import Filter
from services.store import models, networks
from services.store.database import Transaction

MOST_DEPTH = 8


@dataclass(frozen=True)
class Step:
    filter: Filter
    inputs: Mapping[str, Any]  # nested processes are Steps
    path: str  # where in the request its inputs are

    def references(self) -> dict[str, Reference]:
        return {name: field for name, field in self.filter.inputs().fields.items() if isinstance(field, Reference)}

    def walk(self) -> Iterator["Step"]:
        """Every step, inner ones first."""
        for value in self.inputs.values():
            if isinstance(value, Step):
                yield from value.walk()
        yield self


def plan(process: str, given: Any, *, own_url: str | None = None) -> Step:
    """With `own_url`, a nested process given by URL must be on this server. A worker leaves that check to the API."""
    return _step(process, given, "inputs", 1, own_url)


def _step(process: str, given: Any, path: str, depth: int, own_url: str | None) -> Step:
    chosen = registry.find(process)
    inputs = load(chosen.inputs(), given, path)
    step = Step(chosen, inputs, path)
    for name, field in step.references().items():
        if isinstance(call := inputs[name], Call):
            inputs[name] = _nested(call, field, f"{path}.{name}", depth + 1, own_url)
    return step


def check_references(transaction: Transaction, root: Step) -> None:
    """Refuse now what a worker would refuse later: a network or a model that is not there."""
    for step in root.walk():
        for name in step.references():
            try:
                if isinstance(value := step.inputs[name], Selection):
                    networks.get(transaction, value.network)
                elif isinstance(value, str):
                    models.get(transaction, value)
            except NotFound as error:
                raise InvalidInput(f"{step.path}.{name}: {error}") from None


def _nested(call: Call, field: Reference, path: str, depth: int, own_url: str | None) -> Step:
    if depth > MOST_DEPTH:
        raise InvalidInput(f"{path}: processes can be nested {MOST_DEPTH} deep at most")
    if own_url and "://" in call.process and not call.process.startswith(own_url):
        raise InvalidInput(f"{path}.process: only this server's processes can be nested; write /processes/<id>")
    process = call.process.rpartition("processes/")[2]
    suitable = [entry.id for entry in registry.FILTERS.values() if entry.gives == field.kind]
    if process not in suitable:
        raise InvalidInput(f"{path}.process: {process!r} gives no {field.kind}; these do: {', '.join(suitable)}")
    return _step(process, call.inputs, f"{path}.inputs", depth, own_url)
