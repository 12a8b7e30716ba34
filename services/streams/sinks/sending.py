"""What every sink does: it sends its topics' messages, or notices of their events, in order and at least once."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from services.store.streams import flows
from services.store.streams.topics import Message, Topic
from services.streams.figures import updated_figures
from services.streams.flow_run import FlowRun, TemporaryFailure
from services.streams.sinks.alerts import AlertStatus, age_of, has_new_event, is_from_detector, is_past_health
from services.streams.sinks.contract import Refused, Sender
from services.streams.sinks.deliveries import RecordingSender
from services.streams.sinks.envelope import Envelope, id_of
from services.streams.sinks.exercises import marked, nature_of_message
from services.streams.sinks.history import SinkHistory
from services.streams.sinks.notifying import Notifier
from services.streams.sinks.rules import NotifyRules
from services.streams.sinks.updates import updates_in
from services.streams.topic_reader import TopicReader

_CHECK_SECONDS = 1.0  # between checks of the receiver, while there is nothing to send
_MOST_REFUSALS = 5  # of one message, before it is given up


class SendingLoop:
    """Passes each message of a sink's topics to its sender, and waits for a receiver that is away."""

    def __init__(self, run: FlowRun, sender: Sender, settings: Mapping[str, Any]) -> None:
        self._run = run
        self._sender = RecordingSender(sender, run.flow.figures.get("gauges", {}).get("deliveries", []))
        self._settings = settings
        self._rules = NotifyRules.of(settings.get("notify", {}))
        self._refusals = 0  # of the message that is being sent
        with run.database.read() as transaction:
            links = flows.links(transaction, flow=run.flow)
            self._history = SinkHistory(flows.state(transaction, run.flow))
        self._inbox = TopicReader(run, {link.topic: link.done for link in links})
        self._notifier = Notifier(run, self._sender, settings, self._rules, self._history, lambda: self._commit({}))

    def send_until_ended(self) -> None:
        """Send what comes, for as long as the run lasts."""
        while not self._run.ending.is_set():
            waiting = self._inbox.take(_CHECK_SECONDS)
            missed = self._inbox.pass_expired()
            if missed:
                self._commit({"missed": missed})
            if waiting:
                self._send_all(waiting)
            else:
                self._run.retry(self._check_receiver, most_doublings=self._sender.most_doublings)

    def _send_all(self, waiting: list[tuple[Topic, Message]]) -> None:
        for number, (topic, message) in enumerate(waiting, 1):
            name = f"message {message.offset} of {topic.name}"
            if self._settings["alerts_only"] and is_from_detector(topic):
                for update in updates_in(topic, message):
                    counts = self._deliver(name, partial(self._notifier.try_to_notify, update))
                    if counts:
                        self._commit(counts, message)
                self._inbox.mark_done(topic, message)
                if number == len(waiting):  # otherwise it is committed with a later one
                    self._commit({})
            elif self._settings["alerts_only"] and is_past_health(message):
                self._inbox.mark_done(topic, message)
                self._commit({"stale": 1})
            else:
                counts = self._deliver(name, partial(self._try_to_send_whole, topic, message))
                self._inbox.mark_done(topic, message)
                self._commit(counts, message)

    def _deliver(self, name: str, send: Callable[[], Counter[str]]) -> Counter[str]:
        """Try until something is dealt with or given up, and return the counts of what became of it."""
        self._refusals = 0
        return self._run.retry(lambda: self._try_once(name, send), most_doublings=self._sender.most_doublings)

    def _try_once(self, name: str, send: Callable[[], Counter[str]]) -> Counter[str]:
        self._run.stop_if_changed()
        try:
            return send()
        except TemporaryFailure as failure:
            if isinstance(failure, Refused):
                self._refusals += 1
            if self._refusals >= _MOST_REFUSALS:
                self._sender.note_given_up()
                self._report_failure(f"{name} was given up: {failure}")
                return Counter(given_up=1)
            self._report_failure(f"{name} will be sent again: {failure}")
            raise

    def _try_to_send_whole(self, topic: Topic, message: Message) -> Counter[str]:
        counts = Counter(delivered=1)
        nature = nature_of_message(self._run.database, topic, message)
        envelope = marked(Envelope(id_of(topic.name, topic, message)), nature)
        if is_from_detector(topic):
            # The age is found at each try, since an alert grows old while its receiver is away.
            age = age_of(self._run.database, topic, message, self._rules.max_age)
            is_new = has_new_event(message)
            envelope = replace(envelope, status=AlertStatus(age.seconds, is_alert=is_new and not age.is_past_limit))
            if is_new and age.is_past_limit:
                counts["stale"] = 1
        self._sender.send(topic, message, envelope)
        return counts

    def _check_receiver(self) -> None:
        """Let the sink's status show a receiver that is away, even with nothing to send."""
        try:
            self._sender.check()
        except TemporaryFailure as failure:
            self._report_failure(str(failure))
            raise

    def _report_failure(self, error: str) -> None:
        self._run.report_status(error, {"failures": 1}, deliveries=self._sender.deliveries)

    def _commit(self, counts: Mapping[str, int], handled: Message | None = None) -> None:
        """Commit the sink's offsets, history and counts. A message that was handled counts for its rate and latency."""
        deliveries = self._sender.deliveries
        if handled is None:
            figures = updated_figures(self._run.flow.figures, counts, deliveries=deliveries)
        else:
            figures = updated_figures(
                self._run.flow.figures, counts, done=1, oldest=handled.created, deliveries=deliveries
            )
        with self._run.commit(figures=figures) as transaction:
            flows.advance(transaction, self._run.flow, self._inbox.done, is_saved=True)
            if self._history.has_changed:
                flows.save_state(transaction, self._run.flow, self._history.state())
        self._history.has_changed = False
