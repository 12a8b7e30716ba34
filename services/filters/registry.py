"""Every filter."""

from services.errors import NoSuchProcess
from services.filters.contract import Filter
from services.filters.despike import DESPIKE
from services.filters.detrend import DETREND
from services.filters.evaluate import EVALUATE
from services.filters.segment import SEGMENT
from services.filters.train import TRAIN

FILTERS: dict[str, Filter] = {entry.id: entry for entry in (SEGMENT, TRAIN, EVALUATE, DETREND, DESPIKE)}


def find(filter_id: str) -> Filter:
    if filter_id not in FILTERS:
        raise NoSuchProcess(f"there is no process {filter_id!r}; the processes are {', '.join(FILTERS)}")
    return FILTERS[filter_id]
