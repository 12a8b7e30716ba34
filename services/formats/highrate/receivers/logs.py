"""Reads files of a receiver's binary messages."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

from services.core.errors import InvalidInput
from services.core.times import gps_to_utc
from services.formats.contract import Batch, Format, ReadOptions, Rows, UnknownFormat
from services.formats.highrate import rollover
from services.formats.highrate.nmea import NMEA
from services.formats.highrate.receivers import sbf, ubx
from services.formats.highrate.receivers.epochs import (
    Epochs,
    assemble,
    first_stated_time,
    other_datum,
    start_of_last_epoch,
)
from services.formats.highrate.receivers.protocol import Message, Protocol, UnusableMessage
from services.formats.highrate.receivers.scanning import Scan, scan, whole_messages
from services.formats.naming import station_of
from services.formats.pieces import PieceFile
from services.formats.positions import LocalConverter
from services.formats.source import Source

_BLOCK_BYTES = 1 << 20


def _recognises(protocol: Protocol, source: Source, options: ReadOptions) -> bool:
    """Tell whether a file has this protocol's messages. One whose only positions are NMEA is left to that reader."""
    has_messages = False
    for start, end in whole_messages(source.magic, protocol):
        has_messages = True
        with suppress(UnusableMessage):
            message = protocol.parse(source.magic[start:end])
            if message and message.position:
                return True
    return has_messages and not NMEA.recognises(source, options)


def _scans(source: Source, protocol: Protocol, options: ReadOptions) -> Iterator[Scan]:
    """Yield what each block of a file has. An epoch that is cut counts in the block where it ends."""
    unfinished = b""
    held: list[Message] = []  # those of the last epoch, of which more may follow
    for offset in range(0, source.size, _BLOCK_BYTES):
        is_last = offset + _BLOCK_BYTES >= source.size
        data = unfinished + source.bytes_at(offset, _BLOCK_BYTES)
        scanned = scan(data, protocol, is_last=is_last)
        unfinished = data[scanned.end :]
        messages = held + scanned.messages
        finished = len(messages) if is_last else start_of_last_epoch(messages)
        held = messages[finished:]
        options.check_whole("an epoch", sum(len(message.data) for message in held))
        yield replace(scanned, messages=messages[:finished])


@dataclass
class _ParsedLog:
    """This holds a file's epochs, and counts what was left out by the reason."""

    pieces: PieceFile[Rows]  # in GPS time and with no code yet, under their datum
    datums: Counter[str] = field(default_factory=Counter)
    unusable_epochs: Counter[str] = field(default_factory=Counter)
    unusable_bytes: Counter[str] = field(default_factory=Counter)
    has_position_messages: bool = False
    stated_time: int | None = None  # of the first message that tells its week

    def parse(self, source: Source, protocol: Protocol, options: ReadOptions) -> None:
        scans = _scans(source, protocol, options)
        first_scan = next(scans, Scan())
        # The week dates earlier messages too. If the first block does not tell it, later ones are scanned twice.
        ahead = chain([first_scan], _scans(source, protocol, options))
        self.stated_time = first_stated_time(message for scanned in ahead for message in scanned.messages)
        near_time = self.stated_time or options.date or 0
        for scanned in chain([first_scan], scans):
            self.unusable_bytes.update(unusable.reason for unusable in scanned.unusable)
            self.has_position_messages |= any(message.position or message.fault for message in scanned.messages)
            epochs = assemble(scanned.messages, protocol, near_time)
            near_time = epochs.latest_time
            self._add(epochs)

    def _add(self, epochs: Epochs) -> None:
        self.unusable_epochs.update(unusable.reason for unusable in epochs.unusable)
        for datum, part in epochs.by_datum().items():
            self.datums[datum] += len(part.usable)
            self.pieces.add(replace(part.rows("", part.gps_time), time=part.gps_time), datum)

    @property
    def usual_datum(self) -> str:
        return max(self.datums, key=self.datums.__getitem__, default="")

    def left_out(self) -> Counter[str]:
        usual = self.usual_datum
        others = {other_datum(datum, usual): count for datum, count in self.datums.items() if datum != usual}
        return self.unusable_epochs + Counter(others) + self.unusable_bytes


def _read(protocol: Protocol, source: Source, options: ReadOptions) -> Iterator[Batch]:
    with PieceFile[Rows]() as pieces:
        log = _ParsedLog(pieces)
        log.parse(source, protocol, options)
        if not log.has_position_messages:
            raise UnknownFormat(f"{source.name} holds no positions: it has no {protocol.wanted} that can be used")
        reasons = log.left_out()
        if not log.datums:
            raise InvalidInput(f"{source.name} has no position that can be used: {reasons.most_common(1)[0][0]}")
        if log.stated_time is None and options.date is None:
            raise InvalidInput(f"{source.name} has no message that tells the week; set `date` to its first day")

        warnings = [f"{count} records were left out: {reason}" for reason, count in reasons.items()]
        correction = None
        if protocol.may_roll_over and log.stated_time is not None:
            correction, date_warnings = rollover.correction_of_file(
                lambda: (rows.time for rows in pieces.under(log.usual_datum)), source, options.date
            )
            warnings += date_warnings
        code = station_of(source, options)

        def in_utc() -> Iterator[tuple[Rows, None]]:
            for rows in pieces.under(log.usual_datum):
                gps_time = correction.apply(rows.time) if correction else rows.time
                yield replace(rows, codes=(code,), time=gps_to_utc(gps_time)), None

        yield from LocalConverter(source, options, log.usual_datum).batches(in_utc, warnings)


UBX = Format("ubx", partial(_recognises, ubx.UBX), partial(_read, ubx.UBX))
SBF = Format("sbf", partial(_recognises, sbf.SBF), partial(_read, sbf.SBF))
