"""The page of sources, chains and sinks."""

from collections.abc import Iterable, Iterator, Sequence

from services.streams.sinks.registry import SINKS
from services.streams.sources.registry import SOURCES
from tools.reference.markdown import Field, Schema, field_table, fields_of, paragraph, without_repeats
from tools.reference.operations import Operation

CREATIONS = ("POST /sources", "POST /chains", "POST /sinks")

_INTRODUCTION = """The body that creates each. A source or a sink has a `type`, which is its heading here.
[Sources](../sources.md) and [live data](../live.md) tell how they behave, and a chain's steps are
[filters](filters.md)."""


def blocks(operations: Sequence[Operation]) -> Iterator[str]:
    sources, chain, sinks = (
        next(one for one in operations if str(one) == creation).bodies["application/json"] for creation in CREATIONS
    )
    yield from ("# Sources, chains and sinks", paragraph(_INTRODUCTION))
    yield from ("## Sources", *_types(SOURCES, sources))
    yield from ("## Chains", field_table("Field", fields_of(chain)))
    yield from ("## Sinks", *_types(SINKS, sinks))


def _types(names: Iterable[str], body: Schema) -> Iterator[str]:
    above: dict[str, Field] = {}
    for name, schema in zip(names, body["anyOf"], strict=True):
        yield f"### `{name}`"
        yield from without_repeats("Field", [one for one in fields_of(schema) if one.name != "type"], above)
