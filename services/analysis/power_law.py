"""Power-law noise, as GNSS positions have it: white at memory 0, flicker at 0.5, a random walk at 1.

The fractional difference (1 - B)^memory (Hosking 1981) turns such noise white, and has determinant one. Epochs are
taken as consecutive; gaps are not modelled.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from services.domain import Floats

MEMORIES = (0.0, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0)


def difference_weights(memory: float, length: int) -> Floats:
    lags = np.arange(1, length)
    return np.concatenate([[1.0], np.cumprod((lags - 1 - memory) / lags)])


@lru_cache(maxsize=32)
def _response(memory: float, size: int) -> NDArray[np.complex128]:
    return fft.rfft(difference_weights(memory, size // 2), size)


class Whitener:
    """Fractional differences of rows (..., T), for any memory, from one transform."""

    def __init__(self, rows: Floats) -> None:
        self._rows = rows
        self._size = 2 * fft.next_fast_len(rows.shape[-1], real=True)
        self._spectrum = fft.rfft(rows, self._size)

    def whiten(self, memory: float) -> Floats:
        return self._rows if memory == 0 else self._filter(_response(memory, self._size))

    def correlate_with_steps(self, memory: float) -> Floats:
        """[..., k]: the dot product of each row with a whitened unit step that starts at epoch k."""
        return self._filter(_response(memory - 1, self._size).conj())

    def _filter(self, response: NDArray[np.complex128]) -> Floats:
        filtered: Floats = fft.irfft(self._spectrum * response, self._size)[..., : self._rows.shape[-1]]
        return filtered


def likeliest_memory(residuals: Floats) -> float:
    """The memory that best explains residuals (D, T)."""
    whitener = Whitener(residuals)
    best, lowest = 0.0, np.inf
    for memory in MEMORIES:
        misfit = np.log(np.square(whitener.whiten(memory)).mean(axis=1) + 1e-300).sum()
        if misfit >= lowest:
            break
        best, lowest = memory, misfit
    return best
