"""Every filter."""

from services.errors import InvalidInput, NoSuchProcess
from services.filters.contract import Filter
from services.filters.despike import DESPIKE
from services.filters.detrend import DETREND
from services.filters.encode import ENCODE_ASCII, ENCODE_GML
from services.filters.evaluate import EVALUATE
from services.filters.plot import PLOT
from services.filters.save import SAVE
from services.filters.segment import SEGMENT
from services.filters.select import SELECT
from services.filters.train import TRAIN

FILTERS: dict[str, Filter] = {
    entry.id: entry
    for entry in (SEGMENT, TRAIN, EVALUATE, DETREND, DESPIKE, SELECT, SAVE, PLOT, ENCODE_GML, ENCODE_ASCII)
}


def find(filter_id: str) -> Filter:
    if filter_id not in FILTERS:
        raise NoSuchProcess(f"there is no process {filter_id!r}; the processes are {', '.join(FILTERS)}")
    return FILTERS[filter_id]


def choose_format(process: Filter, wanted: str | None) -> str:
    if wanted is not None and wanted not in process.formats:
        raise InvalidInput(f"f: {process.id} gives {', '.join(process.formats)}, not {wanted}")
    return wanted or process.formats[0]
