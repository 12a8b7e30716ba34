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
from services.core.times import DAY, YEAR, is_daily

_LONGEST_VALIDITY = 10  # in training spans
_NO_EVIDENCE = Evidence()


def train(
    series: Frame,
    settings: FitSettings,
    *,
    preprocess: bool,
    evidence: Evidence = _NO_EVIDENCE,
    named_channels: bool = True,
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

    noise = noise_level(series.values)
    outliers = find_outliers(series.values, SpikeRule(), noise)
    values = without_epochs(series.values, outliers.spikes | outliers.mid_step)
    despiked = replace(series, values=values)
    is_daily_gnss = readings.are_daily_positions(series)
    is_high_rate_gnss = not is_daily(interval_of(series)) and readings.are_positions(
        series, named_channels=named_channels
    )
    has_epochs = (~np.isnan(series.values)).any(axis=1).sum() > 1
    if settings.states != "auto" or not settings.refine or is_high_rate_gnss or not has_epochs:
        reading = readings.read_trajectory(series, evidence) if is_daily_gnss else None
        # Modes that recur often pin a straight trend down better than a trajectory's steps do.
        if reading is None or not reading.bends:
            reading = readings.read_trend(series.time, values)
        return _searched_around(reading, series, despiked, noise, settings)

    if may_switch(values, noise, needs_jumps=is_daily_gnss):
        model = _switching(readings.read_trend(series.time, values), series, despiked, noise, [settings])
        if model:
            return model
    reading = readings.read_trajectory(series, evidence) if is_daily_gnss else readings.read_pieces(series)
    if has_many_steps(reading.changes, len(series)):
        # The switches may have passed for wander or for a trend, and the search then chose too few states.
        counts = range(2, (settings.max_states or USUAL_MOST_STATES) + 1)
        searches = [replace(settings, states=count) for count in counts]
        model = _switching(readings.read_level(series), series, despiked, noise, searches)
        if model:
            return model
    preprocessing = _preprocessing(series, reading, noise)
    residuals = replace(series, values=detrended(preprocessing, series.time, values))
    return replace(_of_history(residuals, reading, noise, settings, evidence), preprocessing=preprocessing)


def _switching(
    reading: Reading, series: Frame, despiked: Frame, noise: Floats, searches: Sequence[FitSettings]
) -> Model | None:
    """Return the model of the first of some searches by which a series keeps switching among its states."""
    for settings in searches:
        model = _searched_around(reading, series, despiked, noise, settings)
        assert model.preprocessing is not None
        if keeps_switching(model.hmm, detrended(model.preprocessing, series.time, despiked.values)):
            return model
    return None


def _searched_around(reading: Reading, series: Frame, despiked: Frame, noise: Floats, settings: FitSettings) -> Model:
    """Search for the states of what a reading's smooth motion leaves of a series."""
    preprocessing = _preprocessing(series, reading, noise)
    residuals = detrended(preprocessing, series.time, despiked.values)
    # Cleaning must not be the reason that a short series is refused.
    if (~np.isnan(residuals)).any(axis=1).sum() < (2 if settings.states == "auto" else settings.states):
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
    states = history.states[np.searchsorted(history.starts, series.time, side="right") - 1]
    decoding = decode(hmm, grid.spread(series.values), "posterior", grid.spread_states(states))
    training = Training(
        epochs=int((~np.isnan(series.values)).any(axis=1).sum()),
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
