"""Who may do what."""

import ipaddress
from dataclasses import dataclass
from urllib.parse import urlsplit

from flask import current_app, g, request

from app.roles import ROLES
from app.web import service
from services.errors import Forbidden, Unauthorized
from services.store import tokens

_FORWARDING_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-IP", "Via")
_CREATE = "run `groundstate token create NAME --role ROLE`"


@dataclass(frozen=True)
class Caller:
    role: str
    token: str | None = None  # its name

    def may(self, role: str) -> bool:
        return ROLES.index(self.role) >= ROLES.index(role)


def caller() -> Caller:
    found: Caller = g.caller
    return found


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def authorize() -> None:
    """Runs before every request. A route that declares no role takes admin, unless it only reads."""
    if request.endpoint is None or request.endpoint == "root.health":
        return
    view = current_app.view_functions[request.endpoint]
    needed = "read" if request.method == "OPTIONS" else getattr(view, "required_role", None)
    needed = needed or ("read" if request.method in ("GET", "HEAD") else "admin")
    g.caller = found = _identify()
    if found.may(needed):
        return
    if found.token is None:
        raise Unauthorized(
            f"this needs the role {needed}; send `Authorization: Bearer <token>`. To make one, {_CREATE}"
        )
    raise Forbidden(f"this needs the role {needed}, but token {found.token!r} has {found.role}")


def _identify() -> Caller:
    scheme, _, secret = request.headers.get("Authorization", "").strip().partition(" ")
    if scheme.lower() == "bearer":
        with service().database.read() as transaction:
            token = tokens.identify(transaction, secret.strip())
        if token is None:
            raise Unauthorized(f"the token is unknown or revoked. To make one, {_CREATE}")
        return Caller(token.role, token.name)
    if service().open_to_loopback:
        with service().database.read() as transaction:
            is_open = not tokens.any_exists(transaction)
        if is_open:
            _check_local()
            return Caller("admin")
    return Caller("read")


def _check_local() -> None:
    """With no token, being on this machine is the only credential. A proxy or a web page must not borrow it."""
    origin = request.headers.get("Origin")
    if forwarded := [name for name in _FORWARDING_HEADERS if name in request.headers]:
        cause = f"was forwarded ({forwarded[0]})"
    elif not is_loopback(request.remote_addr) or not is_loopback(urlsplit(f"//{request.host}").hostname):
        cause = f"is for the host {request.host!r}"
    elif origin is not None and origin != f"{request.scheme}://{request.host}":
        cause = f"comes from a page at {origin!r}"
    else:
        return
    raise Forbidden(f"this server has no token, so it serves only this machine, and the request {cause}; {_CREATE}")
