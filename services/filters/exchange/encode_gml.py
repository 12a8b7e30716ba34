"""The filter `encode-gml`: series as GML observations."""

from schemas.settings import Settings
from services.core.messages import Series
from services.filters.base.context import Context
from services.filters.base.contract import Filter
from services.filters.base.outcome import Outcome
from services.filters.base.sources import SeriesSource
from services.filters.base.stepper import SeriesStepper
from services.formats.exchange.gml import write_gml
from services.formats.exchange.listing import Listing


def run(series: SeriesSource, settings: Settings, context: Context) -> Outcome[None]:
    # The runner encodes any series in the format that is asked for, and here that can only be GML.
    return Outcome(series=context.load(series))


class EncodeGmlStepper(SeriesStepper[Settings]):
    """Gives each message as a GML document."""

    gives = "gml"

    def step(self, message: Series) -> Outcome[None]:
        stations = self.context.describe(message.frame.stations, message.described)
        listing = Listing.of(list(message.frame.by_station()), stations.__getitem__, self.context.lineage.network)
        return Outcome(encoded=write_gml(listing))


ENCODE_GML = Filter(
    id="encode-gml",
    title="Encode series as GML",
    description="GML 3.2 with an O&M 2.0 observation for each epoch. It imports again to the same series.",
    example={"series": {"network": "demo", "stations": ["SIM1"], "datetime": "2023-07-25/2023-08-05"}},
    settings=Settings,
    run=run,
    stepper=EncodeGmlStepper,
    formats=("gml",),
    copies_series=True,
)
