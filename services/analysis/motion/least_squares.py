"""The design matrix of a trajectory, and the inverse of its normal equations."""

from collections.abc import Sequence

import numpy as np

from services.core.arrays import Floats, Integers
from services.core.terms import Term

_RIDGE = 1e-11


def term_columns(terms: Sequence[Term], time: Integers) -> Floats:
    """Return the columns (T, terms) of a design matrix."""
    return np.array([term.at(time) for term in terms]).reshape(len(terms), len(time)).T


def inverse_of(normal_matrix: Floats) -> Floats:
    """Invert normal equations. A term that the data say nothing of stays at zero, with a huge variance."""
    # A step after a channel's last value has a column of zeros. With a lower floor its variance would overflow.
    norms = np.sqrt(normal_matrix.diagonal()) + 1e-100
    scales = norms[:, None] * norms
    scaled = normal_matrix / scales
    scaled.flat[:: len(norms) + 1] += _RIDGE
    return np.asarray(np.linalg.inv(scaled) / scales)
