"""500 SSE clients of a 100-station chain, and the API's answers meanwhile"""

import multiprocessing
import selectors
import socket
import threading
import time

import numpy as np

from benchmarks.common import row, table_head, timed, verdict
from benchmarks.live import DURATION, percentile, service, started

_CLIENTS, _STALLED, _STATIONS = 500, 20, 100
_PATHS = ("/collections/stations/items?limit=100", "/networks/net", "/chains", "/collections/net/locations/SIM1?f=csv")


def _clients(port: int, pipe) -> None:
    """Some more never read. Gives how many messages each of the others had."""
    selector, counts, connections = selectors.DefaultSelector(), np.zeros(_CLIENTS, int), []
    for number in range(_CLIENTS + _STALLED):
        connections.append(connection := socket.create_connection(("127.0.0.1", port)))
        connection.sendall(b"GET /stream?topics=modes.* HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert connection.recv(12).endswith(b"200")
        if number < _CLIENTS:
            selector.register(connection, selectors.EVENT_READ, [number, b""])
    pipe.send(None)
    while not pipe.poll():
        for key, _ in selector.select(0.2):
            data = key.data[1] + key.fileobj.recv(1 << 20)
            counts[key.data[0]], key.data[1] = counts[key.data[0]] + data.count(b"\ndata: "), data[-6:]
    pipe.send(counts)


def run() -> bool:
    met, seconds = True, int(DURATION / 10)
    table_head("Database", "Clients", "Messages each", "API median, ms", "p99", "Most", "Labels' p99, ms", "MB")
    for database in ("PostgreSQL", "SQLite"):
        with service(database) as running:
            load, (ours, theirs) = started(running, _STATIONS, "CSV"), multiprocessing.Pipe()
            for clients in (0, _CLIENTS):
                if clients:
                    port = int(running.server.url.rpartition(":")[2])
                    multiprocessing.get_context("spawn").Process(
                        target=_clients, args=(port, theirs), daemon=True
                    ).start()
                    ours.recv()
                epochs, answers = [], []
                (sender := threading.Thread(target=lambda: epochs.extend(load.run(seconds)))).start()  # noqa: B023
                while sender.is_alive():
                    path = _PATHS[len(answers) % len(_PATHS)]
                    answers.append(1000 * timed(lambda: running.api.client.get(path).raise_for_status())[0])  # noqa: B023
                    time.sleep(0.037)
                latencies, counts = load.milliseconds(epochs), np.array([seconds])
                if clients:
                    ours.send(None)
                    counts = ours.recv()
                figures = (f"{percentile(np.array(answers), share):.0f}" for share in (0.5, 0.99, 1))
                row(
                    database,
                    clients + 1,
                    f"{counts.min()} of {seconds}",
                    *figures,
                    f"{percentile(latencies, 0.99):.0f}",
                    f"{running.megabytes():.0f}",
                )
                met &= percentile(np.array(answers), 0.99) < 100 and counts.min() == seconds
    return verdict("every client gets every message, and the API's p99 is under 100 ms", met)
