"""A result as features for a map or a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Arrows:
    """The properties `<name>_east` and `<name>_north` are a vector."""

    name: str
    unit: str


@dataclass(frozen=True)
class Layer:
    title: str
    features: Sequence[Mapping[str, Any]]  # GeoJSON, each with an id
    columns: Sequence[str] = ()  # the first properties
    arrows: Arrows | None = None
    classed_by: str | None = None  # a property
    colours: Mapping[str, str] = field(default_factory=dict)  # #rrggbb, by its value
