"""A snippet as a shape: its states under several models, apart from its level and trend."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.ndimage import median_filter

from services.analysis.hmm.decoding import smooth
from services.analysis.hmm.fitting import Recipe, fit_hmm
from services.analysis.network.panel import median_of
from services.analysis.search.hits import Ranking
from services.analysis.search.matching import Strand, block_means, rank_windows, rises
from services.analysis.spikes import noise_level
from services.domain import Flags, Floats, Integers
from services.errors import InvalidInput

Alignment = Literal["trend", "level", "none"]

STATE_COUNTS = (2, 3, 4, 5, 6)

_FEWEST_PROBES, _MOST_PROBES = 20, 128
_MOST_STRANDS = 3
_MOST_FITTED = 1000  # epochs
_SIGNAL = 3.0  # a variance, in that of the noise, that coloured noise alone seldom has
_ALIGNMENTS: tuple[Alignment, ...] = ("none", "level", "trend")  # by the terms of their polynomial
_FINEST = 12  # copies of a shape are not expected to agree to less than this part of its range
_MARGIN, _OUTERMOST = 2.0, 6.0  # in the scatter of a block


@dataclass(frozen=True, eq=False)
class Shape:
    length: int
    channels: Flags  # (D,): those that hold the signal
    block: int  # epochs that are averaged at each probe
    ignores: Alignment
    shares: Floats  # (D,): of the signal
    spike: Floats  # for each used channel, the departure from both neighbours that is taken for an outlier
    directions: Floats  # (used channels, strands)
    strands: tuple[Strand, ...]

    @classmethod
    def of(cls, values: Floats, alignment: Alignment, recipe: Recipe) -> "Shape":
        """From values (T, D) on a regular grid. With a number of states in the recipe there is just that model."""
        noise, spread = noise_level(values), np.nanmax(values, axis=0) - np.nanmin(values, axis=0)
        if not (varying := spread > 1e-12 * np.nanmax(np.abs(values), axis=0)).any():
            raise InvalidInput("it is constant, and has no shape to look for")
        values, noise = values[:, varying], np.maximum(noise, spread / 50)[varying]
        spike, terms = _spike_sizes(values, noise), _ALIGNMENTS.index(alignment)
        each = block_means(values, spike, np.diag(1 / noise), 1, 0.0).T
        standard = _without_polynomial(each, terms)
        if terms == 2 and _is_ramp(each):
            terms, standard = 1, _without_polynomial(each, 1)
        block = _block_size(standard)
        strengths, axes = _strengths(standard, block)
        strong = (strengths == strengths[0]) | (strengths > max(_SIGNAL, 0.2 * strengths[0]))
        strengths, axes = strengths[strong][:_MOST_STRANDS], axes[:, strong][:, :_MOST_STRANDS]
        used = np.abs(axes).max(axis=1) > 0.25 * np.abs(axes).max()
        directions = axes[used] / np.linalg.norm(axes[used], axis=0) / noise[used, None]
        channels = varying.copy()
        channels[varying] = used

        shares = np.zeros(len(varying))
        shares[varying] = np.square(axes) @ strengths / max(strengths.sum(), 1e-300)
        shape = cls(len(values), channels, block, _ALIGNMENTS[terms], shares, spike[used], directions, ())
        epochs, blocks = (shape._blocks(values[:, used], size) for size in (1, block))
        aspects = [(axis, 0, strength) for axis, strength in enumerate(strengths)]
        # Noise is mostly slow, so a sharp edge says more than its share of the values would suggest.
        lag = 2 * block
        if terms and len(values) > 6 * lag and (edges := np.nanvar(rises(blocks[0], lag)) / 2) > 3 / block:
            aspects.append((0, lag, 2 * edges))
        whole = sum(np.sqrt(strength) for *_, strength in aspects)
        strands = (
            _strand(epochs[axis], blocks[axis], axis, lag, terms - (lag > 0), np.sqrt(strength) / whole, recipe)
            for axis, lag, strength in aspects
        )
        return replace(shape, strands=tuple(strands))

    def rank(self, values: Floats) -> Ranking:
        """Every window of values (T, used channels) on a regular grid."""
        return rank_windows(self._blocks(values, self.block), len(values) - self.length + 1, self.strands)

    def _blocks(self, values: Floats, block: int) -> Floats:
        # Taking off the level here leaves single precision enough for what follows.
        level = np.nan_to_num(median_of(values[:: len(values) // 16 + 1])) if self.ignores != "none" else 0.0
        return block_means(values, self.spike, self.directions, block, level)


def _strand(epochs: Floats, blocks: Floats, axis: int, lag: int, terms: int, weight: float, recipe: Recipe) -> Strand:
    block = len(epochs) - len(blocks) + 1
    epochs, blocks = rises(epochs, lag), rises(blocks, lag)
    probes = np.unique(
        np.linspace(0, len(blocks) - 1, min(-(-len(epochs) // block), _MOST_PROBES)).round().astype(np.int64)
    )
    if len(probes := probes[~np.isnan(blocks[probes])]) <= terms:
        raise InvalidInput("too few of its epochs have a value in every channel")
    middles = probes + (block - 1) / 2
    line = np.polyfit(middles, blocks[probes], terms - 1) if terms else np.zeros(1)
    template, stride = blocks[probes] - np.polyval(line, middles), -(-len(epochs) // _MOST_FITTED)
    series = (epochs - np.polyval(line, np.arange(len(epochs))))[::stride, None]
    rows, scatter = int((~np.isnan(series)).sum()), max(np.sqrt((1 + (lag > 0)) / block), np.ptp(template) / _FINEST)
    counts = [
        count for count in STATE_COUNTS if count == 2 or (3 * count <= rows and np.ptp(template) > count * scatter)
    ]
    bounds = []
    for count in counts if recipe.states == "auto" else [recipe.states]:
        hmm, _ = fit_hmm(series, replace(recipe, states=count))
        posterior = smooth(hmm, series)[0]
        states = np.array(
            [posterior[probe // stride : (probe + block - 1) // stride + 1].sum(axis=0).argmax() for probe in probes]
        )
        bounds.append(_regions(hmm.means[:, 0], states, template, scatter))
    low, high = np.array(bounds).swapaxes(0, 1) - template
    # Where the shape leaves its baseline counts most, or a flat line would be close to any short pulse.
    emphasis = np.abs(template - np.median(template))
    emphasis = 1 + 2 * emphasis / max(emphasis.mean(), 1e-30)
    return Strand(axis, lag, terms, probes, template, low, high, weight * emphasis / emphasis.sum())


def _regions(means: Floats, states: Integers, template: Floats, scatter: float) -> Floats:
    """(2, probes): the values that are given each probe's state. Beyond the outermost states is none at all."""
    ordered = np.unique(means[states])
    borders = np.concatenate(
        [
            [template.min() - _OUTERMOST * scatter],
            (ordered[1:] + ordered[:-1]) / 2,
            [template.max() + _OUTERMOST * scatter],
        ]
    )
    rank = np.searchsorted(ordered, means[states])
    # Near a border the label is a toss-up, and either state will do.
    return np.array(
        [
            np.minimum(borders[rank], template - _MARGIN * scatter),
            np.maximum(borders[rank + 1], template + _MARGIN * scatter),
        ]
    )


