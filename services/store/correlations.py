"""For an earthquake of the catalogue and a network: the nearest stations, and a copy of their series."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import sqlalchemy as sa

from services.domain import Correlation, Excerpt
from services.errors import NotFound
from services.messages import decode_excerpt, encode_excerpt
from services.store import earthquakes, networks
from services.store.database import Transaction, clock, in_portions, take_turn, upsert
from services.store.tables import correlations


def save(transaction: Transaction, new: Sequence[Correlation]) -> None:
    """One whose earthquake or network has been deleted meanwhile is passed over, and so is one with under half of
    the epochs that are kept: the network may have lost them since."""
    if new:
        take_turn(transaction, "earthquakes")
    for one in new:
        with suppress(NotFound):
            number = earthquakes.get(transaction, one.earthquake).number
            if 2 * len(one.excerpt.frame) < _epochs(of_earthquakes(transaction, [number])[number].get(one.network, [])):
                continue
            key = {"earthquake": number, "network": networks.get(transaction, one.network).id}
            details = {"stations": one.stations, "updated": clock(transaction), "payload": encode_excerpt(one.excerpt)}
            insert = upsert(transaction, correlations).values(key | details)
            transaction.execute(insert.on_conflict_do_update(index_elements=list(key), set_=details))


def _epochs(stations: list[dict[str, Any]]) -> int:
    return sum(station["epochs"] for station in stations)


def of_earthquakes(transaction: Transaction, numbers: Sequence[int]) -> dict[int, dict[str, list[dict[str, Any]]]]:
    """The stations, by the earthquake's number and the network."""
    found: dict[int, dict[str, list[dict[str, Any]]]] = {number: {} for number in numbers}
    query = sa.select(*correlations.c["earthquake", "network", "stations"]).order_by(correlations.c.network)
    for some in in_portions(numbers):
        for number, network, stations in transaction.execute(query.where(correlations.c.earthquake.in_(some))):
            found[number][network] = stations
    return found


def excerpt(transaction: Transaction, number: int, network: str) -> Excerpt:
    own = correlations.c.earthquake == number, correlations.c.network == network
    return decode_excerpt(transaction.execute(sa.select(correlations.c.payload).where(*own)).scalar_one())
