"""Putting together what was found in the regions of a network. A motion that several of them saw becomes one."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from services.analysis.geodesy import on_ellipsoid
from services.analysis.network.contrasts import STEP_WINDOW, Jump
from services.analysis.network.detection import DATING_SLACK, Findings, is_during
from services.analysis.network.motions import Motion
from services.analysis.network.regions import WIDEST_GAP, Region
from services.analysis.network.site_effects import SiteEffect
from services.analysis.network.timing import Rise
from services.core.arrays import Floats, Integers
from services.core.changes import SiteReason

_FAR_FIELD_RATIO = 5.0  # by which an offset may exceed what the inverse square of the distance leaves of an earthquake
_GAP_IN_WIDTHS = 2.0  # of the narrower of two clusters, across which they are side by side
_WIDEST_GAP_AT_A_SOURCE = 200_000.0  # metres
_ANY_UNPLACED = -1  # stands for every station with no place, since such a one may be next to any other


@dataclass(frozen=True, eq=False)
class Renumbering:
    """The numbers that a region's stations, epochs and channels have in the whole network."""

    stations: Integers
    epochs: Integers
    channels: Sequence[int]
    channel_count: int  # of the network

    def findings(self, found: Findings) -> Findings:
        return Findings(
            [self._motion(motion) for motion in found.motions],
            [self._jump(jump) for jump in found.jumps],
            [self._jump(jump) for jump in found.lone_jumps],
            [SiteEffect(self._motion(effect.motion), effect.reason) for effect in found.site_effects],
        )

    def _motion(self, motion: Motion) -> Motion:
        rises = [Rise(self._epoch(rise.start), self._epoch(rise.settled)) for rise in motion.rises or ()]
        return replace(
            motion,
            start=self._epoch(motion.start),
            settled=self._epoch(motion.settled),
            returned=None if motion.returned is None else self._epoch(motion.returned),
            rises=rises or None,
            stations=self.stations[motion.stations],
            offsets=self._in_all_channels(motion.offsets),
            sigmas=self._in_all_channels(motion.sigmas),
        )

    def _jump(self, jump: Jump) -> Jump:
        return replace(
            jump,
            station=int(self.stations[jump.station]),
            epoch=self._epoch(jump.epoch),
            previous=self._epoch(jump.previous),
            offset=self._in_all_channels(jump.offset),
            sigma=self._in_all_channels(jump.sigma),
        )

    def _epoch(self, epoch: int) -> int:
        return int(self.epochs[epoch])

    def _in_all_channels(self, values: Floats) -> Floats:
        widened = np.full((*values.shape[:-1], self.channel_count), np.nan, values.dtype)
        widened[..., self.channels] = values
        return widened


@dataclass(frozen=True, eq=False)
class _Sighting:
    """A motion as one region saw it."""

    motion: Motion
    region: Region
    reason: SiteReason | None  # why it is a site effect, if it is one


class _Event(NamedTuple):
    """A motion of the ground, with the sightings that it was made from."""

    motion: Motion
    sightings: list[_Sighting]


def merge_findings(regions: Sequence[Region], findings: Sequence[Findings], places: Floats) -> Findings:
    """Merge the findings of each region, which are in the network's numbers. `places` (S, 2) is NaN where unknown."""
    sightings = []
    jumps = []
    lone_jumps = []
    for region, found in zip(regions, findings, strict=True):
        own = set(region.own.tolist())
        seen = [_Sighting(motion, region, None) for motion in found.motions]
        seen += [_Sighting(effect.motion, region, effect.reason) for effect in found.site_effects]
        # What lies wholly in a margin is better seen by another region.
        sightings += [sighting for sighting in seen if not own.isdisjoint(sighting.motion.stations.tolist())]
        jumps += [jump for jump in found.jumps if jump.station in own]
        lone_jumps += [jump for jump in found.lone_jumps if jump.station in own]

    events = []
    site_effects = []
    for same in _same_motions(sightings, places):
        reason = _reason_of(same)
        agreeing = [sighting for sighting in same if (sighting.reason is None) == (reason is None)]
        if reason is None:
            events.append(_Event(_merged(agreeing), agreeing))
        else:
            site_effects.append(SiteEffect(_merged(agreeing), reason))
    motions = sorted(_with_far_fields(events, places), key=lambda motion: motion.log_rate)
    site_effects.sort(key=lambda effect: effect.motion.log_rate)
    return Findings(motions, _in_order(jumps), _in_order(_outside_of(motions, lone_jumps)), site_effects)