def _spike_sizes(values: Floats, noise: Floats) -> Floats:
    """Larger than the signal; and if single epochs are all the signal there is, larger than those."""
    signal, whole = np.zeros((2, values.shape[1]))
    for channel, column in enumerate(values.T):
        known = column[~np.isnan(column)]
        signal[channel], whole[channel] = np.ptp(median_filter(known, 3, mode="mirror")), np.ptp(known)
    return np.maximum(signal if (signal > 5 * noise).any() else 2 * whole, 6 * noise)


def _without_polynomial(values: Floats, terms: int) -> Floats:
    rows = ~np.isnan(values).any(axis=1)
    if rows.sum() < 3:
        raise InvalidInput("too few of its epochs have a value in every channel")
    design = np.vander(np.linspace(-1, 1, len(values)), max(terms, 1))
    return np.asarray(values - design @ np.linalg.lstsq(design[rows], values[rows])[0])


def _smoothed(standard: Floats, block: int) -> Floats:
    width = standard.shape[1]
    means = block_means(standard, np.full(width, np.inf), np.eye(width), block, 0.0).T
    return np.asarray(means[~np.isnan(means).any(axis=1)])


def _strengths(standard: Floats, block: int) -> tuple[Floats, Floats]:
    """The variances along the principal axes, largest first, and the axes as columns."""
    means = _smoothed(standard, block)
    variances, axes = np.linalg.eigh(means.T @ means / len(means))
    return variances[::-1], axes[:, ::-1]


def _is_ramp(standard: Floats) -> bool:
    """Its trend is all the shape that it has."""
    tenth = max(len(standard) // 10, 1)
    whole, rest = (_strengths(_without_polynomial(standard, terms), tenth)[0][0] for terms in (1, 2))
    return bool(rest < min(_SIGNAL, whole / 5) or rest < min(2 * _SIGNAL, whole / 10))


def _block_size(standard: Floats) -> int:
    """The widest that averages away little but noise."""
    signal, block = np.nansum(np.nanvar(standard, axis=0)) - standard.shape[1], max(len(standard) // _FEWEST_PROBES, 1)
    while block > 1 and _strengths(standard, block)[0].sum() < max(0.8 * signal, 2 * standard.shape[1] / block):
        block = block * 2 // 3
    return max(block, 1)
