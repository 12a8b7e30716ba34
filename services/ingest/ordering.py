"""A station's rows as a file has them become a series: in order of time, each epoch once."""

import numpy as np

from services.domain import Frame, Integers
from services.formats.contract import Rows
from services.store.merging import OnConflict


def in_order(rows: Rows, on_conflict: OnConflict) -> tuple[Frame, Integers]:
    """Also the times that are there twice with different values."""
    if (np.diff(rows.time) < 0).any():
        rows = rows.keep(np.argsort(rows.time, kind="stable"))
    time, values, sigmas, clashes = rows.time, rows.values, rows.sigmas, rows.time[:0]
    firsts = np.flatnonzero(np.append(True, time[1:] != time[:-1]))
    if len(firsts) < len(time):
        clashes = time[firsts[(np.fmax.reduceat(values, firsts) > np.fmin.reduceat(values, firsts)).any(axis=1)]]
        # Channel by channel, `replace` takes the last row that has a value and `keep` the first.
        sign = 1 if on_conflict == "replace" else -1
        ranks = np.where(np.isnan(values), -len(time), sign * np.arange(len(time))[:, None])
        best = np.maximum.reduceat(ranks, firsts)
        chosen = np.where(best == -len(time), firsts[:, None], np.abs(best))
        time, values = time[firsts], np.take_along_axis(values, chosen, 0)
        sigmas = None if sigmas is None else np.take_along_axis(sigmas, chosen, 0)
    return Frame.of_station(rows.codes[0], time, values, rows.channels, sigmas), clashes
