"""The published search: label a series with the snippet's model, and count where the labels differ."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from services.analysis.hmm.decoding import decode
from services.analysis.hmm.fitting import FitSettings, fit_hmm
from services.analysis.search.hits import Ranking
from services.core.arrays import Flags, Floats, Integers
from services.core.model import Hmm

_WORD_BITS = 64
_NO_DATA = -1
_LEAST_COVER = 0.5  # the share of the snippet's epochs that a window must have


@dataclass(frozen=True, eq=False)
class StateSequence:
    """A snippet as the sequence of its states, under a model that was fitted to it."""

    hmm: Hmm
    states: Integers  # -1 where the snippet has no data
    lowest: Floats  # (D,): of the snippet's values
    highest: Floats

    @classmethod
    def of(cls, values: Floats, fit_settings: FitSettings) -> "StateSequence":
        hmm = fit_hmm(values, fit_settings).hmm
        return cls(hmm, _states_of(hmm, values), np.nanmin(values, axis=0), np.nanmax(values, axis=0))

    def share_in_range(self, values: Floats) -> float:
        """Return the share of the epochs (T, D) within the snippet's range. Its states say little of others."""
        is_outside = (values < self.lowest) | (values > self.highest)
        return 1 - float(is_outside.any(axis=1).mean())

    def rank(self, values: Floats) -> Ranking:
        """Give each window of values (T, D) the share of labels that differ. An epoch that it lacks differs."""
        states = _states_of(self.hmm, values)
        snippet_epochs = int((self.states != _NO_DATA).sum())
        # With every state taken for state 0, this counts the epochs that both have.
        shared_epochs = count_equal(np.minimum(self.states, 0), np.minimum(states, 0))
        differing_shares = 1 - count_equal(self.states, states) / snippet_epochs
        distances = np.where(shared_epochs >= _LEAST_COVER * snippet_epochs, differing_shares, np.inf)
        return Ranking(distances, np.zeros(len(distances)))


def _states_of(hmm: Hmm, values: Floats) -> Integers:
    return np.where(np.isnan(values).all(axis=1), _NO_DATA, decode(hmm, values, "posterior").states)


def count_equal(query: Integers, labels: Integers) -> Integers:
    """Count, for each window of `labels`, the epochs where it has the label of `query`. A negative one equals nothing.

    It compares 64 epochs at once: a word holds whether each of them is in one state.
    """
    counts = np.zeros(max(len(labels) - len(query) + 1, 0), np.int64)
    for state in np.unique(query[query >= 0]):
        words = _words_from_each_epoch(labels == state)
        query_words = _words_from_each_epoch(query == state)
        for offset in range(0, len(query), _WORD_BITS):
            if query_words[offset]:
                counts += np.bitwise_count(words[offset : offset + len(counts)] & query_words[offset])
    return counts


def _words_from_each_epoch(flags: Flags) -> NDArray[np.uint64]:
    """Return words in which bit b of word t is flag t + b."""
    words = flags.astype(np.uint64)
    for width in (1, 2, 4, 8, 16, 32):
        words[:-width] |= words[width:] << np.uint64(width)
    return words
