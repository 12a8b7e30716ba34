"""Users' decisions about steps, applied to what the scan has found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from services.analysis.network.motions import Motion
from services.analysis.network.panel import Panel
from services.core.arrays import Flags
from services.core.decisions import forbidden_spans, forced_times
from services.core.network import StepDecision


@dataclass(frozen=True, eq=False)
class PanelDecisions:
    """The steps that are forced and forbidden, by the rows and epochs of a panel."""

    forced: Sequence[tuple[int, int]] = ()  # a station, and its first epoch with data after the step
    forbidden: Mapping[int, Flags] = field(default_factory=dict)  # (T,), for the stations that have any

    @classmethod
    def of(cls, panel: Panel, decisions: Mapping[str, Sequence[StepDecision]]) -> "PanelDecisions":
        """Place the decisions about each station. A forced step with no data on one side is left out."""
        time = panel.axis.time
        forced = set()
        forbidden = {}
        for station, code in enumerate(panel.stations):
            of_station = decisions.get(code, ())
            spans = forbidden_spans(of_station, panel.axis.interval)
            if spans:
                forbidden[station] = np.any([span.holds(time) for span in spans], axis=0)
            for forced_time in forced_times(of_station):
                epochs = np.flatnonzero(~np.isnan(panel.values[station]).all(axis=1))
                row = int(np.searchsorted(time[epochs], forced_time))
                if 0 < row < len(epochs):
                    forced.add((station, int(epochs[row])))
        return cls(sorted(forced), forbidden)

    def forbids(self, station: int, previous: int, epoch: int) -> bool:
        """Tell whether a station may have no step after the epoch `previous` and up to `epoch`."""
        return station in self.forbidden and bool(self.forbidden[station][previous + 1 : epoch + 1].any())

    def allowed_part(self, motion: Motion, fewest_stations: int) -> Motion | None:
        """Return a motion without the stations at which it would be a forbidden step, or None if too few are left."""
        if not motion.abrupt:
            return motion
        is_forbidden = [self.forbids(station, motion.start - 1, motion.settled) for station in motion.stations.tolist()]
        is_allowed = ~np.array(is_forbidden)
        return motion.of_stations(is_allowed) if is_allowed.sum() >= fewest_stations else None
