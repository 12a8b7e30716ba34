"""RYO, record by record."""

from services.formats.feeds.contract import Decoded, Feed, Reject, source_of
from services.formats.highrate.ryo import batch_of, scan


class RyoFeed(Feed):
    has_memory, terminator = False, b""

    def read(self, data: bytes, arrival: int, is_last: bool, into: Decoded) -> int:
        records, end = scan(data, is_last=is_last)
        edges = [0, *(edge for record in records for edge in (record.start, record.end)), end]
        strays = (data[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True) if stop > start)
        into.rejects += [Reject("these bytes are no whole RYO record", stray) for stray in strays]
        if records:
            into.batches.append(batch_of(records, source_of(()), self.options))
        return end
