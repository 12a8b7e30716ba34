"""Models as inputs and as results."""

from dataclasses import replace
from typing import Any

import marshmallow as ma

from schemas.base import Count, Instant, Numbers, Schema, Text, about, checked
from schemas.encoding import optional_time
from schemas.histories import BendSchema, HistorySchema, bend_document, history_document, vectors_of
from services.analysis.hmm.em import MOST_STATES
from services.core.model import Hmm, Model, Preprocessing, SpikeRule, Training, Trend
from services.core.times import SECOND, format_instant


class TrendSchema(Schema):
    """A trend is offset + rate y + cosines and sines of 2 pi k y, at y Julian years after reference_time."""

    reference_time = Instant(required=True)
    offset = Numbers(1, "For each channel.", required=True)
    rate = Numbers(1, "Per year.", required=True)
    rate_sigma = Numbers(1, "The rate's standard deviation, under power-law noise.", required=True)
    seasons = Numbers(2, "Rows: annual cosine, annual sine, semi-annual cosine and sine; or none.", required=True)

    @ma.post_load
    def _build(self, data: dict[str, Any], **_: Any) -> Trend:
        width = len(data["offset"])
        seasons = data["seasons"]
        if len(data["rate"]) != width or len(data["rate_sigma"]) != width:
            raise ma.ValidationError("offset, rate and rate_sigma must each have a number for every channel")
        if seasons.size and (seasons.shape[1] != width or len(seasons) % 2):
            raise ma.ValidationError("must be pairs of rows with a number for every channel", "seasons")
        return Trend(**data | {"seasons": seasons.reshape(len(seasons) if seasons.size else 0, width)})


class SpikeRuleSchema(Schema):
    """How a spike is told from the noise."""

    window = Count(
        3,
        1001,
        load_default=SpikeRule.window,
        metadata=about("The number of epochs in the running median. It must be odd."),
    )
    threshold = ma.fields.Float(
        load_default=SpikeRule.threshold,
        validate=ma.validate.Range(1, 1000),
        metadata=about("How many standard deviations of the noise a spike lies from the running median."),
    )

    @ma.validates("window")
    def _odd(self, window: int, **_: Any) -> None:
        if window % 2 == 0:
            raise ma.ValidationError("must be odd, so that it is centred on an epoch")


class PreprocessingSchema(Schema):
    """What is done to a series before the model sees it."""

    trend = ma.fields.Nested(TrendSchema, required=True)
    spikes = ma.fields.Nested(SpikeRuleSchema, required=True)
    noise = Numbers(1, "Each channel's standard deviation from epoch to epoch.", required=True)
    fitted_until = Instant("After this the trend is an extrapolation.", required=True)
    valid_until = Instant("After this the model needs retraining.", required=True)
    bends = ma.fields.List(ma.fields.Nested(BendSchema), load_default=list)

    @ma.post_load
    def _build(self, data: dict[str, Any], **_: Any) -> Preprocessing:
        if len(data["noise"]) != len(data["trend"].offset):
            raise ma.ValidationError("must have a number for every channel", "noise")
        return Preprocessing(spikes=SpikeRule(**data.pop("spikes")), bends=tuple(data.pop("bends")), **data)


