"""The kernel that labels epochs as they come: a forward filter, and a backward pass over the few that still wait.

The waiting epochs of a station lie in a ring. An epoch's `place` counts from the oldest of them, and `at` is its index
in the ring. An epoch counts if it has a value and is no spike.
"""

import math
from typing import NamedTuple

import numpy as np

from services.analysis.compiled import inlined_subroutine, kernel, subroutine
from services.analysis.hmm.decoding import (
    BACKWARD,
    FORWARD,
    LARGEST_DEVIATION,
    LOG_BACKWARD,
    LOG_FORWARD,
    index_of_largest,
    normalize,
    propagate,
)
from services.analysis.modes import online_layout as layout
from services.analysis.modes.drift import DRIFT, DRIFT_VARIANCE, update_drift
from services.analysis.modes.online_layout import (
    FAR_EPOCHS,
    FILTERED_STATE,
    FINAL_STATE,
    FITTED_UNTIL,
    LAST_SLOT,
    LAST_TIME,
    LONGEST_SPIKE,
    MARKS,
    OLD_LEVEL,
    OLD_LEVEL_EPOCHS,
    OLDEST,
    SLOT,
    TIME,
    WAITING,
    StationView,
    view_of,
)
from services.core.arrays import Floats, Floats1D, Floats2D, Integers, Integers1D, Integers2D, Integers3D
from services.core.labels import DEPARTED, DRIFTED, EXPIRED, IGNORED, NO_STATE, PROVISIONAL
from services.core.times import LONG_AGO, YEAR

_MISSING = 64  # a mark that does not leave this module
_DOES_NOT_COUNT = IGNORED | _MISSING
_LEVEL_EPOCHS = 10  # that the levels before and after a change are averaged over
_LONG_GAP = 8  # steps, beyond which the transition matrix is squared and not applied step by step

# The items of `Output.used`.
_LABELS, _PROBABILITIES, _CHANGES, _MOVES = range(4)


class Output(NamedTuple):
    """The arrays that the kernel writes into. The first three have an item for each station; the next four fill up."""

    label_counts: Integers1D
    log_likelihoods: Floats1D
    change_counts: Integers1D
    labels: Integers2D  # (labels, 3): time, state and marks
    probabilities: Floats1D  # of each state for each label, end to end
    changes: Integers2D  # (changes, CHANGE_COLUMNS)
    moves: Floats1D  # for each change the displacement (D,) and its sigma (D,), end to end
    used: Integers1D  # (4,): how much of those four is filled

    @classmethod
    def for_stations(cls, most_labels: Integers, states: Integers, channels: Integers) -> "Output":
        """Make room for stations with models of these sizes. Each label may be a change."""
        stations = len(most_labels)
        return cls(
            label_counts=np.empty(stations, np.int64),
            log_likelihoods=np.empty(stations),
            change_counts=np.empty(stations, np.int64),
            labels=np.empty((most_labels.sum(), 3), np.int64),
            probabilities=np.empty(most_labels @ states),
            changes=np.empty((most_labels.sum(), layout.CHANGE_COLUMNS), np.int64),
            moves=np.empty(2 * most_labels @ channels),
            used=np.zeros(4, np.int64),
        )

    def filled_part(self) -> "Output":
        return self._replace(
            labels=self.labels[: self.used[_LABELS]],
            probabilities=self.probabilities[: self.used[_PROBABILITIES]],
            changes=self.changes[: self.used[_CHANGES]],
            moves=self.moves[: self.used[_MOVES]],
        )


