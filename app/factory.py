"""Makes the Flask application: its routes, and the steps that come before and after every request."""

from contextlib import suppress
from functools import cache
from typing import Any

import flask_smorest
from flask import Flask, Response, has_request_context, request
from werkzeug.middleware.proxy_fix import ProxyFix

from app import auth, errors, request_checks
from app.api import (
    access,
    annotations,
    collections,
    dashboard,
    edr,
    excerpts,
    flows,
    jobs,
    models,
    monitoring,
    networks,
    observations,
    processes,
    root,
    schedules,
    states,
    steps,
    stream,
    topics,
)
from app.api.common import pages
from app.api.common.context import Service
from app.api.common.cors import add_cors_headers
from app.api.common.etags import add_etag
from app.api.examples import add_examples
from app.api.features import routes as features
from app.monitoring import tracing
from app.routing import LazyRule
from app.settings import Settings
from schemas.ogc import HTML, ProblemSchema
from schemas.openapi import OPENAPI_VERSION, describe_alternatives, style_parameter
from services.core.encryption import Keyring
from services.core.errors import Unavailable
from services.core.release import release
from services.store.database import Database
from services.store.schema.migrate import upgrade
from services.streams.subscriptions import MessageCache

# In the order in which the OpenAPI document lists them
_API_MODULES = (
    root,
    processes,
    jobs,
    schedules,
    networks,
    observations,
    collections,
    features,
    annotations,
    edr,
    excerpts,
    models,
    states,
    steps,
    topics,
    stream,
    flows,
    access,
    monitoring,
)


class _Api(flask_smorest.Api):  # type: ignore[misc]
    """Describes errors as our problems, in place of flask-smorest's own."""

    ERROR_SCHEMA = ProblemSchema


def create_app(settings: Settings, *, open_to_loopback: bool = False) -> Flask:
    """Make the application.

    `open_to_loopback` lets requests from this machine do anything, for as long as no token exists.
    """
    settings.load_plugins()
    app = Flask("app")
    app.url_rule_class = LazyRule
    app.config["MAX_CONTENT_LENGTH"] = settings.max_upload_mb << 20
    app.config["MAX_FORM_PARTS"] = 20_000
    app.url_map.strict_slashes = False
    app.url_map.merge_slashes = False
    database = settings.open_database(migrate=False)
    app.extensions["groundstate"] = Service(
        settings, database, open_to_loopback, settings.stream_policy(), MessageCache(database)
    )
    app.extensions["openapi"] = _openapi_document
    for module in (*_API_MODULES, dashboard):
        app.register_blueprint(module.blueprint)

    pages.install(app)

    # Flask runs the steps before a request in this order, and those after it in the reverse order.
    tracing.install(app)
    errors.install(app)
    request_checks.install(app)
    _migrate_now_or_later(app, database, settings.keyring())
    app.before_request(auth.authorize)
    app.after_request(add_cors_headers)
    app.after_request(add_etag)
    app.after_request(_add_security_headers)

    if settings.proxies:
        count = settings.proxies
        app.wsgi_app = ProxyFix(  # type: ignore[method-assign]
            app.wsgi_app, x_for=count, x_proto=count, x_host=count, x_prefix=count
        )
    return app


@cache
def _openapi_document() -> dict[str, Any]:
    """Describe the API. This takes longer than making all the rest, and most processes are never asked for it."""
    options = {
        "title": "Groundstate",
        "version": release(),
        "openapi_version": OPENAPI_VERSION,
        "info": {"description": root.DESCRIPTION},
    }
    api = _Api(Flask("app"), spec_kwargs=options)
    api.ma_plugin.converter.add_attribute_function(describe_alternatives)
    api.ma_plugin.converter.add_parameter_attribute_function(style_parameter)
    api.spec.components.security_scheme("token", {"type": "http", "scheme": "bearer"})
    for module in _API_MODULES:
        api.register_blueprint(module.blueprint)
    for blueprint in processes.plugin_blueprints():
        api.register_blueprint(blueprint)
    document = dict(api.spec.to_dict())
    add_examples(document["paths"])
    for error in document["components"]["responses"].values():
        error["content"][HTML] = {"schema": {"type": "string"}}  # as a browser gets it
    return document


def _migrate_now_or_later(app: Flask, database: Database, keyring: Keyring) -> None:
    """Migrate the database. A process that starts during an outage comes up all the same, and tries at each request."""
    is_migrated = False

    def migrate() -> None:
        nonlocal is_migrated
        is_liveness_probe = has_request_context() and request.endpoint == "monitoring.health"
        if is_migrated or is_liveness_probe:
            return
        with suppress(Unavailable):  # a route that needs the database will say so
            upgrade(database, keyring)
            is_migrated = True

    migrate()
    app.before_request(migrate)
    # A server that preloads the app and then forks must not share these connections.
    database.close()


def _add_security_headers(response: Response) -> Response:
    response.headers["X-Content-Type-Options"] = "nosniff"
    response.headers.setdefault("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'")
    return response
