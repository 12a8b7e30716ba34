"""Daily positions from the archive of the Nevada Geodetic Laboratory (Blewitt et al. 2018)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from services.domain import Box
from services.downloads import Downloads
from services.errors import GroundstateError, InvalidInput
from services.formats.catalogs.stations import HOLDINGS
from services.formats.contract import ReadOptions
from services.formats.source import Source
from services.ingest.importer import Importer
from services.reports import Report

GLOBAL_FRAME = "IGS20"

_HOLDINGS, _STEPS = "NGLStationPages/DataHoldings.txt", "NGLStationPages/steps.txt"
_CODE = re.compile(r"[A-Z0-9_]{2,9}")


def checked_code(text: str) -> str:
    if not _CODE.fullmatch(text.upper()):
        raise InvalidInput(f"{text!r} is no code of a station or a frame; those are letters and digits, as P570")
    return text.upper()


@dataclass(frozen=True)
class Archive:
    downloads: Downloads

    def codes_in(self, box: Box, limit: int) -> list[str]:
        with (holdings := self.downloads.get(_HOLDINGS)).open("rb") as stream:
            batches = HOLDINGS.read(Source(holdings.name, stream), ReadOptions())
            listed = (station for batch in batches for station in batch.stations)
            codes = [station.code for station in listed if box.holds(station) and _CODE.fullmatch(station.code)]
        if not codes:
            raise InvalidInput("the archive has no station in this box")
        if len(codes) > limit:
            raise InvalidInput(f"the box holds {len(codes):,} stations; make it smaller, or raise the limit")
        return codes

    def import_station(self, importer: Importer, code: str, frame: str) -> Iterator[Report]:
        name = code if frame == GLOBAL_FRAME else f"{code}.{frame}"
        return self._import(importer, f"gps_timeseries/{GLOBAL_FRAME}/tenv3/{frame}/{name}.tenv3", "tenv3", frame)

    def import_steps(self, importer: Importer) -> Iterator[Report]:
        return self._import(importer, _STEPS, "ngl-steps", None)

    def _import(self, importer: Importer, path: str, format_name: str, frame: str | None) -> Iterator[Report]:
        try:
            file = self.downloads.get(path)
        except GroundstateError as error:
            yield Report(path, status="failed", error=error)
            return
        with file.open("rb") as stream:
            yield from importer.read(Source(file.name, stream), ReadOptions(format_name, reference_frame=frame))
