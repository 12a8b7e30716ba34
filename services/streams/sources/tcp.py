"""A TCP server that sends positions to whoever connects."""

import select
import socket
import time
from collections.abc import Iterator

import marshmallow as ma

from schemas.base import Count, Seconds, Text, about
from services.messages import Raw
from services.streams.shift import QUIET, Shift
from services.streams.sources import intake
from services.streams.sources.contract import FeedSchema, Settings, SourceType

_CONNECT_TIMEOUT, _WAKE = 10.0, 0.25
_LULL, _LONGEST_GATHERING, _MOST_BYTES = 0.02, 0.2, 4 << 20  # an epoch's burst goes into one transaction
_HEALTHY = 10.0  # seconds of a connection, after which the back-off starts over


class TcpSchema(FeedSchema):
    host = Text(required=True, longest=253, metadata=about("One that the operator has listed."))
    port = Count(1, 65_535, required=True)
    send = ma.fields.String(validate=ma.validate.Length(max=4096), metadata=about("Sent on connecting, as a login."))
    timeout = Seconds("Of silence, after which it connects anew.", lowest=0.1, load_default=30.0)


def _run(shift: Shift, settings: Settings) -> None:
    address, failures = (settings["host"].strip("[]"), settings["port"]), 0
    shift.policy.hosts.check(*address)
    state = shift.flow.progress.get("feed", {}) | {"rest": ""}
    while not shift.ending.is_set():
        began, has_heard = time.monotonic(), False
        try:
            with socket.create_connection(address, _CONNECT_TIMEOUT) as connection:
                connection.sendall(settings.get("send", "").encode(errors="replace"))
                shift.note(counts={"connections": 1}, connected=True)
                for data in _bursts(connection, shift, settings["timeout"]):
                    delivery, state = intake.decode(shift.database, settings, state, Raw(data))
                    intake.deliver(shift, delivery, {"feed": state})
                    has_heard = True
            cause = None
        except (OSError, UnicodeError) as error:
            cause = f"{address[0]} port {address[1]}: {getattr(error, 'strerror', None) or error}"
        if has_heard:
            delivery, state = intake.decode(shift.database, settings, state, Raw(b"", is_last=True))
            intake.deliver(shift, delivery, {"feed": state})
        shift.note(cause, connected=False)
        failures = 1 if has_heard and time.monotonic() - began > _HEALTHY else min(failures + 1, 4 if has_heard else 99)
        shift.back_off(failures)


def _bursts(connection: socket.socket, shift: Shift, timeout: float) -> Iterator[bytes]:
    """Ends with the shift, or raises OSError once all that came has been given."""
    poller, heard, began, data = select.poll(), time.monotonic(), 0.0, bytearray()
    poller.register(connection, select.POLLIN)
    try:
        while not shift.ending.is_set():
            if is_ready := bool(poller.poll(1000 * (_LULL if data else _WAKE))):
                if not (piece := connection.recv(1 << 20)):
                    raise OSError("the server closed the connection")
                heard, began = time.monotonic(), began if data else time.monotonic()
                data += piece
            elif not data and time.monotonic() - heard > timeout:
                raise OSError(f"nothing came for {timeout:g} s")
            elif time.monotonic() - heard > QUIET:
                shift.rest()
            if data and (not is_ready or heard - began > _LONGEST_GATHERING or len(data) > _MOST_BYTES):
                whole, data = bytes(data), bytearray()
                yield whole
    except OSError:
        yield from [bytes(data)] * bool(data)
        raise
    yield from [bytes(data)] * bool(data)


TCP = SourceType(
    "tcp", TcpSchema, _run, lambda _, settings, policy: policy.hosts.check(settings["host"], settings["port"])
)