@kernel
def label_epochs(
    rows: Integers1D,
    bounds: Integers1D,
    time: Integers1D,
    values: Floats2D,
    interval: int,
    watermark: int,
    constants: Integers2D,
    counters: Integers2D,
    rings: Integers3D,
    parameters: Floats1D,
    memory: Floats1D,
    scratch: Floats1D,
    output: Output,
) -> None:
    """Take new epochs of some stations, and write the final and the provisional labels that they bring.

    The station in `rows[i]` has the epochs from `bounds[i]` to `bounds[i + 1]`, in its model's channels. `interval`
    serves for the models that have none.
    """
    for entry in range(len(rows)):
        row = rows[entry]
        station = view_of(constants[row], counters[row], rings[row], parameters, memory, scratch)
        step_length = station.constants[layout.INTERVAL] or interval
        labels_before = output.used[_LABELS]
        changes_before = output.used[_CHANGES]

        output.log_likelihoods[entry] = 0.0
        for epoch in range(bounds[entry], bounds[entry + 1]):
            last_time = station.counters[LAST_TIME]
            starts_afresh = last_time == LONG_AGO or time[epoch] <= last_time  # or its clock was put right
            steps = 1
            if step_length and not starts_afresh:
                steps = max(round((time[epoch] - last_time) / step_length), 1)
            while station.counters[WAITING] and (
                starts_afresh or steps > _steps_left_to_wait(station.counters, station.ring)
            ):
                _finalise_oldest(station, output)

            if starts_afresh:
                _start(station, time[epoch])
            else:
                _predict(station, station.log_probabilities, steps)
            output.log_likelihoods[entry] += _filter_epoch(station, time[epoch], values[epoch], steps)
            if _steps_left_to_wait(station.counters, station.ring) == 0:
                _finalise_oldest(station, output)

        # The station's next epoch cannot come before the watermark, and so is at least this many steps on.
        silent_steps = (float(watermark) - float(station.counters[LAST_TIME])) / max(step_length, 1) + 0.49
        while station.counters[WAITING] and silent_steps >= _steps_left_to_wait(station.counters, station.ring) + 1:
            _finalise_oldest(station, output)

        _write_provisional(station, bounds[entry + 1] - bounds[entry], output)
        output.label_counts[entry] = output.used[_LABELS] - labels_before
        output.change_counts[entry] = output.used[_CHANGES] - changes_before


@subroutine
def _ring_index(counters: Integers, ring: Integers, place: int) -> int:
    return int((counters[OLDEST] + place) % len(ring))


@subroutine
def _steps_left_to_wait(counters: Integers, ring: Integers) -> int:
    """Return how many steps after the newest epoch the oldest one has had its lag."""
    lag = len(ring) - 1
    return int(ring[counters[OLDEST], SLOT] + lag - counters[LAST_SLOT])


@subroutine
def _start(station: StationView, time: int) -> None:
    """Set a station's filters to what is known before its first epoch."""
    states = len(station.means)
    initial = station.initial[0 if time == station.constants[layout.TRAINING_START] else 1]
    for j in range(states):
        station.log_probabilities[j] = math.log(initial[j])
        station.drift_weights[j] = 1 / states

    levels = station.levels
    for a in range(levels.shape[1]):
        narrowest = math.inf
        for j in range(states):
            narrowest = min(narrowest, station.variances[j, a])
        levels[DRIFT, a] = 0.0
        levels[DRIFT_VARIANCE, a] = math.sqrt(narrowest * station.preprocessing[layout.DRIFT_NOISE, a])
        levels[OLD_LEVEL, a] = 0.0
        levels[OLD_LEVEL_EPOCHS, a] = 0.0

    station.counters[FAR_EPOCHS] = 0
    station.counters[FILTERED_STATE] = -1
    station.counters[FINAL_STATE] = -1
    station.counters[LAST_TIME] = LONG_AGO


@inlined_subroutine
def _predict(station: StationView, logs: Floats, steps: int) -> None:
    """Carry the log-probabilities of the states on by some steps, in place."""
    if steps > _LONG_GAP:
        _predict_far(station, logs, steps)
        return
    states = len(logs)
    predicted = station.vectors[0, :states]
    scratch = station.vectors[1, :states]
    for _ in range(steps):
        propagate(station.transitions[FORWARD], station.transitions[LOG_FORWARD], logs, predicted, scratch)
        for j in range(states):
            logs[j] = predicted[j]


@subroutine
def _predict_far(station: StationView, logs: Floats, steps: int) -> None:
    """Do the same with the transition matrix raised to the powers of two that make up the steps."""
    states = len(logs)
    probabilities = station.vectors[0]
    product = station.vectors[1]
    power = station.matrices[0]
    square = station.matrices[1]
    for i in range(states):
        probabilities[i] = math.exp(logs[i])
        for j in range(states):
            power[i, j] = station.transitions[BACKWARD, i, j]

    while steps:
        if steps & 1:
            for j in range(states):
                product[j] = 0.0
                for i in range(states):
                    product[j] += probabilities[i] * power[i, j]
            for j in range(states):
                probabilities[j] = product[j]
        for i in range(states):
            for j in range(states):
                square[i, j] = 0.0
                for k in range(states):
                    square[i, j] += power[i, k] * power[k, j]
        # Rounding errors would double with each squaring, if the rows were not brought back to a sum of one.
        for i in range(states):
            total = 0.0
            for j in range(states):
                total += square[i, j]
            for j in range(states):
                power[i, j] = square[i, j] / total
        steps >>= 1

    for j in range(states):
        logs[j] = math.log(probabilities[j])


