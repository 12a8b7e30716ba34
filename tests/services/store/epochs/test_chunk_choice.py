"""Whichever chunks a write replaces, the series is what a plain dict of its epochs would hold."""

from itertools import pairwise

import numpy as np
import pytest
import sqlalchemy as sa

from services.core.frame import GNSS_CHANNELS, Frame
from services.core.times import DAY
from services.ingest.destination import Destination
from services.ingest.from_frames import write_frame
from services.store import stations
from services.store.epochs import chunk_rows
from services.store.schema.tables import chunks
from tests.support.marks import on_sqlite
from tests.support.series import START, stored


def random_days(random, known):
    """Choose days to write: after the end, over the end, or anywhere. Some of them may be left out."""
    last = max(known, default=0)
    first = random.choice([last + 1, last - random.integers(30), random.integers(min(known, default=0) - 20, last + 1)])
    days = first + np.arange(random.choice([1, 1, 3, 20, 90]))
    is_kept = random.random(len(days)) < random.choice([0.5, 1])
    is_kept[0] = True
    return days[is_kept].tolist()


@on_sqlite
@pytest.mark.parametrize("seed", range(2))
def test_any_writes_leave_the_epochs_that_were_written_last(database, monkeypatch, seed):
    monkeypatch.setattr(chunk_rows, "CHUNK_EPOCHS", 64)
    random = np.random.default_rng(seed)
    value_by_day = {}
    for _ in range(60):
        days = random_days(random, value_by_day)
        for day in days:
            if day not in value_by_day or random.random() < 0.1:
                value_by_day[day] = random.integers(100) / 1e4
        values = np.array([[value_by_day[day]] * 3 for day in days])
        frame = Frame.of_station("A", START + DAY * np.array(days), values, GNSS_CHANNELS)
        with database.write() as transaction:
            write_frame(transaction, frame, [], Destination("net", publish=False))
            extents = transaction.execute(sa.select(chunks.c.first_time, chunks.c.last_time)).all()
            assert stations.get(transaction, "net", "A").epochs == len(value_by_day)

        assert all(one.last_time < other.first_time for one, other in pairwise(sorted(extents)))
        series = stored(database, "A")
        stored_days = ((series.time - START) // DAY).tolist()
        assert list(zip(stored_days, series.values[:, 0].tolist(), strict=True)) == sorted(value_by_day.items())
