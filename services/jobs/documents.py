"""A job's status and result as clients get them, whether they ask for them or have subscribed to them."""

import codecs
import math
from base64 import b64encode
from collections.abc import Iterable, Iterator
from typing import Any

from schemas.encoding import to_json
from services.core.errors import NotFound
from services.core.times import format_instant
from services.formats.exchange.encodings import BINARY_ENCODINGS, MEDIA_TYPES
from services.jobs.encoded_results import in_parts
from services.store.jobs import Job

_BASE64_BYTES = 3 << 18  # encoded at a time; a multiple of three needs no padding


def status_of(job: Job) -> dict[str, Any]:
    """Describe a job as the standard's `statusInfo`, but for its links."""
    document: dict[str, Any] = {
        "jobID": job.id,
        "type": "process",
        "processID": job.process,
        "status": job.status,
        "progress": job.progress,
    }
    if job.message:
        document["message"] = job.message
    times = {"created": job.created, "started": job.started, "finished": job.finished, "updated": job.updated}
    document |= {name: format_instant(instant) for name, instant in times.items() if instant is not None}
    document["attempts"] = job.lease
    return document


def dismissal_of(job: Job) -> NotFound:
    """Return the error that stands for the result of a dismissed job."""
    return NotFound(f"job {job.id} was dismissed, and has no result")


def result_by_reference(job: Job, job_url: str) -> dict[str, Any]:
    """Return the standard's document of results, with a link in place of the result."""
    return {"result": {"href": f"{job_url}/results/result", "type": MEDIA_TYPES[job.delivery["format"]]}}


def result_by_value(job: Job, content: Iterable[bytes]) -> Iterator[bytes]:
    """Yield the standard's document of results, with the result in a form that JSON can hold."""
    encoding = job.delivery["format"]
    yield b'{"result":{"value":'
    if encoding in BINARY_ENCODINGS:
        yield b'"'
        yield from map(b64encode, in_parts(content, _BASE64_BYTES))
        yield b'","encoding":"base64"'
    elif encoding.endswith("json"):
        yield from content
    else:
        yield b'"'
        for text in codecs.iterdecode(content, "utf-8"):
            yield to_json(text)[1:-1]
        yield b'"'
    yield b',"mediaType":' + to_json(MEDIA_TYPES[encoding]) + b"}}"


def size_by_value(job: Job, content: Iterable[bytes], content_size: int) -> int:
    """Count the bytes of `result_by_value`. The content is read only if it is text, which grows by its escapes."""
    encoding = job.delivery["format"]
    size_without_content = sum(map(len, result_by_value(job, [])))
    if encoding in BINARY_ENCODINGS:
        return size_without_content + 4 * math.ceil(content_size / 3)
    if encoding.endswith("json"):
        return size_without_content + content_size
    return sum(map(len, result_by_value(job, content)))