@inlined_subroutine
def _filter_epoch(station: StationView, time: int, raw_values: Floats, steps: int) -> float:
    """Add an epoch to those that wait and to the forward filter, and return its log-likelihood."""
    counters = station.counters
    at = _ring_index(counters, station.ring, counters[WAITING])
    values = station.values[at]
    marks = _MISSING
    for a in range(len(values)):
        values[a] = raw_values[a]
        if not math.isnan(raw_values[a]):
            marks = 0
    is_preprocessed = station.constants[FITTED_UNTIL] != LONG_AGO
    if is_preprocessed:
        marks |= _detrend(station, time, values)

    # An epoch that is far from every state is a spike, until there are too many in a row.
    longest_spike = station.constants[LONGEST_SPIKE]
    distance = _compute_log_densities(station, values, station.log_densities[at])
    if distance > station.preprocessing[layout.FAR_DISTANCE, 0]:
        counters[FAR_EPOCHS] += 1
        if counters[FAR_EPOCHS] > longest_spike:
            marks |= DEPARTED
        elif is_preprocessed:
            marks |= IGNORED
    elif not marks & _MISSING:
        counters[FAR_EPOCHS] = 0

    counters[LAST_TIME] = time
    counters[LAST_SLOT] += steps
    station.ring[at, TIME] = time
    station.ring[at, SLOT] = counters[LAST_SLOT]
    station.ring[at, MARKS] = marks
    if marks & DEPARTED and counters[FAR_EPOCHS] == longest_spike + 1:
        _refilter_spikes(station)
    counters[WAITING] += 1

    logs = station.log_probabilities
    if not marks & IGNORED:
        for j in range(len(logs)):
            logs[j] += station.log_densities[at, j]
    log_likelihood = normalize(logs)
    for j in range(len(logs)):
        station.filtered[at, j] = logs[j]
    if not marks & _DOES_NOT_COUNT:
        counters[FILTERED_STATE] = index_of_largest(logs)
    has_state = counters[FILTERED_STATE] >= 0
    station.ring[at, layout.PROVISIONAL_STATE] = counters[FILTERED_STATE] if has_state else index_of_largest(logs)
    return log_likelihood


@inlined_subroutine
def _detrend(station: StationView, time: int, values: Floats) -> int:
    """Take the trend out of an epoch's values, and after the training span the drift too. Return the epoch's marks."""
    constants = station.constants
    preprocessing = station.preprocessing
    years = (time - constants[layout.TREND_REFERENCE]) / YEAR
    for a in range(len(values)):
        trend = preprocessing[layout.OFFSET, a] + years * preprocessing[layout.RATE, a]
        for row in range(layout.FIRST_SEASON_ROW, len(preprocessing), 2):
            twice_harmonic = row - layout.FIRST_SEASON_ROW + 2
            angle = math.pi * twice_harmonic * years
            trend += preprocessing[row, a] * math.cos(angle) + preprocessing[row + 1, a] * math.sin(angle)
        residual = values[a] - trend
        values[a] = 0.0 if abs(residual) < preprocessing[layout.ROUNDING_ERROR, a] else residual
    marks = EXPIRED if time > constants[layout.VALID_UNTIL] else 0
    if time <= constants[FITTED_UNTIL]:
        return marks

    # These are years of extrapolation, at this epoch and at the one before.
    years = (time - constants[FITTED_UNTIL]) / YEAR
    previous_years = max(station.counters[LAST_TIME] - constants[FITTED_UNTIL], 0) / YEAR
    process_noise = station.vectors[2, : len(values)]
    drift = station.vectors[3, : len(values)]
    for a in range(len(values)):
        from_rate = 4 * preprocessing[layout.RATE_SIGMA, a] ** 2 * (years**2 - previous_years**2)
        process_noise[a] = from_rate + preprocessing[layout.DRIFT_NOISE, a]
        drift[a] = station.levels[DRIFT, a]
    update_drift(
        values,
        process_noise,
        station.means,
        station.variances,
        station.transitions[BACKWARD],
        station.levels,
        station.drift_weights,
        station.vectors[0],
    )
    for a in range(len(values)):
        values[a] -= drift[a]
        if abs(drift[a]) > preprocessing[layout.MOST_DRIFT, a]:
            marks |= DRIFTED
    return marks


