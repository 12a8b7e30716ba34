"""The sink `webhook`, which posts messages to an address, each with an id to tell a repeat by."""

import hashlib
import hmac
from collections.abc import Mapping
from typing import Any

import httpx

from schemas.base import Choice, about
from schemas.brokers import secret_field
from schemas.encoding import to_json
from schemas.flows import Address, SinkSchema, alerts_only
from services.fetching.downloads import WORTH_RETRYING, retry_after
from services.store.streams.topics import Message, Topic
from services.streams.flow_run import FlowRun, TemporaryFailure
from services.streams.policy import Policy
from services.streams.sinks.contract import NotTaken, Refused, Sender, SinkType
from services.streams.sinks.envelope import Body, Envelope

_TIMEOUT_SECONDS = 10.0
_LONGEST_WAIT_SECONDS = 600.0  # that a receiver can ask for with Retry-After


class WebhookSchema(SinkSchema):
    """The definition of a sink that posts to a webhook."""

    type = Choice("webhook", load_default="webhook")
    url = Address(required=True, metadata=about("The address to post to. Its host must be on the operator's list."))
    secret = secret_field("Signs each body, in the header Groundstate-Signature.")
    alerts_only = alerts_only(by_default=True)


class _WebhookSender(Sender):
    def __init__(self, run: FlowRun, settings: Mapping[str, Any]) -> None:
        self._url = settings["url"]
        self._secret = settings.get("secret")
        self._client = run.policy.hosts.client(timeout=_TIMEOUT_SECONDS)

    def send(self, topic: Topic, message: Message, envelope: Envelope) -> None:
        body, media_type = envelope.body or _json_body(topic, message, envelope)
        headers = {"Content-Type": media_type, "Idempotency-Key": envelope.id, **envelope.headers}
        if envelope.status:
            headers |= envelope.status.headers()
        if self._secret:
            signature = hmac.new(self._secret.encode(), body, hashlib.sha256).hexdigest()
            headers["Groundstate-Signature"] = f"sha256={signature}"
        self._post(body, headers)

    def close(self) -> None:
        self._client.close()

    def _post(self, body: bytes, headers: dict[str, str]) -> None:
        try:
            # As a stream, so that the answer's body is never read.
            with self._client.stream("POST", self._url, content=body, headers=headers) as response:
                code = response.status_code
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            raise NotTaken(str(error) or type(error).__name__) from None
        except httpx.ProtocolError:
            # Its text may quote the answer, and so the secret path that a receiver has echoed.
            raise TemporaryFailure("the receiver closed the connection, or did not answer in HTTP") from None
        except httpx.HTTPError as error:
            raise TemporaryFailure(str(error) or type(error).__name__) from None
        if response.is_success:
            return
        wait_seconds = min(retry_after(response), _LONGEST_WAIT_SECONDS)
        if code == httpx.codes.SERVICE_UNAVAILABLE or (code < 500 and code in WORTH_RETRYING):
            raise NotTaken(f"HTTP {code}", wait_seconds=wait_seconds)
        if code >= 500:  # the receiver may have acted before it failed, or before its gateway lost patience
            raise TemporaryFailure(f"HTTP {code}", wait_seconds=wait_seconds)
        raise Refused(f"HTTP {code}", wait_seconds=wait_seconds)


def _json_body(topic: Topic, message: Message, envelope: Envelope) -> Body:
    document = envelope.document(topic, message)
    if envelope.status:
        document |= envelope.status.fields()
    return Body(to_json(document), "application/json")


def _check(settings: Mapping[str, Any], policy: Policy) -> None:
    policy.hosts.check_url(settings["url"])


WEBHOOK = SinkType("webhook", WebhookSchema, open=_WebhookSender, check=_check)
