"""The page of routes."""

from collections.abc import Iterator, Sequence

from services.filters.registry import FILTERS
from tools.reference.flows import CREATIONS
from tools.reference.markdown import Field, field, fields_of, paragraph, table, without_repeats
from tools.reference.operations import Operation

_INTRODUCTION = """Each route with its [role](../deployment.md#access) and its parameters. The
[conventions](../conventions.md) hold for all. A list in a query has commas between its items. A running server has the
answers' fields too, at `/docs`."""


def blocks(operations: Sequence[Operation]) -> Iterator[str]:
    yield from ("# Routes", paragraph(_INTRODUCTION))
    on_the_page_of_filters = {f"/processes/{name}/execution" for name in FILTERS}
    shown = [one for one in operations if one.path not in on_the_page_of_filters]
    for topic in dict.fromkeys(one.topic for one in shown):
        own = [one for one in shown if one.topic == topic]
        yield f"## {topic}"
        yield table(("Route", "Role", ""), ((f"`{one}`", one.role, _purpose(one)) for one in own))
        above: dict[str, Field] = {}
        for operation in own:
            yield from _details(operation, above)


def _purpose(operation: Operation) -> str:
    more = operation.declared.get("description", "").removeprefix(f"Needs the role `{operation.role}`.").strip()
    if str(operation) in CREATIONS:
        more += f" See its [fields](flows.md#{operation.path.strip('/')})."
    return f"{operation.declared['summary']}. {more}"


def _parameters(operation: Operation) -> Iterator[Field]:
    for one in operation.declared.get("parameters", ()):
        only_encoding = one["name"] == "f" and len(one["schema"]["enum"]) == 1
        if one["in"] != "path" and not only_encoding:
            description = "A header. " * (one["in"] == "header") + one.get("description", "")
            yield field(one["name"], one["schema"] | {"description": description}, required=one.get("required", False))


def _details(operation: Operation, above: dict[str, Field]) -> Iterator[str]:
    body = [] if str(operation) in CREATIONS else fields_of(operation.bodies.get("application/json", {}))
    parameters = list(_parameters(operation))
    if parameters or body:
        yield f"### `{operation}`"
    yield from without_repeats("Parameter", parameters, above)
    yield from without_repeats("Body field", body, above)
