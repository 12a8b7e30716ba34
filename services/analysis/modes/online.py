"""Labelling many stations' epochs as they come, each under its own model."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from services.analysis.modes import online_layout as layout
from services.analysis.modes.online_layout import MEMORY_START, PARAMETERS_START, WAITING
from services.analysis.modes.stepping import Output, label_epochs
from services.core import rearrange
from services.core.arrays import Floats, Integers
from services.core.frame import Frame
from services.core.labels import Labels
from services.core.latest_codes import LatestCodes
from services.core.limits import usable_cores
from services.core.memory import require_memory
from services.core.model import Model, Preprocessing
from services.core.times import LONG_AGO

MOST_LAG = 1000  # epochs

_FOREVER = 2**63 - 1
_FEWEST_STATIONS_IN_A_THREAD = 4000
_COPIES = 3  # of its arrays, while they grow or are saved


class AssignedModel(NamedTuple):
    """What a labeller keeps of a model besides its numbers. Whole models would take several times the memory."""

    id: str | None
    channels: tuple[str, ...] | None
    with_bends: Preprocessing | None  # its preprocessing, if that has bends


class FixedLagLabeller:
    """A fixed-lag smoother for a network: a label is final once `lag` more steps have passed, and rests on no more."""

    def __init__(self, lag: int) -> None:
        self.models: dict[str, AssignedModel] = {}
        self._ring_length = lag + 1
        # Each station is a row, in the order of `models`. Stations whose models have the same channels share a set.
        self._rows: dict[str, int] = {}
        self._codes = np.empty(0, object)
        self._model_ids = np.empty(0, object)
        self._channel_set_numbers: dict[tuple[str, ...], int] = {}
        self._channel_set_of_row = np.empty(0, np.int64)
        self._has_bends = np.empty(0, bool)
        self._latest_codes = LatestCodes()
        # See `online_layout.py` for these.
        self._constants = np.empty((0, layout.CONSTANT_COLUMNS), np.int64)
        self._counters = np.empty((0, layout.COUNTER_COLUMNS), np.int64)
        self._rings = np.empty((0, self._ring_length, layout.RING_COLUMNS), np.int64)
        self._parameters = np.empty(0)
        self._memory = np.empty(0)

    def assign(self, models: Mapping[str, Model]) -> None:
        """Give stations their models, which must name their channels.

        A station that had another model begins afresh, so `finish` it first.
        """
        self.remove([code for code in models if code in self._rows])
        count = len(models)
        constants = np.array([layout.constants_of(model) for model in models.values()], np.int64)
        constants = constants.reshape(count, layout.CONSTANT_COLUMNS)
        memory_sizes = layout.memory_sizes(constants, self._ring_length)
        added_bytes = 8 * (int(memory_sizes.sum()) + count * self._ring_length * layout.RING_COLUMNS)
        require_memory(_COPIES * added_bytes + self._memory.nbytes + self._rings.nbytes)

        parameters = [layout.parameters_of(model) for model in models.values()]
        parameter_sizes = np.array([len(numbers) for numbers in parameters], np.int64)
        constants[:, PARAMETERS_START] = len(self._parameters) + _starts(parameter_sizes)
        constants[:, MEMORY_START] = len(self._memory) + _starts(memory_sizes)
        counters = np.zeros((count, layout.COUNTER_COLUMNS), np.int64)
        counters[:, layout.LAST_TIME] = LONG_AGO
        rings = np.zeros((count, self._ring_length, layout.RING_COLUMNS), np.int64)
        channel_sets = np.array([self._channel_set_number(model) for model in models.values()], np.int64)

        self._channel_set_of_row = np.append(self._channel_set_of_row, channel_sets)
        self._constants = np.vstack([self._constants, constants])
        self._counters = np.vstack([self._counters, counters])
        self._rings = np.vstack([self._rings, rings])
        self._parameters = np.concatenate([self._parameters, *parameters])
        self._memory = np.append(self._memory, np.zeros(memory_sizes.sum()))
        self.models |= {code: _as_assigned(model) for code, model in models.items()}
        self._index_rows()

    def remove(self, codes: Sequence[str]) -> None:
        """Forget some stations, with their models and any epochs that wait."""
        if not codes:
            return
        is_kept = np.ones(len(self._constants), bool)
        is_kept[[self._rows[code] for code in codes]] = False
        parameter_sizes = np.diff(self._constants[:, PARAMETERS_START], append=len(self._parameters))
        memory_sizes = layout.memory_sizes(self._constants, self._ring_length)

        self._parameters = self._parameters[is_kept.repeat(parameter_sizes)]
        self._memory = self._memory[is_kept.repeat(memory_sizes)]
        self._constants = self._constants[is_kept]
        self._constants[:, PARAMETERS_START] = _starts(parameter_sizes[is_kept])
        self._constants[:, MEMORY_START] = _starts(memory_sizes[is_kept])
        self._counters = self._counters[is_kept]
        self._rings = self._rings[is_kept]
        self._channel_set_of_row = self._channel_set_of_row[is_kept]
        self.models = dict(compress(self.models.items(), is_kept.tolist()))
        self._index_rows()

    def step(self, frame: Frame, interval: int | None, watermark: int | None = None) -> Labels:
        """Return the final labels that are due, and provisional ones for the rest of the frame.

        Every station must have a model. With a `watermark`, the epochs of silent stations become final too.
        """
        rows = self._latest_codes.numbers(frame.stations, self._rows.__getitem__)
        values = self._in_model_channels(frame, rows)
        self._remove_bends(frame, rows, values)
        if watermark is None or not interval:
            return self._run(rows, frame.bounds, frame.time, values, interval or 0, LONG_AGO)

        # The silent stations go through the kernel too, each with no epochs.
        silent = self._overdue_rows(interval, watermark, besides=rows)
        bounds = np.append(frame.bounds, np.full(len(silent), len(frame)))
        return self._run(np.append(rows, silent), bounds, frame.time, values, interval, watermark)

    def finish(self, codes: Sequence[str] | None = None) -> Labels:
        """Make final whatever waits, at some stations or at all."""
        rows = np.array([self._rows[code] for code in (self._rows if codes is None else codes)], np.int64)
        rows = rows[self._counters[rows, WAITING] > 0]
        bounds = np.zeros(len(rows) + 1, np.int64)
        return self._run(rows, bounds, np.empty(0, np.int64), np.empty((0, 1)), interval=0, watermark=_FOREVER)

    def state(self) -> dict[str, Any]:
        """Return all that it holds but the models."""
        return {
            "tallies": self._counters,
            "notes": self._rings,
            "memory": self._memory,
            "sizes": layout.memory_sizes(self._constants, self._ring_length),
        }

    def restore(self, state: Mapping[str, Any], codes: Sequence[str]) -> None:
        """Take up the state of the stations `codes`. First assign, in that order, the models that still exist."""
        is_kept = np.array([code in self._rows for code in codes], bool)
        self._counters = state["tallies"][is_kept]
        self._rings = state["notes"][is_kept]
        self._memory = state["memory"][is_kept.repeat(state["sizes"])]

    def _channel_set_number(self, model: Model) -> int:
        return self._channel_set_numbers.setdefault(model.channels or (), len(self._channel_set_numbers))

    def _index_rows(self) -> None:
        self._codes = np.array(list(self.models), object)
        self._model_ids = np.array([model.id for model in self.models.values()], object)
        self._rows = {code: row for row, code in enumerate(self.models)}
        self._latest_codes = LatestCodes()
        self._has_bends = np.array([model.with_bends is not None for model in self.models.values()], bool)

    def _remove_bends(self, frame: Frame, rows: Integers, values: Floats) -> None:
        """Subtract in place the decays and the changes of rate, which few models have. The kernel does the rest."""
        for place in np.flatnonzero(self._has_bends[rows]).tolist():
            preprocessing = self.models[frame.stations[place]].with_bends
            assert preprocessing is not None
            epochs = slice(frame.bounds[place], frame.bounds[place + 1])
            values[epochs, : len(preprocessing.noise)] -= preprocessing.bends_at(frame.time[epochs])

    def _in_model_channels(self, frame: Frame, rows: Integers) -> Floats:
        """Return the frame's values, each epoch in the channels of its station's model and NaN for those it lacks."""
        # Column -1 is one of NaN, which is added to the values.
        widest = max((len(names) for names in self._channel_set_numbers), default=0)
        columns_by_set = np.full((len(self._channel_set_numbers), widest), -1)
        for columns, names in zip(columns_by_set, self._channel_set_numbers, strict=True):
            columns[: len(names)] = [frame.channels.index(name) if name in frame.channels else -1 for name in names]
        padded = np.column_stack([frame.values, np.full(len(frame), np.nan)])
        columns_by_epoch = columns_by_set[self._channel_set_of_row[rows]][rearrange.owners(frame)]
        return np.take_along_axis(padded, columns_by_epoch, 1)

    def _overdue_rows(self, interval: int, watermark: int, besides: Integers) -> Integers:
        """Return the stations whose oldest waiting epoch has had its lag by the watermark."""
        if self._ring_length == 1:
            return np.empty(0, np.int64)
        oldest_times = self._rings[np.arange(len(self._rings)), self._counters[:, layout.OLDEST], layout.TIME]
        model_intervals = self._constants[:, layout.INTERVAL]
        intervals = np.where(model_intervals, model_intervals, interval)
        is_overdue = (self._counters[:, WAITING] > 0) & (
            oldest_times + (self._ring_length - 0.5) * intervals < watermark
        )
        is_overdue[besides] = False
        return np.flatnonzero(is_overdue)

    def _run(
        self, rows: Integers, bounds: Integers, time: Integers, values: Floats, interval: int, watermark: int
    ) -> Labels:
        """Label some stations. Each has its own part of the state, so a large network is shared among threads."""
        threads = min(len(rows) // _FEWEST_STATIONS_IN_A_THREAD, usable_cores())
        if threads <= 1:
            return self._run_part(rows, bounds, time, values, interval, watermark)

        def run_part(start: int, stop: int) -> Labels:
            epochs = slice(bounds[start], bounds[stop])
            own_bounds = bounds[start : stop + 1] - bounds[start]
            return self._run_part(rows[start:stop], own_bounds, time[epochs], values[epochs], interval, watermark)

        edges = np.linspace(0, len(rows), threads + 1).astype(int).tolist()
        with ThreadPoolExecutor(threads) as executor:
            return Labels.join(list(executor.map(run_part, edges[:-1], edges[1:])))

    def _run_part(
        self, rows: Integers, bounds: Integers, time: Integers, values: Floats, interval: int, watermark: int
    ) -> Labels:
        states = self._constants[rows, layout.STATES]
        channels = self._constants[rows, layout.CHANNELS]
        most_labels = np.diff(bounds) + self._counters[rows, WAITING]
        output = Output.for_stations(most_labels, states, channels)
        # The copies give the kernel arrays of just one type, so that it is compiled once.
        label_epochs(
            rows,
            np.array(bounds, np.int64),
            np.array(time, np.int64),
            np.array(values, float, order="C"),
            int(interval),
            int(watermark),
            self._constants,
            self._counters,
            self._rings,
            self._parameters,
            self._memory,
            layout.scratch_for(states, channels, self._ring_length),
            output,
        )

        filled = output.filled_part()
        label_times, label_states, marks = filled.labels.T
        channel_sets = np.fromiter(self._channel_set_numbers, object)
        return Labels(
            stations=self._codes[rows].tolist(),
            models=self._model_ids[rows].tolist(),
            channels=channel_sets[self._channel_set_of_row[rows]].tolist(),
            sizes=filled.label_counts,
            widths=states,
            log_likelihoods=filled.log_likelihoods,
            change_counts=filled.change_counts,
            time=label_times.copy(),
            states=label_states.astype(np.int8),
            marks=marks.astype(np.int8),
            probabilities=filled.probabilities,
            changes=filled.changes,
            moves=filled.moves,
        )


def _as_assigned(model: Model) -> AssignedModel:
    has_bends = model.preprocessing is not None and bool(model.preprocessing.bends)
    return AssignedModel(model.id, model.channels, model.preprocessing if has_bends else None)


def _starts(sizes: Integers) -> Integers:
    """Return where each of some parts begins, if they lie end to end."""
    return np.cumsum(sizes) - sizes
