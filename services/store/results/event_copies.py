"""Sees to it that stored events keep their series when their network's epochs expire."""

import sqlalchemy as sa

from services.core.events import Excerpt
from services.core.frame import Frame
from services.core.messages import encode_excerpt
from services.core.network import Network
from services.core.times import SECOND, Span
from services.store import stations
from services.store.database import Transaction, acquire_lock, clock
from services.store.epochs import series
from services.store.schema.tables import event_series, events

_MARGIN_EPOCHS = 90  # before an event and after it
_MOST_STATIONS = 100  # of one event, which lists the clearest first
_MOST_EPOCHS = 1_000_000  # of one event
_MOST_COPIES = 8  # in one transaction
# An event that has had no update for longer than both of these is taken to be over.
_OPEN_EPOCHS = 10
_LEAST_OPEN = 600 * SECOND


def margin_of(network: Network) -> int:
    """Return how long before an event and after it the epochs count as that event's."""
    return _MARGIN_EPOCHS * max(network.interval or 0, SECOND)


def start_of_open_events(transaction: Transaction, network: Network) -> int | None:
    """Return the time of the earliest event that a chain is still updating. Each update reads its epochs again."""
    lately = clock(transaction) - max(_OPEN_EPOCHS * (network.interval or 0), _LEAST_OPEN)
    is_open = events.c.properties["final"].as_boolean().is_(False) & (events.c.updated > lately)
    start: int | None = transaction.scalar(
        sa.select(sa.func.min(events.c.first_time)).where(events.c.network == network.id, is_open)
    )
    return start


def copy_series(transaction: Transaction, network: Network, before: int) -> bool:
    """Give a copy of their series to a few events that have none, and would lose epochs before a time.

    Tell whether all have one now. The network must be locked.
    """
    margin = margin_of(network)
    has_copy = sa.exists().where(event_series.c.event == events.c.id)
    query = sa.select(events).where(events.c.network == network.id, events.c.first_time < before + margin, ~has_copy)
    if transaction.execute(query.limit(1)).first() is None:
        return True
    acquire_lock(transaction, "events")
    rows = transaction.execute(query.limit(_MOST_COPIES)).all()
    for row in rows:
        codes = [entry["station"].removeprefix(f"{network.id}:") for entry in row.properties.get("stations", ())]
        span = Span(row.first_time - margin, row.last_time + margin)
        excerpt = _excerpt_of(transaction, network, codes[:_MOST_STATIONS], span)
        # An empty payload marks an event that had nothing to copy, so that it is not tried again.
        payload = encode_excerpt(excerpt) if excerpt else b""
        transaction.execute(sa.insert(event_series), {"event": row.id, "payload": payload})
    return len(rows) < _MOST_COPIES


def _excerpt_of(transaction: Transaction, network: Network, codes: list[str], span: Span) -> Excerpt | None:
    stored = stations.find(transaction, network.id, codes)
    frames: list[Frame] = []
    for code in dict.fromkeys(codes):
        if code in stored and sum(map(len, frames)) < _MOST_EPOCHS:
            frames.append(series.read(transaction, network, stored[code], span))
    frames = [frame for frame in frames if len(frame)]
    if not frames:
        return None
    return Excerpt(Frame.join(frames), tuple(stored[frame.station].station for frame in frames))
