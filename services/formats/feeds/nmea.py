"""NMEA from a receiver, where an epoch's position, errors and date are separate sentences."""

import re
from dataclasses import replace

from services.formats.feeds.contract import Decoded, Feed, Reject, source_of, whole_lines
from services.formats.highrate.nmea import Log, batch_of
from services.times import DAY

_SENTENCE = re.compile(r"[$!][^$!]*|[^$!]+")
_PATIENCE = 3  # fixes with no date, before the receiver is taken to send none


class NmeaFeed(Feed):
    """The latest date and the latest epoch's sentences are read again with each piece, as its context."""

    needs_station = True

    def read(self, data: bytes, arrival: int, is_last: bool, into: Decoded) -> int:
        lines, end = whole_lines(data + b"\n" * is_last)  # the checksum tells whether a last line is whole
        log, memory, waiting = Log(), self.memory, self.memory.get("waiting", [])
        log.separation, log.dates = memory.get("separation", 0.0), memory.get("dates", [])[-1:]
        new = [found.strip() for line in lines for found in _SENTENCE.findall(line.decode("latin-1")) if found.strip()]
        kept = []
        for sentence in [*waiting, *new]:
            fixes, errors = len(log.fixes), len(log.errors)
            if not log.add(sentence):
                into.rejects.append(
                    Reject("the sentence is damaged, or fails its checksum", sentence.encode("latin-1"))
                )
            elif len(log.fixes) > fixes or len(log.errors) > errors:
                kept.append(((log.fixes if len(log.fixes) > fixes else log.errors)[-1][1], sentence))
        memory["has_errors"] = memory.get("has_errors", False) or bool(log.errors)
        is_dated = log.dates or self.options.date is not None or "day" in memory or len(log.fixes) > _PATIENCE
        held = (
            {clock for clock, _ in kept}
            if not (is_dated or is_last)
            else set()
            if is_last
            else self._unfinished(log, kept)
        )
        memory["waiting"] = [sentence for clock, sentence in kept if clock in held][-100:]
        memory["separation"], memory["dates"] = log.separation, log.dates[-1:]
        log.fixes = [fix for fix in log.fixes if fix[1] not in held]
        if log.fixes:
            into.batches.append(
                batch := batch_of(log, source_of(()), replace(self.options, date=self._day(log, arrival)))
            )
            assert batch.rows is not None
            if (latest := int(batch.rows.time.max())) > 0:
                memory |= {"dates": [max(latest, *log.dates[-1:])]} if log.dates else {"day": latest}
        return min(end, len(data))

    def _unfinished(self, log: Log, kept: list[tuple[int, str]]) -> set[int]:
        """The last epoch, if its position or its errors are still to come."""
        if not kept:
            return set()
        clock = kept[-1][0]
        has_fix, has_errors = (any(row[1] == clock for row in table[-2:]) for table in (log.fixes, log.errors))
        # The first epoch waits for the second, since nothing has yet shown whether this receiver sends errors.
        is_first, self.memory["begun"] = (
            not self.memory.get("begun") and len(log.fixes) < 2,
            len(log.fixes) > 1 or self.memory.get("begun"),
        )
        return set() if has_fix and (has_errors or not (self.memory["has_errors"] or is_first)) else {clock}

    def _day(self, log: Log, arrival: int) -> int:
        """Of the first fix, for when there is no date: the one that puts it nearest to the last fix, or to now."""
        clock = log.fixes[0][1]
        if self.options.date is not None and "day" not in self.memory:
            return self.options.date
        near = self.memory["day"] if self.options.date is not None else arrival
        return int((near - clock + DAY // 2) // DAY * DAY)
