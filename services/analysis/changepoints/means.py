"""The means of runs of rows, in values that may have gaps."""

import numpy as np

from services.core.arrays import Floats, Integers


def means_of_runs(values: Floats, starts: Integers) -> Floats:
    """Return the mean of the rows from each start up to the next, with NaN where they have no value."""
    counts = np.add.reduceat(~np.isnan(values), starts, dtype=float)
    means: Floats = np.add.reduceat(np.nan_to_num(values), starts) / np.where(counts > 0, counts, np.nan)
    return means
