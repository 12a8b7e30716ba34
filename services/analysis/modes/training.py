"""Training a station's model: taking out its spikes and its smooth motion, and finding the states of what is left."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from services.analysis.hmm.decoding import decode
from services.analysis.hmm.em import MOST_STATES
from services.analysis.hmm.fitting import USUAL_MOST_STATES, FitSettings, fit_hmm
from services.analysis.modes import readings
from services.analysis.modes.detrending import detrended
from services.analysis.modes.grid import Grid, interval_of
from services.analysis.modes.history_states import model_of_history
from services.analysis.modes.readings import Reading
from services.analysis.modes.switching import has_many_steps, keeps_switching, may_switch
from services.analysis.motion.trajectory import Evidence
from services.analysis.motion.trend import fit_trend
from services.analysis.robust.spikes import find_outliers, noise_level, without_epochs
from services.core.arrays import Floats, Integers
from services.core.errors import InvalidInput
from services.core.frame import Frame
from services.core.history import History
from services.core.model import Hmm, Model, Preprocessing, SpikeRule, Training, Trend
from services.core.times import DAY, YEAR

_FEWEST_EPOCHS = 2
_LONGEST_VALIDITY = 10  # in training spans
_NO_EVIDENCE = Evidence()


def train(
    series: Frame,
    settings: FitSettings,
    *,
    preprocess: bool,
    evidence: Evidence = _NO_EVIDENCE,
    is_unknown_sensor: bool = False,
) -> Model:
    """Fit a one-station frame. Channels that are missing throughout are left out of the model."""
    series = series.with_channels(series.filled_channels())
    if not series.channels:
        raise InvalidInput("every value is missing")
    if not preprocess:
        step_times = np.empty(0, np.int64)
        if settings.states == "auto":
            step_times = fit_trend(series.time, series.values, rate=False, seasons=False).steps
        return _searched(series, settings, step_times)

    is_daily_gnss = not is_unknown_sensor and readings.are_daily_positions(series)
    is_high_rate_gnss = not is_unknown_sensor and readings.are_high_rate_positions(series)
    trainer = _Trainer(series, settings, evidence, is_daily_gnss=is_daily_gnss)
    asks_for_search = settings.states != "auto" or not settings.refine
    if asks_for_search or is_high_rate_gnss or _epochs_with_values(series.values) < _FEWEST_EPOCHS:
        return trainer.by_search()
    return trainer.by_changes()


def _epochs_with_values(values: Floats) -> int:
    return int((~np.isnan(values)).any(axis=1).sum())


class _Trainer:
    """The ways to make a model, with preprocessing, of one series."""

    def __init__(self, series: Frame, settings: FitSettings, evidence: Evidence, *, is_daily_gnss: bool) -> None:
        self._series = series
        self._settings = settings
        self._evidence = evidence
        self._is_daily_gnss = is_daily_gnss
        self._noise = noise_level(series.values)
        outliers = find_outliers(series.values, SpikeRule(), self._noise)
        self._despiked = without_epochs(series.values, outliers.spikes | outliers.mid_step)

    def by_search(self) -> Model:
        """Search for the states around a straight trend, or around the trajectory if that bends."""
        if self._is_daily_gnss:
            # No sigma of this trajectory is reported, so the quickest noise model will do.
            reading = readings.read_trajectory(self._series, self._evidence, "flicker")
            if reading.bends:
                return self._searched_around(reading, self._settings)
        # Modes that recur often pin a straight trend down better than a trajectory's steps do.
        return self._searched_around(readings.read_trend(self._series.time, self._despiked), self._settings)

    def by_changes(self) -> Model:
        """Make the states from the changes of the series, unless it keeps switching among a few modes."""
        series = self._series
        settings = self._settings
        if may_switch(self._despiked, self._noise, needs_jumps=self._is_daily_gnss):
            model = self._switching(readings.read_trend(series.time, self._despiked), [settings])
            if model:
                return model
        if self._is_daily_gnss:
            reading = readings.read_trajectory(series, self._evidence)
        else:
            reading = readings.read_pieces(series)
        if has_many_steps(reading.changes, len(series)):
            # The switches may have passed for wander or for a trend, and the search then chose too few states.
            counts = range(2, (settings.max_states or USUAL_MOST_STATES) + 1)
            model = self._switching(readings.read_level(series), [replace(settings, states=count) for count in counts])
            if model:
                return model

        preprocessing = _preprocessing(series, reading, self._noise)
        residuals = replace(series, values=detrended(preprocessing, series.time, self._despiked))
        model = _of_history(residuals, reading, self._noise, settings, self._evidence)
        return replace(model, preprocessing=preprocessing)

    def _switching(self, reading: Reading, searches: Sequence[FitSettings]) -> Model | None:
        """Return the model of the first of some searches by which the series keeps switching among its states."""
        residuals = detrended(_preprocessing(self._series, reading, self._noise), self._series.time, self._despiked)
        for settings in searches:
            model = self._searched_around(reading, settings)
            if keeps_switching(model.hmm, residuals):
                return model
        return None

    def _searched_around(self, reading: Reading, settings: FitSettings) -> Model:
        """Search for the states of what a reading's smooth motion leaves."""
        series = self._series
        preprocessing = _preprocessing(series, reading, self._noise)
        residuals = detrended(preprocessing, series.time, self._despiked)
        # Cleaning must not be the reason that a short series is refused.
        if _epochs_with_values(residuals) < (_FEWEST_EPOCHS if settings.states == "auto" else settings.states):
            residuals = detrended(preprocessing, series.time, series.values)
        model = _searched(replace(series, values=residuals), settings, reading.step_times)
        return replace(model, preprocessing=preprocessing)


