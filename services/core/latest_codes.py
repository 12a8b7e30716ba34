"""Looks up a live network's stations once, and not with each message."""

from collections.abc import Callable, Sequence

import numpy as np

from services.core.arrays import Integers


class LatestCodes:
    """This remembers the numbers of the station codes that it was last given.

    A live network sends the same codes again and again, and comparing them is much quicker than looking each up.
    """

    def __init__(self) -> None:
        # They are in one tuple, so that threads may share this.
        self._latest: tuple[tuple[str, ...], Integers] = ((), np.empty(0, np.int64))

    def numbers(self, codes: Sequence[str], number_of: Callable[[str], int]) -> Integers:
        """Return the number of each code. `number_of` must always give the same for the same code."""
        codes = tuple(codes)
        latest_codes, numbers = self._latest
        if codes != latest_codes:
            numbers = np.fromiter(map(number_of, codes), np.int64, len(codes))
        self._latest = (codes, numbers)  # the very same strings compare quickest
        return numbers.copy()
