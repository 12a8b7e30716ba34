"""Messages as clients get them: each kind in the shape of its filter's batch result.

A message may have 10,000 stations and come each second, so whole columns are converted at once, and the entries are
plain dicts of slices.
"""

import base64
from collections.abc import Container, Iterator
from itertools import islice, pairwise
from typing import Any, get_args

import numpy as np

from schemas.encoding import embedded, to_json
from schemas.segmentations import station_change, with_states
from schemas.series import quality_names
from services.analysis.modes.changes import change_of_state
from services.core import rearrange
from services.core.arrays import Floats, Integers
from services.core.frame import Frame
from services.core.labels import IGNORED, PROVISIONAL, Labels, reasons_to_retrain
from services.core.messages import AlertKind, Content, Document, Raw, Series
from services.core.records import document_of
from services.core.station_changes import StateChange
from services.core.times import format_instant, format_instants
from services.store.streams.topics import Message

_ENTRIES_IN_A_PORTION = 250


def message_document(message: Message, stations: Container[str] | None = None) -> dict[str, Any]:
    """Return a message as JSON. Of series and labels, only these stations are given."""
    content = message.content
    document = {"offset": message.offset, "created": format_instant(message.created)}
    if message.kind in get_args(AlertKind):
        document["arrived"] = format_instant(message.arrived)
    if isinstance(content, Raw):
        document["encoding"] = "base64"
        if content.stream:
            document["stream"] = content.stream
    document["data"] = _data(content, stations)
    return document


def _data(content: Content, stations: Container[str] | None) -> Any:
    if isinstance(content, Series):
        frame = content.frame
        if stations is not None:
            frame = rearrange.of_stations(frame, np.array([code in stations for code in frame.stations], bool))
        return {"series": _in_portions(_series(frame))}
    if isinstance(content, Labels):
        return {"segmentations": _in_portions(_segmentations(content, stations))}
    if isinstance(content, Raw):
        return base64.b64encode(content.data).decode()
    if isinstance(content, Document):
        return embedded(content.data)
    return content.data.decode()


def _in_portions(entries: Iterator[dict[str, Any]]) -> list[Any]:
    """Encode entries as they are made. As objects, those of a large network would take ten times the memory."""
    encoded = []
    while portion := list(islice(entries, _ENTRIES_IN_A_PORTION)):
        without_brackets = to_json(portion)[1:-1]
        encoded.append(embedded(without_brackets))
    return encoded


def _time_texts(time: Integers) -> list[str]:
    distinct, index = np.unique(time, return_inverse=True)
    texts: list[str] = np.array(format_instants(distinct), object)[index].tolist()
    return texts


def _series(frame: Frame) -> Iterator[dict[str, Any]]:
    time = _time_texts(frame.time)
    values = frame.values.tolist()
    sigmas = [] if frame.sigmas is None else frame.sigmas.tolist()
    row_has_sigmas = ~np.isnan(frame.sigmas_or_nan()).all(axis=1)
    rows_with_sigmas = np.bincount(rearrange.owners(frame), row_has_sigmas).tolist()
    bounds = pairwise(frame.bounds.tolist())
    for code, (start, stop), has_sigmas in zip(frame.stations, bounds, rows_with_sigmas, strict=True):
        document = {
            "station": code,
            "channels": frame.channels,
            "quantity": frame.quantity,
            "time": time[start:stop],
            "values": values[start:stop],
        }
        if has_sigmas:
            document["sigmas"] = sigmas[start:stop]
        if frame.quality is not None and frame.quality[start:stop].any():
            document["quality"] = quality_names(frame.quality[start:stop])
        yield document


def _segmentations(labels: Labels, stations: Container[str] | None) -> Iterator[dict[str, Any]]:
    time = _time_texts(labels.time)
    states = labels.states.tolist()
    is_final = (labels.marks & PROVISIONAL == 0).tolist()
    probabilities = labels.probabilities.round(12).tolist()
    changes_of_entry = _changes_by_entry(labels)
    entries = zip(
        labels.stations,
        labels.models,
        labels.channels,
        pairwise(_bounds(labels.sizes)),
        labels.widths.tolist(),
        _bounds(labels.sizes * labels.widths),
        labels.log_likelihoods.tolist(),
        _marks_by_entry(labels).tolist(),
        strict=False,  # the bounds are one more than the entries
    )
    for entry, (station, model, channels, (start, stop), width, first_cell, log_likelihood, marks) in enumerate(
        entries
    ):
        if start == stop or (stations is not None and station not in stations):
            continue
        reasons = reasons_to_retrain(marks)
        document = {
            "station": station,
            "model": model,
            "channels": channels,
            "changes": (),
            "log_likelihood": log_likelihood,
            "needs_retraining": bool(reasons),
            "warnings": reasons,
            "ignored": (),
            "time": time[start:stop],
            "states": states[start:stop],
            "final": is_final[start:stop],
        }
        if marks & IGNORED:
            ignored = start + np.flatnonzero(labels.marks[start:stop] & IGNORED)
            document["ignored"] = [time[row] for row in ignored.tolist() if is_final[row]]
        if entry in changes_of_entry:
            document |= _change_members(changes_of_entry[entry])
        if width:
            cells = range(first_cell, first_cell + (stop - start) * width, width)
            document["probabilities"] = [probabilities[cell : cell + width] for cell in cells]
        yield document


def _bounds(sizes: Integers) -> list[int]:
    """Return where each of some runs begins, and where the last ends."""
    bounds: list[int] = np.append(0, np.cumsum(sizes)).tolist()
    return bounds


def _marks_by_entry(labels: Labels) -> Integers:
    """Return for each entry all the marks that any of its rows has."""
    marks = np.zeros(len(labels.sizes), np.int64)
    np.bitwise_or.at(marks, np.repeat(np.arange(len(marks)), labels.sizes), labels.marks)
    return marks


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
