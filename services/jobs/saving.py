"""How a process stores series and events, and what it may overwrite."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

from schemas.encoding import to_json
from services.analysis.geodesy import LocalFrame
from services.core.decisions import masked_spans
from services.core.errors import Conflict
from services.core.events import FoundEvents
from services.core.frame import Frame
from services.core.network import Network, Station
from services.core.times import Span
from services.filters.base.context import Notes
from services.filters.base.derivations import digest
from services.filters.base.outcome import SeriesToSave
from services.filters.base.sources import Provenance
from services.ingest.destination import Destination
from services.ingest.from_frames import write_frame
from services.store import networks, stations, step_decisions
from services.store.database import Transaction
from services.store.epochs import folding, series_writer
from services.store.results import events as stored_events
from services.store.results import owners, scans
from services.store.results.events import Merged
from services.store.stations import StoredStation


@dataclass(frozen=True)
class ProcessAuthor:
    """One process of a request, as the author of its writes."""

    caller: str | None  # the token that sent the request
    path: str  # of the process's inputs in the request
    provenance: Provenance  # of its series
    makes_networks = False

    @property
    def owner(self) -> str:
        return owners.of_process(self.caller)

    def save_series(self, transaction: Transaction, series: SeriesToSave, notes: Notes) -> Counter[str]:
        provenance = self.provenance
        if series.is_simulated:
            provenance = replace(provenance, nature=replace(provenance.nature, simulated=True))
        try:
            return _save_series(transaction, series, provenance, self.caller, notes.warnings.append)
        except Conflict as error:
            raise Conflict(f"save: {self.path}.network: {error}") from None

    def save_events(self, transaction: Transaction, events: FoundEvents, notes: Notes) -> list[Merged]:
        merged = stored_events.merge(transaction, events, self.owner)
        if events.scan and self.provenance.network:
            scans.save(transaction, self.provenance.network, events.scan)
        for event in merged:
            if event.refusal:
                notes.warnings.append(f"event {event.id} {event.refusal}, and was kept; delete it to store this")
        return merged


def _save_series(
    transaction: Transaction,
    saving: SeriesToSave,
    provenance: Provenance,
    token: str | None,
    warn: Callable[[str], None],
) -> Counter[str]:
    """Store the series, and count what became of their epochs.

    A value is overwritten only on request, unless the same token saved it from the same network, filters and settings.
    """
    network = _ensure_network(transaction, saving.network, provenance)
    writer = _writer(provenance, token)
    destination = Destination(
        network.id,
        quantity=saving.frames[0].quantity,
        on_conflict=saving.on_conflict or "error",
        publish=False,
        nature=provenance.nature,
        saved_by=writer,
        replaces_own=saving.on_conflict is None,
        erases_own=True,
    )
    folding.fold_blocks(transaction, network.id)
    removed = _delete_newly_masked(transaction, network, saving, provenance, writer)
    if removed:
        warn(f"{removed:,} epochs of an earlier run were removed, since they are masked in {provenance.network}")
    codes_to_take_over = _clear_earlier_results(transaction, network, saving, provenance, writer)
    counts = write_frame(transaction, Frame.join(saving.frames), saving.stations, destination, warn)
    # Only afterwards, so that the new series has had to pass the checks for another writer's stations.
    owners.hand_over_stations(transaction, network.id, codes_to_take_over, writer)
    return counts


def _delete_newly_masked(
    transaction: Transaction, network: Network, saving: SeriesToSave, provenance: Provenance, writer: str
) -> int:
    """Delete what an earlier run of this writer saved of the epochs that are masked now, and count them."""
    if provenance.network is None or saving.on_conflict not in (None, "replace"):
        return 0
    codes = [station.code for station in saving.stations]
    removed = 0
    for code, decisions in step_decisions.of_stations(transaction, provenance.network, codes).items():
        for span in masked_spans(decisions):
            old = stations.find(transaction, network.id, [code]).get(code)  # each deletion changes its summary
            if old is not None and old.saved_by == writer:
                removed += series_writer.delete(transaction, network, old, span)
    return removed


def _clear_earlier_results(
    transaction: Transaction, network: Network, saving: SeriesToSave, provenance: Provenance, writer: str
) -> list[str]:
    """Delete the stored series that have another zero and are to be replaced whole, and refuse those that are not.

    Return the codes of the other writers' stations that will be replaced whole, and so become this writer's.
    """
    stored = stations.find(transaction, network.id, [station.code for station in saving.stations])
    other_names = _vaguer_writers(provenance) - {writer}
    inherited = [code for code, old in stored.items() if old.saved_by in other_names]
    owners.hand_over_stations(transaction, network.id, inherited, writer)

    codes_to_take_over = []
    for new, series in zip(saving.stations, saving.frames, strict=True):
        old = stored.get(new.code)
        if old is None:
            continue
        is_rerun = saving.on_conflict is None and (old.saved_by == writer or old.saved_by in other_names)
        is_asked_for = saving.on_conflict == "replace" and owners.is_process(old.saved_by)
        replaces_all = (is_rerun or is_asked_for) and _covers(series, old)
        if replaces_all and old.saved_by != writer:
            codes_to_take_over.append(new.code)
        if not _has_another_zero(old, new):
            continue
        is_convertible = LocalFrame.of_origin(new.origin) and LocalFrame.of_origin(old.station.origin)
        if replaces_all:
            series_writer.delete(transaction, network, old, Span())
        elif not is_convertible:
            raise Conflict(
                f"station {new.code} holds other data there, from another zero; save its whole period with "
                "`on_conflict` `replace`, or to a network of its own"
            )
    return codes_to_take_over


def _writer(provenance: Provenance, token: str | None) -> str:
    """Name the runs that may replace each other's values."""
    settings = digest(to_json(provenance.settings(), sort=True))
    return f"{owners.of_process(token)}: {_description(provenance) or 'No network.'} {settings}"


def _vaguer_writers(provenance: Provenance) -> set[str]:
    """Name the writers that fit this run, but do not tell their token, their settings or their network."""
    return {_writer(provenance, None), f"{owners.PROCESS}: {_description(provenance)}", owners.PROCESS}


def _description(provenance: Provenance) -> str | None:
    steps = "".join(f", then {step}" for step in provenance.derived_by)
    return f"Network {provenance.network}{steps}." if provenance.network else None


def _ensure_network(transaction: Transaction, network_id: str, provenance: Provenance) -> Network:
    network, is_new = networks.ensure(transaction, network_id)
    if is_new:
        network = replace(network, derived=True, description=_description(provenance))
        networks.update(transaction, network)
    return network


def _has_another_zero(old: StoredStation, new: Station) -> bool:
    return bool(old.epochs and new.origin and old.station.origin != new.origin)


def _covers(series: Frame, old: StoredStation) -> bool:
    return bool(series.time[0] <= (old.first_time or 0) and series.time[-1] >= (old.last_time or 0))
