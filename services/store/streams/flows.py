"""Stores flows: the chains, sources and sinks, whose work never ends.

A worker holds a flow by a lease, and every write for the flow is made under that lease.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa

from services.core.errors import Conflict, NotFound
from services.core.times import SECOND
from services.store.database import NOW, Transaction, clock, clock_value, upsert
from services.store.schema.tables import flow_states, flow_topics, flows, messages, topics

Role = Literal["chain", "source", "sink"]
Status = Literal["running", "paused", "failed", "finished"]


class LeaseLost(Exception):
    """The flow was paused or deleted, or has passed to another worker."""


@dataclass(frozen=True)
class Flow:
    """A flow is a chain, a source or a sink, as its row in the database has it."""

    number: int
    role: Role
    id: str
    definition: dict[str, Any]  # as it was posted, but for its secrets
    status: Status
    progress: dict[str, Any]  # where it is
    figures: dict[str, Any]  # what it has done
    error: str | None
    error_time: int | None
    created: int
    worker: str | None
    lease: int  # rises at each claim and release; only the latest may write
    lease_expires: int | None
    tries: int  # claims since it last committed, was found idle, or was let go by a living worker
    needs_worker: bool
    secrets: str | None  # encrypted

    def __str__(self) -> str:
        return f"{self.role} {self.id}"


@dataclass(frozen=True)
class Link:
    """A link says that a flow reads a topic or writes to it, and how far it has read."""

    flow: int
    topic: str
    reads: bool
    done: int  # the last offset that it has processed
    needed_after: int  # its saved state is as of this offset


class Lease(NamedTuple):
    """This names one claim of one flow."""

    flow_number: int
    lease: int


_FIELDS = [flows.c[column.name] for column in fields(Flow)]
_RELEASED = {"worker": None, "lease_expires": None, "lease": flows.c.lease + 1}
_LONGEST_ERROR = 2000  # characters

# These run many times a second, and so are built once.
_BY_ID = sa.select(*_FIELDS).where(flows.c.role == sa.bindparam("role"), flows.c.id == sa.bindparam("id"))
_LEASES = sa.select(flows.c.number, flows.c.lease).where(flows.c.worker == sa.bindparam("holder"))
_ADVANCE = sa.update(flow_topics).where(
    flow_topics.c.flow == sa.bindparam("reader"), flow_topics.c.topic == sa.bindparam("read_topic"), flow_topics.c.reads
)


def create(
    transaction: Transaction,
    role: Role,
    flow_id: str,
    definition: Mapping[str, Any],
    *,
    reads: Mapping[str, int],
    writes: Collection[str],
    needs_worker: bool = True,
    secrets: str | None = None,
    progress: Mapping[str, Any] | None = None,
) -> Flow:
    """Store a new, running flow. `reads` has for each topic the offset after which it starts."""
    insert = upsert(transaction, flows).values(
        role=role,
        id=flow_id,
        definition=dict(definition),
        secrets=secrets,
        status="running",
        progress=dict(progress or {}),
        figures={},
        created=clock_value(transaction),
        lease=0,
        needs_worker=needs_worker,
    )
    row = transaction.execute(insert.on_conflict_do_nothing().returning(*_FIELDS)).first()
    if row is None:
        raise Conflict(f"id: there is a {role} {flow_id!r} already; delete it, or choose another id")
    flow = Flow(*row)
    relink(transaction, flow, reads=reads, writes=writes)
    return flow


def relink(transaction: Transaction, flow: Flow, *, reads: Mapping[str, int], writes: Collection[str]) -> None:
    """Make these the topics of a flow. It stays where it is in those that it reads already."""
    own = flow_topics.c.flow == flow.number
    name = flow_topics.c.topic
    is_wanted = (flow_topics.c.reads & name.in_(list(reads))) | (~flow_topics.c.reads & name.in_(list(writes)))
    transaction.execute(sa.delete(flow_topics).where(own, ~is_wanted))
    wanted = [Link(flow.number, topic, reads=True, done=after, needed_after=after) for topic, after in reads.items()]
    wanted += [Link(flow.number, topic, reads=False, done=0, needed_after=0) for topic in writes]
    transaction.execute(upsert(transaction, flow_topics).on_conflict_do_nothing(), [vars(link) for link in wanted])


def redefine(transaction: Transaction, flow: Flow, definition: Mapping[str, Any], **columns: Any) -> None:
    """Give a locked flow another definition, with which it is run next. A paused flow stays paused.

    If its `progress` is set too, its holder can write nothing more. Otherwise the holder is asked to stop, and keeps
    the lease until it has. So it can still commit what it has just received or sent.
    """
    columns |= {"definition": dict(definition), "error": None, "error_time": None}
    if flow.status != "paused":
        columns["status"] = "running"
    if "progress" in columns or flow.lease_expires is None:
        release(transaction, flow, **columns)
    else:
        record(transaction, flow, worker=None, tries=0, **columns)


def is_asked_to_stop(transaction: Transaction, flow: Flow) -> bool:
    """Tell a flow's holder whether the flow has been changed, paused, deleted or given to another worker."""
    query = sa.select(flows.c.worker).where(flows.c.number == flow.number, flows.c.lease == flow.lease)
    return transaction.scalar(query) is None


