"""An index of a network's stations that each process keeps in memory.

Live data must not cost a row of the database for each station and epoch.
"""

import threading
from collections.abc import Mapping, Sequence

import cachetools
import numpy as np
import sqlalchemy as sa

from services.core.arrays import Flags, Integers
from services.core.latest_codes import LatestCodes
from services.core.network import Station
from services.store import stations
from services.store.database import Transaction
from services.store.schema import tables
from services.store.stations import StoredStation

UNKNOWN_STATION = -1


class StationIndex:
    """This answers questions about many stations of one network at once, as of one revision of the network.

    Stations are named by the indices that `indices_of` gives. Each array has one more item at its end, which answers
    for UNKNOWN_STATION.
    """

    def __init__(self, revision: int, stored: Mapping[str, StoredStation]) -> None:
        self.revision = revision
        self.described = {code: entry.station for code, entry in stored.items()}
        self._index_by_code = {code: index for index, code in enumerate(stored)}
        self._ids = np.array([*(entry.id for entry in stored.values()), 0], np.int64)
        self._intervals = np.array([*(entry.interval or 0 for entry in stored.values()), 0], np.int64)
        self._saved_by = np.array([*(entry.saved_by for entry in stored.values()), None], object)
        self._has_saved_stations = any(self._saved_by)
        self._channels = [*(entry.channels for entry in stored.values()), ()]
        self._has_channel: dict[str, Flags] = {}  # by channel, once it has been asked for
        self._redundant: dict[str, Station] = {}  # by code, the last description that changed nothing
        self._latest_codes = LatestCodes()

    def indices_of(self, codes: Sequence[str]) -> Integers:
        return self._latest_codes.numbers(codes, lambda code: self._index_by_code.get(code, UNKNOWN_STATION))

    def ids(self, indices: Integers) -> Integers:
        return self._ids[indices]

    def intervals(self, indices: Integers, default: int) -> Integers:
        """Return each station's interval, or `default` if it has none yet."""
        intervals = self._intervals[indices]
        return np.where(intervals > 0, intervals, default)

    def is_saved_by_another(self, writer: str | None, indices: Integers) -> Flags:
        """Tell which stations hold only what some other chain or process has saved."""
        if not self._has_saved_stations:
            return np.zeros(len(indices), bool)
        saved_by = self._saved_by[indices]
        return np.asarray(saved_by.astype(bool) & (saved_by != writer))

    def has_channel(self, channel: str, indices: Integers) -> Flags:
        if channel not in self._has_channel:
            self._has_channel[channel] = np.array([channel in channels for channels in self._channels])
        return self._has_channel[channel][indices]

    def would_change(self, description: Station) -> bool:
        """Tell whether storing this description of a station would change anything."""
        if self._redundant.get(description.code) == description:
            return False
        stored = self.described.get(description.code)
        if stored is None or stations.combined(stored, description) != stored:
            return True
        self._redundant[description.code] = description
        return False


_cache: cachetools.LRUCache[str, StationIndex] = cachetools.LRUCache(maxsize=64)  # by network
_cache_lock = threading.Lock()


def of(transaction: Transaction, network: str) -> StationIndex:
    """Return the current index of a network, which is empty if there is no such network."""
    # Revisions are random, so those of two databases never agree.
    revision = transaction.scalar(sa.select(tables.networks.c.revision).where(tables.networks.c.id == network)) or 0
    with _cache_lock:
        index = _cache.get(network)
    if index is None or index.revision != revision:
        index = StationIndex(revision, stations.find(transaction, network))
        with _cache_lock:
            _cache[network] = index
    return index
