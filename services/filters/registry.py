"""Every filter."""

from services.errors import InvalidInput, NoSuchProcess
from services.filters.cluster import CLUSTER
from services.filters.common_mode import COMMON_MODE
from services.filters.contract import Filter
from services.filters.correlate import CORRELATE
from services.filters.decode_ryo import DECODE_RYO
from services.filters.denoise import DENOISE
from services.filters.despike import DESPIKE
from services.filters.detect_earthquakes import DETECT_EARTHQUAKES
from services.filters.detrend import DETREND
from services.filters.encode import ENCODE_ASCII, ENCODE_GML
from services.filters.evaluate import EVALUATE
from services.filters.field import FIELD
from services.filters.magnitude import MAGNITUDE
from services.filters.network_changes import NETWORK_CHANGES
from services.filters.offsets import OFFSETS
from services.filters.plot import PLOT
from services.filters.resample import RESAMPLE
from services.filters.save import SAVE
from services.filters.search import SEARCH
from services.filters.segment import SEGMENT
from services.filters.select import SELECT
from services.filters.status import STATUS
from services.filters.train import TRAIN
from services.filters.trajectory import TRAJECTORY
from services.filters.velocities import VELOCITIES
from services.filters.window_range import WINDOW_RANGE

_ANALYSES = (SEGMENT, TRAIN, EVALUATE, NETWORK_CHANGES, SEARCH, TRAJECTORY, VELOCITIES, OFFSETS, STATUS)
_OF_SERIES = (DETREND, DESPIKE, COMMON_MODE, SELECT, SAVE, PLOT, ENCODE_GML, ENCODE_ASCII, DECODE_RYO)
_FIELDS = (RESAMPLE, WINDOW_RANGE, FIELD, CLUSTER)
_EARTHQUAKES = (DETECT_EARTHQUAKES, MAGNITUDE, CORRELATE, DENOISE)

FILTERS: dict[str, Filter] = {entry.id: entry for entry in (*_ANALYSES, *_EARTHQUAKES, *_FIELDS, *_OF_SERIES)}


def find(filter_id: str) -> Filter:
    if filter_id not in FILTERS:
        raise NoSuchProcess(f"there is no process {filter_id!r}; the processes are {', '.join(FILTERS)}")
    return FILTERS[filter_id]


def choose_format(process: Filter, wanted: str | None) -> str:
    if wanted is not None and wanted not in process.formats:
        raise InvalidInput(f"f: {process.id} gives {', '.join(process.formats)}, not {wanted}")
    return wanted or process.formats[0]
