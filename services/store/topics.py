"""The topic log: ordered, durable messages."""

import json
import struct
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from services.domain import Frame
from services.errors import NotFound
from services.store.database import Transaction, clock, upsert
from services.store.tables import messages, topics

_FRAME_FORMAT = 1
_MOST_PAGE_BYTES = 8 << 20


@dataclass(frozen=True)
class Topic:
    name: str
    network: str | None
    kind: str
    last_offset: int


@dataclass(frozen=True, eq=False)
class Message:
    offset: int  # from 1, with no holes
    created: int
    frame: Frame


def publish(transaction: Transaction, name: str, frame: Frame, *, network: str | None = None) -> int:
    """Append a frame, creating the topic if need be. Returns its offset.

    The counter row stays locked until commit, so offsets become visible in order. A sequence would let a reader see
    a later one first, and skip the earlier for good.
    """
    first = upsert(transaction, topics).values(name=name, network=network, kind="series", last_offset=1)
    counter = first.on_conflict_do_update(index_elements=["name"], set_={"last_offset": topics.c.last_offset + 1})
    offset: int = transaction.execute(counter.returning(topics.c.last_offset)).scalar_one()
    row = {"topic": name, "offset": offset, "created": clock(transaction), "payload": _pack(frame)}
    transaction.execute(sa.insert(messages), row)
    return offset


def list_all(transaction: Transaction) -> list[Topic]:
    return [Topic(*row) for row in transaction.execute(sa.select(topics).order_by(topics.c.name))]


def read(transaction: Transaction, name: str, *, after: int, limit: int) -> list[Message]:
    """Up to `limit` messages; fewer when they are large, but never none while there are any."""
    if transaction.scalar(sa.select(topics.c.name).where(topics.c.name == name)) is None:
        raise NotFound(f"there is no topic {name!r}; /topics lists them")
    wanted = (messages.c.topic == name) & (messages.c.offset > after)
    sizes = sa.select(sa.func.length(messages.c.payload)).where(wanted).order_by(messages.c.offset).limit(limit)
    count = int(np.searchsorted(np.cumsum(transaction.scalars(sizes).all()), _MOST_PAGE_BYTES)) + 1
    rows = transaction.execute(sa.select(messages).where(wanted).order_by(messages.c.offset).limit(min(count, limit)))
    return [Message(row.offset, row.created, _unpack(row.payload)) for row in rows]


def _pack(frame: Frame) -> bytes:
    """Format number, header length, JSON header, then little-endian bounds, times, values and any sigmas."""
    names = {name: getattr(frame, name) for name in ("stations", "channels", "quantity", "interval")}
    header = json.dumps(names).encode()
    header += b" " * (-len(header) % 8)
    tables = [frame.values] if frame.sigmas is None else [frame.values, frame.sigmas]
    arrays = [frame.bounds.astype("<i8"), frame.time.astype("<i8"), *(table.astype("<f8") for table in tables)]
    return b"".join([struct.pack("<II", _FRAME_FORMAT, len(header)), header, *(array.tobytes() for array in arrays)])


def _unpack(payload: bytes) -> Frame:
    version, length = struct.unpack_from("<II", payload)
    if version != _FRAME_FORMAT:
        raise ValueError(f"a message has format {version}, from a newer Groundstate")
    header = json.loads(payload[8 : 8 + length])
    stations, channels = tuple(header["stations"]), tuple(header["channels"])
    bounds, rest = np.split(np.frombuffer(payload, "<i8", offset=8 + length), [len(stations) + 1])
    time, numbers = np.split(rest, [bounds[-1]])
    values, *sigmas = numbers.view("<f8").reshape(-1, len(time), len(channels))
    return Frame(
        stations, bounds, time, values, channels, sigmas[0] if sigmas else None, header["quantity"], header["interval"]
    )