def _searched(series: Frame, settings: FitSettings, step_times: Integers) -> Model:
    """Search for the states of a series. `step_times` are those at which a change is suspected."""
    grid = Grid.of(series.time, interval_of(series))
    steps = grid.slots[np.searchsorted(series.time, step_times)]
    hmm, training = fit_hmm(grid.spread(series.values), settings, steps=steps)
    return _model(series, hmm, training, None)


def _of_history(series: Frame, reading: Reading, noise: Floats, settings: FitSettings, evidence: Evidence) -> Model:
    """Make a state of each period between the changes of a series."""
    interval = interval_of(series)
    most_states = settings.max_states or MOST_STATES
    hmm, history = model_of_history(
        series.time, series.values, reading.changes, interval=interval, noise=noise, most_states=most_states
    )
    grid = Grid.of(series.time, interval)
    states = history.states_at(series.time)
    decoding = decode(hmm, grid.spread(series.values), "posterior", grid.spread_states(states))
    training = Training(
        epochs=_epochs_with_values(series.values),
        log_likelihood=decoding.log_likelihood,
        stop_reason="converged",
        iterations=0,
        minimum=np.nanmin(series.values, axis=0),
        maximum=np.nanmax(series.values, axis=0),
    )
    return _model(series, hmm, training, replace(history, decided=evidence.decided))


def _model(series: Frame, hmm: Hmm, training: Training, history: History | None) -> Model:
    return Model(
        hmm,
        station=series.station,
        channels=series.channels,
        span=(int(series.time[0]), int(series.time[-1])),
        interval=interval_of(series),
        history=history,
        training=training,
    )


def _preprocessing(series: Frame, reading: Reading, noise: Floats) -> Preprocessing:
    end = int(series.time[-1])
    validity = _validity(reading.trend, noise, end - int(series.time[0]), interval_of(series))
    return Preprocessing(reading.trend, SpikeRule(), noise, end, valid_until=end + validity, bends=reading.bends)


def _validity(trend: Trend, noise: Floats, span: int, interval: int) -> int:
    """Return how long it takes the uncertainty of the rate to add up to twice the noise, in whole intervals."""
    is_uncertain = (trend.rate_sigma > 0) & (noise > 0)
    years = np.min(2 * noise[is_uncertain] / trend.rate_sigma[is_uncertain], initial=np.inf)
    # Daily positions of less than a year cannot tell the trend from the season.
    longest = span if interval >= DAY and span < YEAR else min(_LONGEST_VALIDITY * span, 100 * YEAR)
    return int(min(years * YEAR, longest)) // interval * interval