class ModelSchema(Schema):
    """A hidden Markov model, in the units of the data after preprocessing. It can be sent back as it was received."""

    initial = Numbers(1, "The probability of each state at the first epoch.", required=True)
    transitions = Numbers(2, "The probability of going from the row's state to the column's.", required=True)
    means = Numbers(2, "A row for each state.", required=True)
    covariances = Numbers(3, "A matrix for each state.", required=True)
    preprocessing = ma.fields.Nested(PreprocessingSchema, allow_none=True)
    history = ma.fields.Nested(HistorySchema, allow_none=True)
    id = ma.fields.String(allow_none=True, metadata=about("Given by the server."))
    network = Text(allow_none=True)
    station = Text(allow_none=True)
    channels = ma.fields.List(Text(), allow_none=True, metadata=about("If absent, those of the data, in order."))
    span = ma.fields.List(Instant(), allow_none=True, validate=ma.validate.Length(equal=2))
    interval = ma.fields.Float(
        allow_none=True,
        validate=ma.validate.Range(1e-6, 1e10),
        metadata=about("The seconds from one epoch to the next."),
    )
    states = ma.fields.Integer()
    unused_states = ma.fields.List(Count(0, MOST_STATES), metadata=about("No training epoch has these labels."))
    epochs = Count(0, allow_none=True)
    log_likelihood = ma.fields.Float(allow_none=True)
    stop_reason = Text(metadata=about("converged, max_iterations or imported."))
    iterations = Count(0, allow_none=True)
    range = Numbers(2, "The training data's minima, then maxima.", allow_none=True)
    settings = ma.fields.Dict()
    derived_by = ma.fields.List(Text(), metadata=about("The filters between the stored series and the training data."))
    derived_with = ma.fields.Dict(metadata=about("The settings of those filters, such as `resample.interval`."))
    active = ma.fields.Boolean()
    created = ma.fields.String(allow_none=True)
    links = ma.fields.List(ma.fields.Dict())

    @ma.post_load
    def _build(self, data: dict[str, Any], **_: Any) -> Model:
        if not 0 < len(data["initial"]) <= MOST_STATES or not data["means"].size:
            raise ma.ValidationError(f"a model has 1 to {MOST_STATES} states, and at least one channel")
        hmm = Hmm(data["initial"], data["transitions"], data["means"], data["covariances"])
        checked(hmm.check)
        width = hmm.means.shape[1]
        channels = data.get("channels")
        preprocessing = data.get("preprocessing")
        if channels is not None and not len(channels) == len(set(channels)) == width:
            raise ma.ValidationError(f"must be {width} different names, as the means have", "channels")
        if preprocessing and len(preprocessing.noise) != width:
            raise ma.ValidationError(f"must be for {width} channels, as the means are", "preprocessing")
        history = data.get("history")
        if any(len(vector) != width for vector in vectors_of(history, preprocessing.bends if preprocessing else ())):
            raise ma.ValidationError(f"each change and each bend must be for {width} channels, as the means are")
        if history and history.states.max() >= hmm.states:
            raise ma.ValidationError(f"names a state beyond the model's {hmm.states}", "history")
        return Model(
            hmm,
            network=data.get("network"),
            station=data.get("station"),
            channels=tuple(channels) if channels else None,
            span=(data["span"][0], data["span"][1]) if data.get("span") else None,
            interval=round(data["interval"] * SECOND) if data.get("interval") else None,
            preprocessing=preprocessing,
            history=history,
            training=_training_of(data, width),
            derived_by=tuple(data.get("derived_by", ())),
            derived_with=data.get("derived_with", {}),
        )


def _training_of(data: dict[str, Any], width: int) -> Training:
    stated = {
        name: data[name]
        for name in ("epochs", "log_likelihood", "stop_reason", "iterations", "settings")
        if name in data
    }
    training = Training(**stated, unused_states=tuple(data.get("unused_states", ())))
    extremes = data.get("range")
    if extremes is None:
        return training
    if extremes.shape != (2, width):
        raise ma.ValidationError(f"must be two rows of {width} numbers", "range")
    return replace(training, minimum=extremes[0], maximum=extremes[1])


def _preprocessing_document(preprocessing: Preprocessing) -> dict[str, Any]:
    return {
        "trend": trend_document(preprocessing.trend),
        "spikes": vars(preprocessing.spikes),
        "noise": preprocessing.noise,
        "fitted_until": format_instant(preprocessing.fitted_until),
        "valid_until": format_instant(preprocessing.valid_until),
        "bends": [bend_document(bend) for bend in preprocessing.bends],
    }


def trend_document(trend: Trend) -> dict[str, Any]:
    return {**vars(trend), "reference_time": format_instant(trend.reference_time)}


def model_document(model: Model) -> dict[str, Any]:
    training = model.training
    return {
        "id": model.id,
        "network": model.network,
        "station": model.station,
        "active": model.active,
        "channels": model.channels,
        "span": [format_instant(end) for end in model.span] if model.span else None,
        "interval": model.interval / SECOND if model.interval else None,
        "epochs": training.epochs,
        "states": model.hmm.states,
        "unused_states": training.unused_states,
        "log_likelihood": training.log_likelihood,
        "stop_reason": training.stop_reason,
        "iterations": training.iterations,
        **vars(model.hmm),
        "preprocessing": _preprocessing_document(model.preprocessing) if model.preprocessing else None,
        "history": history_document(model.history) if model.history else None,
        "range": None if training.minimum is None else [training.minimum, training.maximum],
        "derived_by": model.derived_by,
        "derived_with": dict(model.derived_with),
        "settings": dict(training.settings),
        "created": optional_time(model.created),
    }
