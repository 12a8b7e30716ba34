"""Turning a snippet into templates: its states under several models, apart from its level and trend.

Values here are in units of the snippet's noise.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from services.analysis.hmm.decoding import smooth
from services.analysis.hmm.fitting import FitSettings, fit_hmm
from services.analysis.search.hits import Ranking
from services.analysis.search.matching import Template, rank_windows, rises
from services.analysis.search.signal import POLYNOMIAL_TERMS, TOO_GAPPY, Alignment, Signal
from services.analysis.search.waveform import Waveform
from services.core.arrays import Floats, Integers
from services.core.errors import InvalidInput

_WAVEFORM_WEIGHT = 0.9  # the distance of a window that has the snippet's states and nothing of its waveform
_MISFIT_OF_COPY = 1e-3  # no more than rounding
_STATE_COUNTS = (2, 3, 4, 5, 6)  # of the models
_MOST_PROBES = 128
_MOST_FITTED_EPOCHS = 1000
_LEAST_SCATTER_SHARE = 1 / 12  # of a template's range; copies are not expected to agree better
_MOST_SCATTER_SHARE = 1 / 8  # and may not differ more
_MARGIN_SCATTERS = 2.0  # a value this near to the template always has its state
_OUTERMOST_SCATTERS = 6.0  # a value this far beyond the template's range has no state at all
_LEAST_EDGE_VARIANCE = 3.0  # of the rises, in that of their noise, from which they are compared too


class _Feature(NamedTuple):
    """Something about a snippet that gets a template."""

    axis: int
    lag: int  # zero for the values along the axis, and else their rise over so many epochs
    variance: float


@dataclass(frozen=True, eq=False)
class Shape:
    """A snippet as the default search sees it: its signal, a template for each feature of that, and its waveform."""

    length: int  # epochs
    signal: Signal
    templates: tuple[Template, ...]
    waveform: Waveform

    @classmethod
    def of(cls, values: Floats, ignore: Alignment | Literal["auto"], fit_settings: FitSettings) -> "Shape":
        """Take values (T, D) on a regular grid. If the fit's settings fix the states, there is just that model."""
        signal = Signal.of(values, ignore)
        terms = POLYNOMIAL_TERMS[signal.ignores]
        epochs = signal.block_means(values[:, signal.channels], 1)
        blocks = signal.block_means(values[:, signal.channels], signal.block)
        features = [_Feature(axis, 0, variance) for axis, variance in enumerate(signal.variances)]

        # Noise is mostly slow, so a sharp edge says more than its share of the values would suggest.
        lag = 2 * signal.block
        edges = rises(blocks[0], lag)
        edges = edges[~np.isnan(edges)]
        if terms and len(edges) > 5 * lag and edges.var() > _LEAST_EDGE_VARIANCE * 2 / signal.block:
            features.append(_Feature(0, lag, edges.var()))

        total_weight = sum(np.sqrt(feature.variance) for feature in features)
        templates = []
        for feature in features:
            weight = np.sqrt(feature.variance) / total_weight
            # In the rises the level is gone, and the trend has become a level.
            feature_terms = terms - 1 if feature.lag else terms
            templates.append(
                _template(epochs[feature.axis], blocks[feature.axis], feature, feature_terms, weight, fit_settings)
            )
        return cls(len(values), signal, tuple(templates), Waveform.of(values, signal))

    def rank(self, values: Floats) -> Ranking:
        """Rank every window of values (T, D) on a regular grid."""
        signal = self.signal
        compared = values if signal.channels.all() else values[:, signal.channels]
        blocks = signal.block_means(compared, signal.block)
        by_states = rank_windows(blocks, len(values) - self.length + 1, self.templates)
        unexplained = _WAVEFORM_WEIGHT * self.waveform.distances(values)
        # The ends of an exact copy have other neighbours than the snippet's, and may be bridged as outliers.
        unexplained[by_states.misfits < _MISFIT_OF_COPY] = 0
        # Each of the two can only move the distance towards one.
        return Ranking(unexplained + (1 - unexplained) * by_states.distances, by_states.misfits)


