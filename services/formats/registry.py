"""Every format that can be imported, and how one is chosen."""

from services.errors import InvalidInput
from services.formats.catalogs import channels, earthquakes, stations, steps
from services.formats.contract import Format, ReadOptions, UnknownFormat
from services.formats.daily import components, jpl, ngl, pbo, sopac, spotgins
from services.formats.exchange import csv, gml_reader
from services.formats.highrate import messages, miniseed, nmea, pride, rtklib, ryo, sac, snivel, tank
from services.formats.source import Source
from services.formats.tables import plain

# The first that recognises a file reads it, so the general ones come last.
FORMATS: dict[str, Format] = {
    entry.name: entry
    for entry in (
        *(miniseed.MINISEED, sac.SAC, tank.TANK, ryo.RYO),
        *(gml_reader.OBSERVATIONS, csv.OWN_CSV, earthquakes.COMCAT, messages.MESSAGES, stations.GEOJSON),
        *(pbo.POS, pbo.CSV, ngl.TENV3, ngl.TENV, sopac.NEU, sopac.XYZ, jpl.SERIES, spotgins.ENU),
        *(components.HECTOR, components.LAT_LON_RAD),
        *(rtklib.POS, pride.KIN, nmea.NMEA, snivel.VELOCITIES),
        *(stations.HOLDINGS, stations.VELOCITY_FIELD, channels.CHANNELS, steps.STEPS, earthquakes.TABLE),
        *(stations.TABLE, plain.TABLE),
    )
}


def detect(source: Source, options: ReadOptions) -> Format:
    """A file's format, told by its content unless the options name it. `stations` stands for any list of them."""
    if options.format == stations.TABLE.name:
        lists = (entry for entry in FORMATS.values() if entry.holds == "stations")
        return next((entry for entry in lists if entry.recognises(source, options)), stations.TABLE)
    if options.format is not None:
        if options.format not in FORMATS:
            raise InvalidInput(f"format: {options.format!r} is not one of {', '.join(FORMATS)}")
        return FORMATS[options.format]
    if not source.magic.strip():
        raise UnknownFormat(f"{source.name} is empty")
    for candidate in FORMATS.values():
        if candidate.recognises(source, options):
            return candidate
    raise UnknownFormat(
        f"{source.name} is in no known format; a plain table needs a header such as station,time,east,north,up, "
        "or `columns`"
    )
