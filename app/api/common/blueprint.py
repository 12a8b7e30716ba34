"""The blueprint with which every route is declared: its role, its query parameters and its OpenAPI description."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import flask_smorest
import marshmallow as ma
from webargs.flaskparser import FlaskParser

from app.api.common.bodies import with_memory_errors_explained
from app.roles import ANYONE
from schemas.base import invalid
from schemas.ogc import HTML, JSON, Encoding, Query

_View = TypeVar("_View", bound=Callable[..., Any])


class _QueryParser(FlaskParser):
    """Parses query parameters as OGC wants it: a bad one gets 400, and so does an unknown one."""

    DEFAULT_VALIDATION_STATUS = 400

    def load_querystring(self, req: Any, schema: ma.Schema) -> dict[str, str]:
        # A list may be given with commas or by repeating its key. For anything else, a repeat is then an error.
        parameters = {name: ",".join(dict.fromkeys(values)) for name, values in req.args.lists()}
        if req.method in ("GET", "HEAD"):
            parameters.pop("ticket", None)  # it has been checked with the caller's role
        return parameters

    def handle_error(self, error: ma.ValidationError, *_: Any, **__: Any) -> NoReturn:
        raise invalid(error)


class Blueprint(flask_smorest.Blueprint):  # type: ignore[misc]
    """A group of routes, each declared with `operation`."""

    ARGUMENTS_PARSER = _QueryParser(unknown=ma.RAISE)

    def operation(
        self,
        method: str,
        path: str,
        *,
        role: str,
        answer: Any = None,
        query: type[Query] = Query,
        status: int = 200,
        media_type: str = JSON,
        **documentation: Any,
    ) -> Callable[[_View], _View]:
        """Declare a route that needs the given role. The view gets the loaded query parameters first.

        `answer` is the schema of the response, and other keywords are fields of the OpenAPI operation. The view's
        docstring is the operation's summary, which is why it reads as a title.
        """
        _document_role(documentation, role)
        _document_responses(documentation, method, answer, media_type)
        _document_page(documentation, query, answer, media_type)

        def declare(view: _View) -> _View:
            wrapped = with_memory_errors_explained(view)
            wrapped = self.response(status, answer, content_type=media_type)(wrapped)
            wrapped = self.arguments(query(), location="query")(wrapped)  # a class would be made for each request
            route = self.doc(**{"operationId": view.__name__, **documentation})(wrapped)
            route.required_role = role  # which `app.auth.authorize` enforces
            self.route(path, methods=[method])(route)
            return view

        return declare


def _document_role(documentation: dict[str, Any], role: str) -> None:
    if role in (ANYONE, "read"):
        # Either no token or one will do. Without this, a viewer would send none where reads are private.
        documentation["security"] = [{}, {"token": []}]
    else:
        documentation["security"] = [{"token": []}]
        documentation["description"] = f"Needs the role `{role}`. " + documentation.get("description", "")


def _document_responses(documentation: dict[str, Any], method: str, answer: Any, media_type: str) -> None:
    responses = dict(documentation.get("responses", {}))
    if method == "GET":
        responses["304"] = {"description": "The same as the ETag in If-None-Match"}
    if "200" in responses:
        # A response that is given by hand would replace the one that is made from `answer`, so they are merged.
        other_encodings = {kind: dict(body) for kind, body in responses["200"]["content"].items()}
        responses["200"] = responses["200"] | {"content": {media_type: {"schema": answer}} | other_encodings}
    if responses:
        documentation["responses"] = responses


def _document_page(documentation: dict[str, Any], query: type[Query], answer: Any, media_type: str) -> None:
    """Add HTML to the answers of a route whose parameter `f` takes it."""
    encoding = query._declared_fields["f"]
    if not isinstance(encoding, Encoding) or "html" not in encoding.names:
        return
    responses = documentation["responses"]
    success = responses.get("200", {"description": "OK", "content": {media_type: {"schema": answer}}})
    responses["200"] = success | {"content": success["content"] | {HTML: {"schema": {"type": "string"}}}}
