"""Makes the responses that views return."""

from collections.abc import Iterable
from typing import Any
from urllib.parse import quote

from flask import Response

from schemas.encoding import to_json
from schemas.ogc import JSON
from services.formats.exchange.encodings import MEDIA_TYPES


def json_response(document: Any, status: int = 200, media_type: str = JSON, **headers: str) -> Response:
    """Answer with a document as JSON."""
    return Response(to_json(document) + b"\n", status, headers, mimetype=media_type)


def encoded_response(content: Iterable[bytes], media_type: str, file_name: str | None = None) -> Response:
    """Answer with content that is encoded already. An iterator is sent as it yields."""
    response = Response(content, mimetype=media_type)
    if file_name:
        response.headers.set("Content-Disposition", "inline", **_name_options(file_name))
    if media_type == MEDIA_TYPES["svg"]:
        response.headers["Content-Security-Policy"] = "default-src 'none'; style-src 'unsafe-inline'"
    return response


def _name_options(file_name: str) -> dict[str, str]:
    """Return the options of Content-Disposition. A header is ASCII, so other letters need the form of RFC 8187."""
    if file_name.isascii():
        return {"filename": file_name}
    in_ascii = "".join(letter if letter.isascii() else "-" for letter in file_name)
    return {"filename": in_ascii, "filename*": f"UTF-8''{quote(file_name)}"}


def no_content(**headers: str) -> Response:
    """Answer with status 204."""
    response = Response(status=204, headers=headers)
    del response.headers["Content-Type"]
    return response