def keep_changed(transaction: Transaction, flow: Flow) -> Flow:
    """Let the holder of a changed flow keep it, and return it as it now is. Raise LeaseLost if it is released."""
    record(transaction, flow, worker=flow.worker)
    return get(transaction, flow.role, flow.id)


def get(transaction: Transaction, role: Role, flow_id: str, *, lock: bool = False) -> Flow:
    query = _BY_ID.with_for_update(key_share=True) if lock else _BY_ID
    row = transaction.execute(query, {"role": role, "id": flow_id}).first()
    if row is None:
        raise NotFound(f"there is no {role} {flow_id!r}; /{role}s lists them")
    return Flow(*row)


def lock_all(transaction: Transaction) -> None:
    """Make every flow's next commit wait until the transaction ends."""
    transaction.execute(sa.select(flows.c.number).order_by(flows.c.number).with_for_update(key_share=True)).all()


def list_all(transaction: Transaction, role: Role | None = None) -> list[Flow]:
    query = sa.select(*_FIELDS).order_by(flows.c.id)
    if role is not None:
        query = query.where(flows.c.role == role)
    return [Flow(*row) for row in transaction.execute(query)]


def links(transaction: Transaction, *, flow: Flow | None = None) -> list[Link]:
    """Return the links of one flow, or of all."""
    query = sa.select(*(flow_topics.c[column.name] for column in fields(Link))).order_by(flow_topics.c.topic)
    if flow is not None:
        query = query.where(flow_topics.c.flow == flow.number)
    return [Link(*row) for row in transaction.execute(query)]


def lags(transaction: Transaction) -> dict[int, int]:
    """Count the messages that each chain and sink has yet to process, by its number."""
    query = sa.select(flow_topics.c.flow, sa.func.sum(topics.c.last_offset - flow_topics.c.done)).join(topics)
    rows = transaction.execute(query.where(flow_topics.c.reads).group_by(flow_topics.c.flow))
    return {number: int(lag) for number, lag in rows}


def oldest_waiting(transaction: Transaction) -> dict[int, int]:
    """Return when the next message of each chain and sink was written, by its number. One that is done has none."""
    next_offset = sa.case((flow_topics.c.done < topics.c.expired, topics.c.expired), else_=flow_topics.c.done) + 1
    is_next = (messages.c.topic == topics.c.name) & (messages.c.offset == next_offset)
    query = sa.select(flow_topics.c.flow, sa.func.min(messages.c.created)).select_from(flow_topics).join(topics)
    rows = transaction.execute(query.join(messages, is_next).where(flow_topics.c.reads).group_by(flow_topics.c.flow))
    return dict(rows.all())


def delete(transaction: Transaction, flow: Flow) -> None:
    transaction.execute(sa.delete(flows).where(flows.c.number == flow.number))


def sources_of(transaction: Transaction, topic: str) -> list[Flow]:
    """Find the sources that write to a topic."""
    writers = sa.select(flow_topics.c.flow).where(flow_topics.c.topic == topic, ~flow_topics.c.reads)
    query = sa.select(*_FIELDS).where(flows.c.role == "source", flows.c.number.in_(writers)).order_by(flows.c.id)
    return [Flow(*row) for row in transaction.execute(query)]


def of_network(transaction: Transaction, network: str) -> list[Flow]:
    """Find the flows that would be deleted with a network. Refuse if one of them serves another network too."""
    linked = sa.select(flow_topics.c.flow).join(topics).where(topics.c.network == network)
    shared = sa.select(flow_topics.c.flow).join(topics).where(topics.c.network != network)
    query = sa.select(*_FIELDS).where(flows.c.number.in_(linked)).order_by(flows.c.number)
    names = [str(Flow(*row)) for row in transaction.execute(query.where(flows.c.number.in_(shared)).limit(10))]
    if names:
        raise Conflict(f"network {network} is connected to others; first delete {', '.join(names)}")
    return [Flow(*row) for row in transaction.execute(query)]


def is_any_free(transaction: Transaction, worker: str) -> bool:
    """Tell whether a claim could succeed. This takes no write lock."""
    return transaction.execute(_next_claimable(), {"now": clock(transaction), "claimant": worker}).first() is not None


def claim(transaction: Transaction, worker: str, lease_seconds: float) -> Flow | None:
    """Take the lease of a free flow, if there is one. The try is counted now, since a death may go unreported."""
    now = clock(transaction)
    query = _next_claimable().with_for_update(key_share=True, skip_locked=True)
    number = transaction.scalar(query, {"now": now, "claimant": worker})
    if number is None:
        return None
    update = sa.update(flows).where(flows.c.number == number)
    update = update.values(
        worker=worker,
        lease=flows.c.lease + 1,
        lease_expires=now + int(lease_seconds * SECOND),
        tries=flows.c.tries + 1,
    )
    return Flow(*transaction.execute(update.returning(*_FIELDS)).one())


def held_by(transaction: Transaction, worker: str) -> set[Lease]:
    return {Lease(*row) for row in transaction.execute(_LEASES, {"holder": worker})}