@inlined_subroutine
def _compute_log_densities(station: StationView, values: Floats, log_densities: Floats) -> float:
    """Fill in each state's log-density, in the channels with a value. Return the squared distance to the nearest."""
    cholesky = station.matrices[0]
    whitened = station.vectors[0]
    nearest = math.inf
    for j in range(len(log_densities)):
        distance = 0.0
        log_normaliser = 0.0
        for a in range(len(values)):
            if math.isnan(values[a]):
                continue
            # Compute a row of the Cholesky factor, and whiten this channel's deviation by it.
            deviation = values[a] - station.means[j, a]
            for b in range(a + 1):
                if math.isnan(values[b]):
                    continue
                remainder = station.covariances[j, a, b]
                for c in range(b):
                    if not math.isnan(values[c]):
                        remainder -= cholesky[a, c] * cholesky[b, c]
                if b < a:
                    cholesky[a, b] = remainder / cholesky[b, b]
                    deviation -= cholesky[a, b] * whitened[b]
                else:
                    cholesky[a, a] = math.sqrt(max(remainder, 1e-300))
            whitened[a] = min(max(deviation / cholesky[a, a], -LARGEST_DEVIATION), LARGEST_DEVIATION)
            distance += whitened[a] ** 2
            log_normaliser += math.log(cholesky[a, a] * math.sqrt(2 * math.pi))
        log_densities[j] = -distance / 2 - log_normaliser
        nearest = min(nearest, distance)
    return nearest


@subroutine
def _refilter_spikes(station: StationView) -> None:
    """Filter again from the first of the latest spikes that still waits: they were the start of a new level."""
    counters = station.counters
    ring = station.ring
    logs = station.log_probabilities
    first = counters[WAITING]
    while first and ring[_ring_index(counters, ring, first - 1), MARKS] & _DOES_NOT_COUNT:
        first -= 1
    for place in range(first, counters[WAITING]):
        at = _ring_index(counters, ring, place)
        if ring[at, MARKS] & IGNORED:
            ring[at, MARKS] = (ring[at, MARKS] & ~IGNORED) | DEPARTED
        for j in range(len(logs)):
            predicted = station.filtered[at, j] if place == first else logs[j]
            logs[j] = predicted + station.log_densities[at, j]
        normalize(logs)
        for j in range(len(logs)):
            station.filtered[at, j] = logs[j]
        _predict(station, logs, ring[(at + 1) % len(ring), SLOT] - ring[at, SLOT])


@inlined_subroutine
def _smooth(station: StationView, places: int) -> None:
    """Fill in `smoothed` for so many of the oldest waiting epochs."""
    ring = station.ring
    states = len(station.means)
    beta = station.vectors[2, :states]
    ahead = station.vectors[3, :states]
    for j in range(states):
        beta[j] = 0.0
    # With a single state the later epochs have nothing to add.
    newest = station.counters[WAITING] - 1 if states > 1 else places - 1
    for place in range(newest, -1, -1):
        at = _ring_index(station.counters, ring, place)
        if place < places:
            for j in range(states):
                station.smoothed[place, j] = station.filtered[at, j] + beta[j]
            normalize(station.smoothed[place])
        if place == 0:
            break

        # Step back to the epoch before. Only the first of those steps has data.
        for step in range(ring[at, SLOT] - ring[(at + len(ring) - 1) % len(ring), SLOT]):
            has_data = step == 0 and not ring[at, MARKS] & IGNORED
            highest = -math.inf
            for j in range(states):
                ahead[j] = beta[j] + (station.log_densities[at, j] if has_data else 0.0)
                highest = max(highest, ahead[j])
            for j in range(states):
                ahead[j] -= highest
            propagate(station.transitions[BACKWARD], station.transitions[LOG_BACKWARD], ahead, beta, station.vectors[0])


@inlined_subroutine
def _finalise_oldest(station: StationView, output: Output) -> None:
    """Write the final label of the oldest waiting epoch, and the change that it makes, and drop it from the ring."""
    counters = station.counters
    at = counters[OLDEST]
    marks = station.ring[at, MARKS]
    old_state = counters[FINAL_STATE]
    _smooth(station, 1)
    state = index_of_largest(station.smoothed[0])

    if old_state >= 0 and state != old_state and not marks & _DOES_NOT_COUNT:
        _smooth(station, counters[WAITING])
        visit = _length_of_visit(station, state)
        comes_back = visit < counters[WAITING] and index_of_largest(station.smoothed[visit]) == old_state
        if station.constants[FITTED_UNTIL] != LONG_AGO and visit <= station.constants[LONGEST_SPIKE] and comes_back:
            marks |= IGNORED  # a spike that fell on another state
        else:
            _write_change(station, state, state, visit, output)
    elif old_state >= 0 and marks & DEPARTED and not counters[layout.HAS_DEPARTED]:
        _write_change(station, state, NO_STATE, counters[WAITING], output)

    if not marks & _DOES_NOT_COUNT:
        counters[FINAL_STATE] = state
        counters[layout.HAS_DEPARTED] = marks & DEPARTED
        counters[layout.FINAL_TIME] = station.ring[at, TIME]
        _add_to_old_level(station.levels, station.values[at])
    # An epoch that does not count stays in the state before it.
    label = counters[FINAL_STATE] if counters[FINAL_STATE] >= 0 else state
    _write_label(station.ring[at, TIME], label, marks, station.smoothed[0], output)
    counters[OLDEST] = (at + 1) % len(station.ring)
    counters[WAITING] -= 1


