"""The parts of a chain's large state. The state's head, which is in `flow_states`, says which of them count."""

import sqlalchemy as sa

from services.store.database import Transaction
from services.store.schema.tables import state_parts
from services.store.streams.flows import Flow


def numbers(transaction: Transaction, flow: Flow) -> list[int]:
    """Return the numbers of all the parts that a flow has, in order."""
    query = sa.select(state_parts.c.number).where(state_parts.c.flow == flow.number).order_by(state_parts.c.number)
    return list(transaction.scalars(query))


def add(transaction: Transaction, flow: Flow, number: int, content: bytes) -> None:
    transaction.execute(sa.insert(state_parts), {"flow": flow.number, "number": number, "content": content})


def get(transaction: Transaction, flow: Flow, number: int) -> bytes:
    query = sa.select(state_parts.c.content).where(state_parts.c.flow == flow.number, state_parts.c.number == number)
    content: bytes = transaction.execute(query.execution_options(binary=True)).scalar_one()
    return content


def delete(transaction: Transaction, flow: Flow, number: int) -> None:
    transaction.execute(sa.delete(state_parts).where(state_parts.c.flow == flow.number, state_parts.c.number == number))