def _template(
    epochs: Floats, blocks: Floats, feature: _Feature, terms: int, weight: float, fit_settings: FitSettings
) -> Template:
    """Make a template from the snippet along one axis, given as single epochs and as block means."""
    block = len(epochs) - len(blocks) + 1
    epochs = rises(epochs, feature.lag)
    blocks = rises(blocks, feature.lag)
    probes = _probes(blocks, block)
    if len(probes) <= terms:
        raise InvalidInput(TOO_GAPPY)
    middles = probes + (block - 1) / 2
    polynomial = np.polyfit(middles, blocks[probes], terms - 1) if terms else np.zeros(1)
    expected = blocks[probes] - np.polyval(polynomial, middles)

    if len(epochs) <= _MOST_FITTED_EPOCHS:
        fitted = epochs - np.polyval(polynomial, np.arange(len(epochs)))
        rows_by_probe = [slice(start, start + block) for start in probes]
    else:
        # A long snippet is fitted at its probes alone, which hold every part of it.
        fitted = expected
        rows_by_probe = [slice(row, row + 1) for row in range(len(probes))]

    noise = np.sqrt((2 if feature.lag else 1) / block)
    span = float(np.ptp(expected))
    scatter = float(np.clip(noise, span * _LEAST_SCATTER_SHARE, span * _MOST_SCATTER_SHARE)) + 1e-6
    bounds = []
    for states in _state_counts(fit_settings, rows=int((~np.isnan(fitted)).sum())):
        hmm = fit_hmm(fitted[:, None], replace(fit_settings, states=states)).hmm
        probabilities = smooth(hmm, fitted[:, None]).probabilities
        probe_states = np.array([probabilities[rows].sum(axis=0).argmax() for rows in rows_by_probe])
        bounds.append(_state_bounds(hmm.means[probe_states, 0], expected, scatter))
    low, high = np.array(bounds).swapaxes(0, 1) - expected

    # Where the shape leaves its baseline counts most, or a flat line would be close to any short pulse.
    departures = np.abs(expected - np.median(expected))
    emphasis = 1 + 2 * departures / max(departures.mean(), 1e-30)
    return Template(feature.axis, feature.lag, terms, probes, expected, low, high, weight * emphasis / emphasis.sum())


def _state_counts(fit_settings: FitSettings, rows: int) -> list[int]:
    if fit_settings.states != "auto":
        return [fit_settings.states]
    return [states for states in _STATE_COUNTS if 3 * states <= max(rows, 6)]


def _probes(blocks: Floats, block: int) -> Integers:
    """Return the starts of blocks end to end. Of too many, half are evenly spread and half are where the signal is."""
    epochs = len(blocks) + block - 1
    probes = np.unique(_evenly_spread(len(blocks), count=-(-epochs // block)))
    probes = probes[~np.isnan(blocks[probes])]
    if len(probes) <= _MOST_PROBES:
        return probes
    departures = np.abs(blocks[probes] - np.polyval(np.polyfit(probes, blocks[probes], 1), probes))
    peaks = np.argsort(-departures)[: _MOST_PROBES // 2]
    # The largest departures of mere noise would be a pattern that no copy has.
    peaks = peaks[departures[peaks] > 5 / np.sqrt(block)]
    return probes[np.union1d(_evenly_spread(len(probes), count=_MOST_PROBES // 2), peaks)]


def _evenly_spread(length: int, count: int) -> Integers:
    return np.linspace(0, length - 1, count).round().astype(np.int64)


def _state_bounds(state_means: Floats, expected: Floats, scatter: float) -> Floats:
    """Return the lowest and the highest value (2, P) that has each probe's state, given that state's mean (P,)."""
    means = np.unique(state_means)
    lowest = expected.min() - _OUTERMOST_SCATTERS * scatter
    highest = expected.max() + _OUTERMOST_SCATTERS * scatter
    borders = np.concatenate([[lowest], (means[1:] + means[:-1]) / 2, [highest]])
    ranks = np.searchsorted(means, state_means)
    # Near a border the label is a toss-up, and either state will do.
    margin = _MARGIN_SCATTERS * scatter
    return np.array([np.minimum(borders[ranks], expected - margin), np.maximum(borders[ranks + 1], expected + margin)])
