"""Encodes a message of labels as JSON, with an entry for each station in the shape of `evaluate`'s batch result.

A message may have 50,000 stations and come each second. Most of its entries differ only in their station, their model
and their log-likelihood. So the rest of an entry is encoded once for all that share it, and the texts are joined.
"""

from collections.abc import Container
from functools import reduce
from itertools import compress
from operator import or_
from typing import Any

import numpy as np
import orjson

from schemas.encoding import to_json
from schemas.segmentations import station_change, with_states
from services.analysis.modes.changes import change_of_state
from services.core.arrays import Floats, Integers
from services.core.labels import IGNORED, PROVISIONAL, Labels, reasons_to_retrain
from services.core.records import document_of
from services.core.station_changes import StateChange
from services.core.times import format_instants

_TO_NEXT_ENTRY = b'},{"station":'
_MOST_SHARED_ROWS = 4  # longer entries are seldom alike


def segmentations_json(labels: Labels, stations: Container[str] | None) -> bytes:
    """Return the JSON list of the entries that have rows, of these stations or of all."""
    is_given = labels.sizes > 0
    if stations is not None:
        is_given &= np.fromiter(map(stations.__contains__, labels.stations), bool, len(is_given))
    entries = np.flatnonzero(is_given)
    if not len(entries):
        return b"[]"

    flags = is_given.tolist()
    codes = list(compress(labels.stations, flags))
    model_ids = list(compress(labels.models, flags))

    # An entry is four texts, each of which ends with what goes before the next value.
    texts = [b""] * (4 * len(entries))
    texts[0::4] = _each_as_json(codes, followed_by=b',"model":')
    texts[1::4] = _each_as_json(model_ids, followed_by=b',"log_likelihood":')
    texts[2::4] = _each_number_as_json(labels.log_likelihoods[entries])
    texts[3::4] = _other_members_as_json(labels, entries, followed_by=_TO_NEXT_ENTRY)
    texts[0] = b'[{"station":' + texts[0]
    texts[-1] = texts[-1].removesuffix(_TO_NEXT_ENTRY) + b"}]"
    return b"".join(texts)


def _each_as_json(texts: list[Any], followed_by: bytes) -> list[bytes]:
    """Encode texts one by one. In indented JSON each has a line of its own, which is quicker than a call for each."""
    indented = orjson.dumps(texts, option=orjson.OPT_INDENT_2)
    without_brackets = indented.removeprefix(b"[\n  ").removesuffix(b"\n]")
    lines = without_brackets.replace(b",\n  ", followed_by + b"\n") + followed_by
    return lines.split(b"\n")


def _each_number_as_json(numbers: Floats) -> list[bytes]:
    as_list = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
    return as_list[1:-1].split(b",")


def _other_members_as_json(labels: Labels, entries: Integers, followed_by: bytes) -> list[bytes]:
    """Return the other members of each of some entries. Only the first entry of each kind is encoded."""
    members = _OtherMembers(labels)
    _, first_of_kind, kind_of_entry = np.unique(members.kinds()[entries], return_index=True, return_inverse=True)
    text_of_kind = [members.json_of(entry) + followed_by for entry in entries[first_of_kind].tolist()]
    texts: list[bytes] = np.array(text_of_kind, object)[kind_of_entry].tolist()
    return texts


class _OtherMembers:
    """This gives all members of an entry but its station, its model and its log-likelihood."""

    def __init__(self, labels: Labels) -> None:
        self._labels = labels
        self._bounds = np.append(0, np.cumsum(labels.sizes))
        self._first_cells = np.append(0, np.cumsum(labels.sizes * labels.widths))
        distinct_times, self._time_numbers = np.unique(labels.time, return_inverse=True)
        # Lists are sliced much faster than arrays.
        self._times = np.array(format_instants(distinct_times), object)[self._time_numbers].tolist()
        self._states = labels.states.tolist()
        self._marks = labels.marks.tolist()
        self._is_final = (labels.marks & PROVISIONAL == 0).tolist()
        self._probabilities = labels.probabilities.round(12).tolist()
        self._changes = _changes_by_entry(labels)

    def kinds(self) -> Integers:
        """Number the entries, so that those with the same number have the same other members."""
        labels = self._labels
        _, kinds = labels.channel_sets()
        states = labels.states.astype(np.int64) - labels.states.min()
        columns = (self._time_numbers, states, labels.marks)
        row_kinds = np.ravel_multi_index(columns, [int(column.max()) + 1 for column in columns])
        for place in range(min(labels.sizes.max(), _MOST_SHARED_ROWS)):
            has_row = place < labels.sizes
            row_kind = np.where(has_row, row_kinds.take(self._bounds[:-1] + place, mode="clip") + 1, 0)
            kinds = np.unique(kinds * (row_kind.max() + 1) + row_kind, return_inverse=True)[1]
        stands_alone = (labels.sizes > _MOST_SHARED_ROWS) | (labels.widths > 0) | (labels.change_counts > 0)
        return np.where(stands_alone, -1 - np.arange(len(kinds)), kinds)

    def json_of(self, entry: int) -> bytes:
        """Return the members as JSON, after a comma and with no braces."""
        labels = self._labels
        start, stop = self._bounds[entry : entry + 2].tolist()
        all_marks = reduce(or_, self._marks[start:stop])
        reasons = reasons_to_retrain(all_marks)
        members = {
            "channels": labels.channels[entry],
            "changes": (),
            "needs_retraining": bool(reasons),
            "warnings": reasons,
            "ignored": (),
            "time": self._times[start:stop],
            "states": self._states[start:stop],
            "final": self._is_final[start:stop],
        }
        if all_marks & IGNORED:
            ignored = [row for row in range(start, stop) if self._marks[row] & IGNORED and self._is_final[row]]
            members["ignored"] = [self._times[row] for row in ignored]
        if entry in self._changes:
            members |= _change_members(self._changes[entry])
        width = int(labels.widths[entry])
        if width:
            cells = range(self._first_cells[entry], self._first_cells[entry + 1], width)
            members["probabilities"] = [self._probabilities[cell : cell + width] for cell in cells]
        return b"," + to_json(members)[1:-1]


def _changes_by_entry(labels: Labels) -> dict[int, list[StateChange]]:
    """Return the changes of the few entries that have any."""
    by_entry: dict[int, list[StateChange]] = {}
    first_change = 0
    first_move = 0
    for entry in np.flatnonzero(labels.change_counts).tolist():
        count = int(labels.change_counts[entry])
        move_count = 2 * count * len(labels.channels[entry])
        rows = labels.changes[first_change : first_change + count].tolist()
        moves: Floats = labels.moves[first_move : first_move + move_count].reshape(count, 2, -1)
        by_entry[entry] = []
        for (time, previous_time, old, new), (displacement, sigma) in zip(rows, moves, strict=True):
            change = station_change(change_of_state(time, displacement, sigma), time, previous_time, labels.time)
            by_entry[entry].append(with_states(change, old, new))
        first_change += count
        first_move += move_count
    return by_entry


def _change_members(changes: list[StateChange]) -> dict[str, Any]:
    members = {"changes": [document_of(change) for change in changes if change.to_state is not None]}
    departures = [document_of(change) for change in changes if change.to_state is None]
    if departures:
        members["departures"] = departures
    return members