def renew(transaction: Transaction, held: Sequence[Flow], lease_seconds: float) -> None:
    """Extend the leases of some flows.

    A flow that is in mid-commit is passed over, or all would wait for it. Nobody can claim it meanwhile.
    """
    is_still_held = sa.tuple_(flows.c.number, flows.c.lease).in_([(flow.number, flow.lease) for flow in held])
    query = sa.select(flows.c.number).where(is_still_held).with_for_update(key_share=True, skip_locked=True)
    numbers = transaction.scalars(query).all()
    expires = clock(transaction) + int(lease_seconds * SECOND)
    transaction.execute(sa.update(flows).where(flows.c.number.in_(numbers)).values(lease_expires=expires))


def record(transaction: Transaction, flow: Flow, **columns: Any) -> None:
    """Set some columns of a flow, or raise LeaseLost if its lease is not the latest.

    Call this first in every transaction of a flow, even with no columns: it locks the row against a new claim until the
    commit.
    """
    if columns.get("error"):
        columns["error"] = columns["error"].replace("\0", "")[:_LONGEST_ERROR]
        columns["error_time"] = clock_value(transaction)
    update = sa.update(flows).where(flows.c.number == flow.number, flows.c.lease == flow.lease)
    if not transaction.execute(update.values(columns or {"lease": flow.lease})).rowcount:
        raise LeaseLost


def release(transaction: Transaction, flow: Flow, **columns: Any) -> None:
    """End a flow's lease, so that its holder can write nothing more. Its tries are cleared unless they are given."""
    columns.setdefault("tries", 0)
    record(transaction, flow, **_RELEASED, **columns)


def release_all(transaction: Transaction, worker: str) -> None:
    """Free the flows of a worker that was told to stop. They are not to blame, so their tries are cleared."""
    transaction.execute(sa.update(flows).where(flows.c.worker == worker).values(**_RELEASED, tries=0))


def forget_tries(transaction: Transaction, flow: Flow) -> None:
    """Clear a flow's tries, whoever holds it. A worker that has outlived its lease was not killed by the flow."""
    transaction.execute(sa.update(flows).where(flows.c.number == flow.number).values(tries=0))


def clear_tries(transaction: Transaction, flow: Flow) -> bool:
    """Clear the tries of a flow that its holder has found idle. Tell whether that was done.

    A flow that is in mid-commit is passed over, or the worker would wait for it.
    """
    held = sa.select(flows.c.number).where(flows.c.number == flow.number, flows.c.lease == flow.lease)
    if transaction.scalar(held.with_for_update(key_share=True, skip_locked=True)) is None:
        return False
    forget_tries(transaction, flow)
    return True


def report_death(transaction: Transaction, worker: str) -> None:
    """Free a dead worker's flows now, rather than when their leases run out."""
    transaction.execute(sa.update(flows).where(flows.c.worker == worker).values(_RELEASED))


def advance(transaction: Transaction, flow: Flow, done: Mapping[str, int], *, is_saved: bool) -> None:
    """Record how far a flow has read each topic. With `is_saved`, it will not need to read these messages again."""
    for topic, offset in done.items():
        columns = {"done": offset}
        if is_saved:
            columns["needed_after"] = offset
        transaction.execute(_ADVANCE, {"reader": flow.number, "read_topic": topic, **columns})


def release_messages(transaction: Transaction, flow: Flow, offsets: Mapping[str, int]) -> None:
    """Record that a flow will not need to read each topic's messages again, up to these offsets."""
    for topic, offset in offsets.items():
        transaction.execute(_ADVANCE, {"reader": flow.number, "read_topic": topic, "needed_after": offset})


def save_state(transaction: Transaction, flow: Flow, content: bytes | None) -> None:
    """Replace a flow's saved state, or delete it if `content` is None."""
    transaction.execute(sa.delete(flow_states).where(flow_states.c.flow == flow.number))
    if content is not None:
        transaction.execute(sa.insert(flow_states), {"flow": flow.number, "content": content})


def state(transaction: Transaction, flow: Flow) -> bytes | None:
    query = sa.select(flow_states.c.content).where(flow_states.c.flow == flow.number)
    content: bytes | None = transaction.scalar(query.execution_options(binary=True))
    return content


@cache
def _next_claimable() -> sa.Select[Any]:
    """Select the number of the flow that the worker `claimant` should claim next, at the time `now`.

    Flows whose last try came to nothing go one at a time, so that another death counts against only one.
    """
    held = flows.alias()
    is_claimants = held.c.worker == sa.bindparam("claimant")
    worker_is_trying = sa.exists().where(is_claimants, held.c.lease_expires >= NOW, held.c.tries > 0)
    is_free = flows.c.lease_expires.is_(None) | (flows.c.lease_expires < NOW)
    may_be_tried = (flows.c.tries == 0) | ~worker_is_trying
    query = sa.select(flows.c.number).where(flows.c.status == "running", flows.c.needs_worker, is_free, may_be_tried)
    return query.order_by(flows.c.tries, flows.c.number).limit(1)
