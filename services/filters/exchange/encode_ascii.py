"""The filter `encode-ascii`: series as lines of text."""

from dataclasses import dataclass
from typing import Annotated

from schemas.base import Choice
from schemas.settings import Settings
from services.core.messages import Series
from services.filters.base.context import Context
from services.filters.base.contract import Filter
from services.filters.base.outcome import Outcome
from services.filters.base.sources import SeriesSource
from services.filters.base.stepper import SeriesStepper
from services.formats.exchange.csv import write_csv
from services.formats.exchange.listing import Listing

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " "}


@dataclass(frozen=True, kw_only=True)
class EncodeAsciiSettings(Settings):
    """What stands between the columns."""

    delimiter: Annotated[str, Choice(*_DELIMITERS), "What separates the columns."] = "comma"


def run(series: SeriesSource, settings: EncodeAsciiSettings, context: Context) -> Outcome[None]:
    listing = Listing.of(context.load(series), series.described, series.provenance.network)
    return Outcome(encoded=write_csv(listing, _DELIMITERS[settings.delimiter]))


class EncodeAsciiStepper(SeriesStepper[EncodeAsciiSettings]):
    """Gives each message as text. The series go with it, so that a step after it need not parse the text."""

    gives = "text"

    def step(self, message: Series) -> Outcome[None]:
        text = write_csv(Listing.of_frame(message.frame), _DELIMITERS[self.settings.delimiter])
        return Outcome(encoded=text, series=[message.frame])


ENCODE_ASCII = Filter(
    id="encode-ascii",
    title="Encode series as text",
    description="A header, then a line for each epoch: station, time, the channels and any sigmas.",
    example={"series": {"network": "demo", "stations": ["SIM1"], "datetime": "2023-07-25/2023-08-05"}},
    settings=EncodeAsciiSettings,
    run=run,
    stepper=EncodeAsciiStepper,
    formats=("text", "csv"),
    copies_series=True,
)
