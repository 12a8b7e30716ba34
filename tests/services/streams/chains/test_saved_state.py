"""A large state is saved in parts between the messages, and a crash at any step of that changes no label."""

import pytest

from services.core.errors import Unavailable
from services.filters.modes import chain_models
from services.store.streams import flows, state_parts
from services.streams import worker as stream_workers
from services.streams.chains import runner, saved_state
from services.streams.chains.saving_schedule import SavingSchedule
from tests.support import live
from tests.support.live import TWO_LEVELS, final_labels, seconds, simulation

LABELLING = {"model": TWO_LEVELS, "lag": 10}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(saved_state, "_LARGEST_ARRAY_IN_HEAD", 1000)
    monkeypatch.setattr(saved_state, "_PART_BYTES", 1000)
    monkeypatch.setattr(chain_models, "_LOADED_AT_ONCE", 2)
    monkeypatch.setattr(stream_workers, "_RETRY_SECONDS", 0.01)
    monkeypatch.setattr(runner, "_PAUSE_BEFORE_SAVING", 0)


def step_of(chain_runner):
    """Say how far a saving has got, if the chain has processed messages since it began."""
    saving = chain_runner._saving
    if saving is None or not saving.journal:
        return None
    if saving.has_head:
        return "old parts are left"
    return "some parts are written" if saving.writer.has_parts_to_write else "all parts are written"


def test_a_crash_at_any_step_of_saving_changes_no_label(api, database, settings, worker, monkeypatch):
    simulated = simulation(3)
    crashes = ["some parts are written", "all parts are written", "old parts are left"]
    posted = 20  # seconds
    work_once = runner._Runner._work_once

    def crash_or_post_and_work(self):
        nonlocal posted
        if crashes and step_of(self) == crashes[0]:
            crashes.pop(0)
            raise Unavailable("the database is away")
        if crashes:
            api.post("net", seconds(simulated, posted, posted + 1))
            posted += 1
        work_once(self)

    monkeypatch.setattr(runner._Runner, "_work_once", crash_or_post_and_work)
    monkeypatch.setattr(SavingSchedule, "is_due", lambda self: bool(crashes))
    api.post("net", seconds(simulated, 0, posted))
    api.chain("c", "net.positions", ("evaluate", LABELLING))
    with live.stream_worker(database, settings):
        live.wait_until(lambda: not crashes, "it has crashed at each step", 30)
        assert api.drain("c", flush=True)["epochs"] == 3 * posted

    batch = api.run("evaluate", series={"network": "net"}, **LABELLING, probabilities=False)
    assert final_labels(api.data("c.out")) == final_labels([batch])
    likelihoods = [entry["log_likelihood"] for message in api.data("c.out") for entry in message["segmentations"]]
    assert sum(likelihoods) == pytest.approx(sum(entry["log_likelihood"] for entry in batch["segmentations"]))
    with database.read() as transaction:
        chain = flows.get(transaction, "chain", "c")
        # The memories of three stations take 2,232 bytes, and their rings 1,056.
        assert len(state_parts.numbers(transaction, chain)) == 3 + 2
