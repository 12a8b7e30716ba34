"""Which model each station is labelled under, when `evaluate` runs in a chain."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from services.analysis.live.timeline import Timeline
from services.analysis.modes.online import AssignedModel
from services.core.errors import InvalidInput
from services.core.model import Model
from services.core.times import SECOND
from services.filters.base.context import Context
from services.filters.modes.chain_training import ChainTraining

_CHANGED_AT_ONCE = 100  # each station brings its waiting epochs along, while new epochs must not wait
_GROSS_MISMATCH = 100  # times the series' interval; a station may be slower than most, so no less can be told
_LOADED_AT_ONCE = 2000  # stations

_InUse = Mapping[str, Model | AssignedModel]  # by station


class ChainModels:
    """Finds each station's model: the one given for all, or else its active one, or else one that the chain trained."""

    def __init__(
        self, context: Context, timeline: Timeline, given: Model | str | None, training: ChainTraining
    ) -> None:
        self._context = context
        self._timeline = timeline
        self._training = training
        self._given = self._stored_model(given) if isinstance(given, str) else given
        self._first_channels: dict[str, tuple[str, ...]] = {}  # those that each station came with
        self._all_channels: set[str] = set()
        self._unusable_ids: set[str] = set()
        self._defaults_in_use: Mapping[str, str] | None = None  # the default models, once no station has to change

    def note_channels(self, new_names: Sequence[str], channels: tuple[str, ...]) -> None:
        """Note the channels of a message. A model that did not suit may suit a new one."""
        if not self._all_channels.issuperset(channels):
            self._all_channels.update(channels)
            self._unusable_ids = set()
            self.look_again()
        self._first_channels.update(dict.fromkeys(new_names, channels))

    def look_again(self) -> None:
        self._defaults_in_use = None

    def changed_stations(self, in_use: _InUse) -> Sequence[str]:
        """Name some of the stations whose model is not the one that they should have; as many as make one message."""
        defaults = self._context.stations.default_models()
        if defaults is self._defaults_in_use:
            return []
        changed = []
        for name in self._timeline.names:
            current_id = in_use[name].id if name in in_use else None
            if self._wanted_id(defaults, name) != current_id:
                changed.append(name)
            if len(changed) == _CHANGED_AT_ONCE:
                break
        self._defaults_in_use = None if changed else defaults
        return self._training.first_for_one_message(changed)

    def load_in_portions(self, names: Sequence[str]) -> Iterator[dict[str, Model]]:
        """Do as `load` does, without having a large network's models in memory at once."""
        for start in range(0, len(names), _LOADED_AT_ONCE):
            yield self.load(names[start : start + _LOADED_AT_ONCE])

    def load(self, names: Sequence[str]) -> dict[str, Model]:
        """Return the models of those of these stations that have one that suits their series."""
        models = dict.fromkeys(names, self._given) if self._given else self._default_models(names)
        usable = {}
        for name, model in models.items():
            channels = sorted(self._all_channels) if model.channels else self._first_channels[name]
            mismatch = _mismatch(model, channels, self._timeline.interval)
            if mismatch is None:
                usable[name] = model if model.channels else replace(model, channels=self._first_channels[name])
            elif self._given:
                raise InvalidInput(f"model: {mismatch}")
            else:
                self._unusable_ids.add(model.id or "")
                self._context.warn(f"station {name} is not labelled: {mismatch}; activate another")
        return usable

    def state(self, in_use: _InUse) -> dict[str, Any]:
        return {
            "names": list(in_use),
            "ids": [model.id for model in in_use.values()],
            "model_channels": [model.channels for model in in_use.values()],
            "channels": self._first_channels,
            "every_channel": sorted(self._all_channels),
            "unusable": sorted(self._unusable_ids),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._first_channels = {name: tuple(channels) for name, channels in state["channels"].items()}
        self._all_channels = set(state["every_channel"])
        self._unusable_ids = set(state["unusable"])

    def in_use_at(self, state: Mapping[str, Any]) -> Iterator[dict[str, Model]]:
        """Give, in portions, the models that were in use when a state was saved and that still exist."""
        entries = list(zip(state["names"], state["ids"], state["model_channels"], strict=True))
        for start in range(0, len(entries), _LOADED_AT_ONCE):
            portion = entries[start : start + _LOADED_AT_ONCE]
            ids = [model_id for _, model_id, _ in portion]
            stored = {} if self._given else self._context.records.models(ids, deleted_too=True)
            in_use = {}
            for name, model_id, channels in portion:
                model = self._given or stored.get(model_id)
                if model:
                    in_use[name] = replace(model, channels=tuple(channels))
            yield in_use

    def _stored_model(self, model_id: str) -> Model:
        found = self._context.records.models([model_id], deleted_too=True)
        if not found:
            raise InvalidInput(f"model: there is no model {model_id!r}; /models lists them")
        return found[model_id]

    def _wanted_id(self, defaults: Mapping[str, str], name: str) -> str | None:
        model_id = defaults.get(name) or self._training.own_model_ids.get(name)
        return None if model_id in self._unusable_ids else model_id

    def _default_models(self, names: Sequence[str]) -> dict[str, Model]:
        defaults = self._context.stations.default_models()
        ids = {}
        for name in names:
            model_id = self._wanted_id(defaults, name)
            if model_id:
                ids[name] = model_id
        stored = self._context.records.models(list(ids.values()))
        models = {}
        for name, model_id in ids.items():
            if model_id in stored:
                models[name] = stored[model_id]
            else:
                self._training.own_model_ids.pop(name, None)
        return models


def _mismatch(model: Model, channels: Sequence[str], interval: int | None) -> str | None:
    """Say why a model cannot label a series, if it cannot."""
    width = model.hmm.means.shape[1]
    if model.channels and not set(model.channels) & set(channels):
        return f"the model is of {', '.join(model.channels)}, but the series has {', '.join(channels)}"
    if not model.channels and width != len(channels):
        return f"the model has {width} channels, but the series has {len(channels)}"
    if model.interval and interval and model.interval > _GROSS_MISMATCH * interval:
        return f"the model is for an epoch every {model.interval / SECOND:g} s, not {interval / SECOND:g} s"
    return None
