"""`fetch`."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from app.cli.console import progress_bar, say
from app.cli.tally import Tally
from app.settings import Settings
from services.errors import GroundstateError, InvalidInput

if TYPE_CHECKING:
    from services.domain import Box
    from services.downloads import Downloads
    from services.ingest.importer import Importer
    from services.reports import Report

_HOLDINGS, _STEPS = "NGLStationPages/DataHoldings.txt", "NGLStationPages/steps.txt"
_GLOBAL_FRAME = "IGS20"


@click.command()
@click.argument("codes", nargs=-1, metavar="[CODE]...")
@click.option("--network", required=True, help="Created if it is new.")
@click.option("--bbox", help="West,south,east,north: every station in it.")
@click.option("--frame", default=_GLOBAL_FRAME, show_default=True, help="Or a plate that is held fixed, such as NA.")
@click.option("--steps", is_flag=True, help="Also import the log of equipment changes and earthquakes.")
@click.option(
    "--limit", type=click.IntRange(1), default=500, show_default=True, help="Refuse a box with more stations."
)
@click.option("--url", help="The archive's address, in place of GROUNDSTATE_NGL_URL.")
def fetch(
    codes: tuple[str, ...], network: str, bbox: str | None, frame: str, steps: bool, limit: int, url: str | None
) -> int:
    """Download and import daily positions from the Nevada Geodetic Laboratory (Blewitt et al. 2018).

    Run it again for the latest days: only files that have changed are downloaded.
    """
    from schemas.base import load
    from schemas.series import SelectionSchema
    from services.downloads import Downloads
    from services.ingest.importer import Importer
    from services.ingest.writing import Destination

    wanted, frame = [code.upper() for text in codes for code in text.split(",")], frame.upper()
    box = load(SelectionSchema(), {"network": network, "bbox": bbox}).bbox if bbox else None
    if not wanted and not box:
        raise InvalidInput("give station codes, or --bbox")
    for name in (*wanted, frame):
        if not _is_a_code(name):
            raise InvalidInput(f"{name!r} is no code of a station or a frame; those are letters and digits, as P570")

    settings, tally = Settings.from_environment(), Tally()
    most, cache = settings.max_upload_mb << 20, settings.home.expanduser() / "cache" / "ngl"
    importer = Importer(settings.open_database(), Destination(network, publish=False), most_unpacked=most)
    downloads = Downloads(url or settings.ngl_url, cache, most_bytes=most, warn=lambda text: say(f"warning: {text}"))
    with downloads, importer, progress_bar("fetching") as advance:
        wanted = list(dict.fromkeys(wanted + (_in_box(downloads.get(_HOLDINGS), box, limit) if box else [])))
        for done, code in enumerate(wanted, 1):
            name = code if frame == _GLOBAL_FRAME else f"{code}.{frame}"
            path = f"gps_timeseries/{_GLOBAL_FRAME}/tenv3/{frame}/{name}.tenv3"
            tally.tell(_import(downloads, importer, path, "tenv3", frame))
            advance(done / len(wanted), "")
        if steps:
            tally.tell(_import(downloads, importer, _STEPS, "ngl-steps", None))
        tally.tell(importer.finish())
    return tally.conclude(network)


def _is_a_code(text: str) -> bool:
    return bool(re.fullmatch(r"[A-Z0-9_]{2,9}", text))


def _in_box(holdings: Path, box: "Box", limit: int) -> list[str]:
    from services.formats.catalogs.stations import HOLDINGS
    from services.formats.contract import ReadOptions
    from services.formats.source import Source

    with holdings.open("rb") as stream:
        batches = HOLDINGS.read(Source(holdings.name, stream), ReadOptions())
        codes = [one.code for batch in batches for one in batch.stations if box.holds(one) and _is_a_code(one.code)]
    if not codes:
        raise InvalidInput("the archive has no station in this box")
    if len(codes) > limit:
        raise InvalidInput(f"the box holds {len(codes):,} stations; make it smaller, or raise --limit")
    return codes


def _import(
    downloads: "Downloads", importer: "Importer", path: str, format_name: str, frame: str | None
) -> Iterator["Report"]:
    from services.formats.contract import ReadOptions
    from services.formats.source import Source
    from services.reports import Report

    try:
        file = downloads.get(path)
    except GroundstateError as error:
        yield Report(path, status="failed", error=error)
        return
    with file.open("rb") as stream:
        yield from importer.read(Source(file.name, stream), ReadOptions(format_name, reference_frame=frame))