def _in_order(jumps: Sequence[Jump]) -> list[Jump]:
    return sorted(jumps, key=lambda jump: (jump.epoch, jump.station))


def _same_motions(sightings: Sequence[_Sighting], places: Floats) -> list[list[_Sighting]]:
    """Collect the sightings of each motion, from region to region by the stations that they share.

    The first of each list leads it: a sharp step, or else a slow motion, since a weak step may be a stage of that.
    """
    keys = np.where(np.isnan(places).any(axis=1), _ANY_UNPLACED, np.arange(len(places)))
    at_station = defaultdict(list)
    for sighting in sightings:
        for key in set(keys[sighting.motion.stations].tolist()):
            at_station[key].append(sighting)

    def precedence(sighting: _Sighting) -> tuple[bool, bool, float]:
        return not sighting.motion.is_sharp, sighting.motion.abrupt, -sighting.motion.second_size

    taken = set()
    collected = []
    for leader in sorted(sightings, key=precedence):
        if leader in taken:
            continue
        taken.add(leader)
        same = [leader]
        for member in same:  # which grows meanwhile
            member_keys = keys[member.motion.stations].tolist()
            sharing = dict.fromkeys(chain.from_iterable(at_station[key] for key in member_keys))
            for other in sorted(sharing, key=lambda other: abs(other.motion.start - leader.motion.start)):
                if other not in taken and _continues(same, member, other):
                    taken.add(other)
                    same.append(other)
        collected.append(same)
    return collected