@subroutine
def _add_to_old_level(levels: Floats, values: Floats) -> None:
    for a in range(len(values)):
        if not math.isnan(values[a]):
            levels[OLD_LEVEL_EPOCHS, a] = min(levels[OLD_LEVEL_EPOCHS, a] + 1, _LEVEL_EPOCHS)
            levels[OLD_LEVEL, a] += (values[a] - levels[OLD_LEVEL, a]) / levels[OLD_LEVEL_EPOCHS, a]


@subroutine
def _length_of_visit(station: StationView, state: int) -> int:
    """Return for how many of the waiting epochs the station stays in a state."""
    for place in range(1, station.counters[WAITING]):
        marks = station.ring[_ring_index(station.counters, station.ring, place), MARKS]
        if not marks & _DOES_NOT_COUNT and index_of_largest(station.smoothed[place]) != state:
            return place
    return int(station.counters[WAITING])


@subroutine
def _write_change(station: StationView, likeliest_state: int, new_state: int, visit: int, output: Output) -> None:
    """Write a change at the oldest waiting epoch, with the displacement to the first `visit` of those that wait."""
    counters = station.counters
    old_state = counters[FINAL_STATE]
    change = output.changes[output.used[_CHANGES]]
    change[layout.CHANGE_TIME] = station.ring[counters[OLDEST], TIME]
    change[layout.CHANGE_PREVIOUS_TIME] = counters[layout.FINAL_TIME]
    change[layout.OLD_STATE] = old_state
    change[layout.NEW_STATE] = new_state

    channels = station.levels.shape[1]
    for a in range(channels):
        total = 0.0
        epochs_after = 0.0
        for place in range(min(visit, _LEVEL_EPOCHS)):
            at = _ring_index(counters, station.ring, place)
            if not math.isnan(station.values[at, a]) and not station.ring[at, MARKS] & IGNORED:
                total += station.values[at, a]
                epochs_after += 1
        epochs_before = station.levels[OLD_LEVEL_EPOCHS, a]
        displacement = math.nan
        sigma = math.nan
        if epochs_before and epochs_after:
            displacement = total / epochs_after - station.levels[OLD_LEVEL, a]
            variance_before = station.variances[old_state, a] / epochs_before
            sigma = math.sqrt(variance_before + station.variances[likeliest_state, a] / epochs_after)
        output.moves[output.used[_MOVES] + a] = displacement
        output.moves[output.used[_MOVES] + channels + a] = sigma
        station.levels[OLD_LEVEL_EPOCHS, a] = 0.0
    output.used[_CHANGES] += 1
    output.used[_MOVES] += 2 * channels


@inlined_subroutine
def _write_provisional(station: StationView, new_epochs: int, output: Output) -> None:
    """Write the forward filter's labels for those of the newest epochs that still wait."""
    ring = station.ring
    waiting = station.counters[WAITING]
    for place in range(max(waiting - new_epochs, 0), waiting):
        at = _ring_index(station.counters, ring, place)
        marks = ring[at, MARKS] | PROVISIONAL
        _write_label(ring[at, TIME], ring[at, layout.PROVISIONAL_STATE], marks, station.filtered[at], output)


@subroutine
def _write_label(time: int, state: int, marks: int, log_probabilities: Floats, output: Output) -> None:
    label = output.labels[output.used[_LABELS]]
    label[0] = time
    label[1] = state
    label[2] = marks & ~_MISSING
    for j in range(len(log_probabilities)):
        output.probabilities[output.used[_PROBABILITIES] + j] = math.exp(log_probabilities[j])
    output.used[_LABELS] += 1
    output.used[_PROBABILITIES] += len(log_probabilities)
