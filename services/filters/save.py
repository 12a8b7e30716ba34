"""Store a series as a network."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import marshmallow as ma

from schemas.base import Choice, Text, about
from schemas.inputs import Inputs, Result, SeriesInput
from schemas.networks import EPOCH_FATES
from services.domain import Station, check_network_id
from services.errors import InvalidInput
from services.filters.context import Context
from services.filters.contract import EXAMPLE_SERIES, Filter, Outcome, Saving, settings_of
from services.filters.sources import SeriesSource
from services.store.merging import OnConflict


class SaveInputs(Inputs):
    series = SeriesInput()
    network = Text(required=True, metadata=about("Where to store it. Created if it is new."))
    on_conflict = Choice(
        *get_args(OnConflict),
        metadata=about("When an epoch is stored with other values: replace, or error in a network that was imported."),
    )

    @ma.validates("network")
    def _is_an_id(self, network: str, **_: Any) -> None:
        try:
            check_network_id(network)
        except InvalidInput as error:
            raise ma.ValidationError(error.detail.removeprefix("network: ")) from None


SaveResult = Result.from_dict(
    {
        "network": ma.fields.String(required=True),
        "stations": ma.fields.List(ma.fields.Dict(), required=True),
        "epochs": ma.fields.Integer(required=True),
        **{fate: ma.fields.Integer(required=True, metadata=about(meaning)) for fate, meaning in EPOCH_FATES.items()},
    },
    name="SaveResult",
)


def _described(source: SeriesSource, code: str) -> Station:
    station = source.described(code)
    return replace(station, gains={}, placed_by="data" if station.placed_by == "list" else station.placed_by)


def _run(inputs: Mapping[str, Any], context: Context) -> Outcome:
    source = inputs["series"]
    if inputs["network"] == source.provenance.network:
        raise InvalidInput("network: this is where the series came from, and it would be overwritten; name another")
    series = context.whole(source)
    described = [_described(source, one.station) for one in series]
    saving = Saving(inputs["network"], inputs.get("on_conflict"), series, described, source.provenance)
    stations = [{"station": one.station, "epochs": len(one)} for one in series]
    return Outcome(
        settings_of(inputs), series=series, saving=saving, parts={"network": saving.network, "stations": stations}
    )


SAVE = Filter(
    id="save",
    title="Store series as a network",
    description="Stores a derived or inline series, with its stations' coordinates. Needs the role `write`.",
    inputs=SaveInputs,
    result=SaveResult,
    gives="series",
    run=_run,
    example={"series": {"process": "/processes/detrend", "inputs": {"series": EXAMPLE_SERIES}}, "network": "detrended"},
    role="write",
    keeps_values=True,
)