def _continues(same: Sequence[_Sighting], member: _Sighting, other: _Sighting) -> bool:
    """Tell whether a sighting that shares a station with one of a motion's sightings is of that motion too."""
    leader = same[0].motion
    if not leader.abrupt:
        return other.region is not member.region and _overlap(member.motion, other.motion)
    # Two steps that one region has told apart stay apart.
    if any(sighting.region is other.region for sighting in same) or not _overlap(leader, other.motion):
        return False
    # Far from an earthquake its step is slight, and may pass for a slow motion that begins then.
    return other.motion.abrupt or (leader.is_sharp and other.motion.start >= leader.start - STEP_WINDOW // 2)


def _overlap(first: Motion, second: Motion) -> bool:
    return first.start <= second.settled + DATING_SLACK and second.start <= first.settled + DATING_SLACK


def _reason_of(same: Sequence[_Sighting]) -> SiteReason | None:
    """Say why a motion is a site effect, if it is. A region that has it mainly in its margin is asked last."""
    central = [sighting for sighting in same if sighting.motion.stations[0] in sighting.region.own]
    reasons = [sighting.reason for sighting in central or same]
    return None if None in reasons else reasons[0]


def _merged(same: Sequence[_Sighting]) -> Motion:
    """Make one motion of its sightings. Each station is as its own region saw it, if that did."""
    leader = same[0].motion
    if len(same) == 1:
        return leader
    motions = [sighting.motion for sighting in same]
    stations = np.concatenate([motion.stations for motion in motions])
    is_in_margin = np.concatenate([~np.isin(sighting.motion.stations, sighting.region.own) for sighting in same])
    own_first = np.argsort(is_in_margin, kind="stable")
    _, firsts = np.unique(stations[own_first], return_index=True)
    rows = own_first[firsts]
    sizes = np.concatenate([motion.sizes for motion in motions])
    rows = rows[np.argsort(-sizes[rows], kind="stable")]
    merged = replace(
        leader,
        stations=stations[rows],
        offsets=np.vstack([motion.offsets for motion in motions])[rows],
        sigmas=np.vstack([motion.sigmas for motion in motions])[rows],
        log_rate=min(motion.log_rate for motion in motions),
        rises=None,
    )
    if leader.abrupt:
        return merged
    all_rises = [rise for motion in motions for rise in motion.station_rises()]
    rises = [all_rises[row] for row in rows]
    settled = max(rise.settled for rise in rises)
    returned = None if leader.returned is None else max(settled, *(motion.end for motion in motions))
    return replace(merged, start=min(rise.start for rise in rises), settled=settled, returned=returned, rises=rises)


def _with_far_fields(events: Sequence[_Event], places: Floats) -> list[Motion]:
    """Join to each earthquake the steps that it left beyond a gap in the network, which may be within a region."""
    steps_at = defaultdict(list)
    for number, event in enumerate(events):
        if event.motion.abrupt:
            for epoch in range(event.motion.start, event.motion.settled + 1):
                steps_at[epoch].append(number)

    motions = []
    taken = set()
    for number, event in enumerate(events):  # the sharpest first
        if number in taken:
            continue
        taken.add(number)
        whole = event
        for other in _steps_around(event.motion, steps_at) if event.motion.is_sharp else ():
            far = events[other]
            if other in taken or _are_told_apart(whole, far) or not _is_part_of(far.motion, whole.motion, places):
                continue
            taken.add(other)
            sightings = whole.sightings + far.sightings
            whole = _Event(_merged(sightings), sightings)
        motions.append(whole.motion)
    return motions


def _steps_around(motion: Motion, steps_at: Mapping[int, list[int]]) -> list[int]:
    """Return the numbers of the steps that are under way within an epoch of a motion."""
    epochs = range(motion.start - 1, motion.settled + 2)
    return list(dict.fromkeys(number for epoch in epochs for number in steps_at.get(epoch, ())))


def _are_told_apart(first: _Event, second: _Event) -> bool:
    """Tell whether a region saw two steps as different: at other epochs, in turn at a station, or with other ends."""
    for one, other in product(first.sightings, second.sightings):
        if one.region is not other.region:
            continue
        are_at_once = one.motion.start <= other.motion.settled and other.motion.start <= one.motion.settled
        share_a_station = np.isin(one.motion.stations, other.motion.stations).any()
        only_one_reverts = (one.motion.persistence == "reverts") != (other.motion.persistence == "reverts")
        if not are_at_once or share_a_station or only_one_reverts:
            return True
    return False


def _is_part_of(far: Motion, near: Motion, places: Floats) -> bool:
    """Tell whether a step of about the same time may be of the same earthquake as a sharp one."""
    if np.isnan(places[far.stations]).any() or np.isnan(places[near.stations]).any():
        return False
    near_points = on_ellipsoid(places[near.stations])
    far_points = on_ellipsoid(places[far.stations])
    return _are_side_by_side(near_points, far_points) or _is_far_field(far, far_points[0], near, near_points)


def _are_side_by_side(first: Floats, second: Floats) -> bool:
    """Tell whether two clusters of points (M, 3) are about as near as they are wide. The source may lie between."""
    distances, _ = KDTree(first).query(second)
    gap = np.min(distances)
    narrower_width = min(np.linalg.norm(np.ptp(points, axis=0)) for points in (first, second))
    return bool(gap < min(_GAP_IN_WIDTHS * narrower_width, _WIDEST_GAP_AT_A_SOURCE))


def _is_far_field(far: Motion, far_point: Floats, near: Motion, near_points: Floats) -> bool:
    """Tell whether a step is no larger than an earthquake's could be so far away. An earthquake of its own is."""
    if np.linalg.norm(near_points - far_point, axis=1).min() > WIDEST_GAP:
        return False
    near_sizes = np.linalg.norm(np.nan_to_num(near.offsets), axis=1)
    source = near_points[np.argmax(near_sizes)]
    strength = np.median(near_sizes * np.square(near_points - source).sum(axis=1))
    far_size = np.linalg.norm(np.nan_to_num(far.offsets[0]))
    return bool(far_size * np.square(far_point - source).sum() < _FAR_FIELD_RATIO * strength)


def _outside_of(motions: Sequence[Motion], jumps: Sequence[Jump]) -> list[Jump]:
    """Leave out the jumps that another region than their station's own has found to be part of a motion."""
    at_station = defaultdict(list)
    for motion in motions:
        for station in motion.stations.tolist():
            at_station[station].append(motion)
    return [
        jump
        for jump in jumps
        if jump.is_forced or not any(is_during(jump, motion) for motion in at_station[jump.station])
    ]
