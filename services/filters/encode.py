"""Series as GML, and as lines of text."""

from collections.abc import Mapping
from typing import Any

from schemas.base import Choice
from schemas.inputs import Inputs, SeriesInput
from services.filters.context import Context
from services.filters.contract import Filter, Outcome, settings_of
from services.formats.exchange.csv import write_csv
from services.formats.exchange.listing import Listing

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " "}
_EXAMPLE = {"series": {"network": "demo", "stations": ["SIM1"], "datetime": "2023-07-25/2023-08-05"}}


class EncodeGmlInputs(Inputs):
    series = SeriesInput()


class EncodeAsciiInputs(EncodeGmlInputs):
    delimiter = Choice(*_DELIMITERS, load_default="comma")


def _run_gml(inputs: Mapping[str, Any], context: Context) -> Outcome:
    return Outcome({}, series=context.whole(inputs["series"]))


def _run_ascii(inputs: Mapping[str, Any], context: Context) -> Outcome:
    source = inputs["series"]
    listing = Listing.of(context.whole(source), source.described, source.provenance.network)
    return Outcome(settings_of(inputs), content=write_csv(listing, _DELIMITERS[inputs["delimiter"]]))


ENCODE_GML = Filter(
    id="encode-gml",
    title="Encode series as GML",
    description="GML 3.2 with an O&M 2.0 observation for each epoch. It imports again to the same series.",
    inputs=EncodeGmlInputs,
    result=None,
    gives=None,
    run=_run_gml,
    example=_EXAMPLE,
    formats=("gml",),
)
ENCODE_ASCII = Filter(
    id="encode-ascii",
    title="Encode series as text",
    description="A header, then a line for each epoch: station, time, the channels and any sigmas.",
    inputs=EncodeAsciiInputs,
    result=None,
    gives=None,
    run=_run_ascii,
    example=_EXAMPLE,
    formats=("text", "csv"),
)
