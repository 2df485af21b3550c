"""The probabilities at some times, or their integrals, as attempts."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..._lazy import lazy
from ..._machine import require_memory
from ..._types import Floats
from ...errors import QbdError
from ..protocol import Attempt, Evidence, Rung, Unresolved
from ..rewards import Reward
from ..states.attempt import ListedAttempt, OfSites, sizes_beyond
from ..states.table import Sites, Table
from .course import Course
from .route import CourseRoute, groups_of
from .span import Doubt
from .start import Process, Start
from .truncation import Truncation

_MARGIN = 2
# The reward beyond the edge is looked at after this many of the moves that lose most.
_MOST_LEAKS = 2000
_HIGHEST_LEVEL = 2.0**61
# Fewer listed states than this are never worth a transform.
MANY_STATES, _CUTS_OF_A_SHORTCUT = 15_000, 2


class _Outside(NamedTuple):
    """Where lost probability goes, and where the level's drift would take it by the horizon."""

    next: Sites
    later: Sites
    shares: Floats


class Followed:
    """What the attempts of one course share: its last truncation, and the rewards there."""

    def __init__(self, table: Table, truncation: Truncation, end: Floats, horizon: float) -> None:
        self.sites, self._truncation = Sites(table, truncation.states), truncation
        self._end, self._horizon = end, horizon
        self._latest: tuple[Reward, tuple[Floats, Floats, float]] | None = None

    @property
    def is_closed(self) -> bool:
        return self._truncation.is_closed

    @lazy
    def _outside(self) -> _Outside:
        table, states = self.sites
        listing, (edge,) = table.listing, self._truncation.generator.losses[1:].nonzero()
        sources, moves = listing.moves_of(states[edge])
        targets, rates = listing.targets[moves], listing.rates[moves]
        steps = listing.levels[targets] - listing.levels[states[edge]][sources]
        drifts = np.maximum(np.bincount(sources, rates * steps), 0)[sources]
        is_inside = np.zeros(len(listing), bool)
        is_inside[states] = True
        flows = np.maximum(self._end[1:][edge][sources] * rates, 1e-300) * ~is_inside[targets]
        weights = flows * (1 + np.abs(steps)) ** 2.0
        chosen = np.argsort(-weights, kind="stable")[: min(np.count_nonzero(flows), _MOST_LEAKS)]
        targets, top = targets[chosen], min(table.space.top, _HIGHEST_LEVEL)
        levels = np.minimum(listing.levels[targets] + self._horizon * drifts[chosen], top)
        later = listing.find(levels.astype(np.int64), listing.phases[targets])
        return _Outside(Sites(table, targets), Sites(table, later), flows[chosen] / flows.sum())

    def rewards(self, f: OfSites) -> tuple[Floats, Floats, float]:
        """On the sites, their absolute values, and the most that lost probability could earn."""
        if self._latest is not None and self._latest[0] == f:
            return self._latest[1]
        sizes = np.abs(values := f.at(self.sites))
        largest = float(sizes.max())
        if not self.is_closed:
            # A reward that is 0 on all listed states may be anything on the others.
            largest, (near, later, shares) = largest or 1.0, self._outside
            means = (float(shares @ sizes_beyond(f, own, largest)) for own in (near, later))
            largest = _MARGIN * max(largest, *means)
        if isinstance(f, Reward):
            self._latest = f, (values, sizes, largest)
        return values, sizes, largest


class SnapshotAttempt(ListedAttempt):
    """`vector` and `peak` are of a truncation on the way. For an integral, `scale` is the time."""

    def __init__(
        self, followed: Followed, vector: Floats, doubt: Doubt, peak: Floats, scale: float
    ) -> None:
        probabilities = np.zeros(len(followed.sites.states))
        probabilities[: len(vector) - 1] = vector[1:]
        super().__init__(followed.sites, probabilities)
        self._followed, self._peak, self._scale = followed, peak[1:], scale
        lost, unsettled = float(vector[0]) + scale * doubt.dropped, scale * doubt.unsettled
        self._doubt = doubt._replace(dropped=lost, unsettled=unsettled)

    def average(self, f: OfSites) -> Evidence:
        values, sizes, largest = self._followed.rewards(f)
        found = Evidence(float(self.probabilities @ values), float(self.probabilities @ sizes))
        at_peak = self._scale * float(self._peak @ sizes[: len(self._peak)])
        return self._evidence(found, at_peak, largest)

    def _judged(self, found: Evidence, f: OfSites, values: Floats) -> Evidence:
        return self.average(f)

    def _evidence(self, found: Evidence, at_peak: float, largest: float) -> Evidence:
        relative, of_peak, lost, unsettled = self._doubt
        imbalance = (relative + of_peak) * found.size + of_peak * at_peak
        parts = Unresolved(lost, 1.0, largest, True), Unresolved(unsettled, 1.0, largest)
        return found._replace(imbalance=imbalance, unresolved=parts)

    @lazy
    def _plain_doubt(self) -> Doubt:
        """With the errors of probabilities that have fallen from their peak as absolute ones."""
        fallen = self._peak - 10 * self.probabilities[: len(self._peak)]
        relative, of_peak, lost, unsettled = self._doubt
        absolute = of_peak * float(np.maximum(fallen, 0).sum())
        return Doubt(relative + 11 * of_peak, absolute, lost, unsettled)

    def _of_any_entry(self) -> Evidence:
        relative, absolute, lost, unsettled = self._plain_doubt
        parts = Unresolved(lost, 1.0, 1.0, True), Unresolved(unsettled + absolute, 1.0, 1.0)
        return Evidence(1.0, 1.0, relative, parts)

    def as_start(self) -> Start:
        is_held = self.probabilities > 0
        sites = self.sites._replace(states=self.sites.states[is_held])
        labels, places = sites.distinct_phases()
        return Start(sites.levels, places, labels, self.probabilities[is_held], self._plain_doubt)


Attempts = list[Callable[[], Attempt]]


class _Follower:
    """If it `may_unlist`, it leaves the listed states where a transform is clearly the cheaper."""

    def __init__(
        self, process: Process, times: Floats, is_cumulative: bool, may_unlist: bool
    ) -> None:
        self._process, self._times, self._is_cumulative = process, times, is_cumulative
        self._may_unlist, self.has_unlisted = may_unlist and process.repeats is not None, False

    def __call__(self, course: Course) -> Attempts:
        times, is_cumulative = self._times, self._is_cumulative
        found, before = list[tuple[Floats, Doubt, Floats, float]](), np.zeros(1)
        # None until a transform has been tried.
        later: Attempts | None = None if self._may_unlist else []
        for leg in course.legs(times, times[-1], is_cumulative):
            _, span, doubt, peak, _ = leg
            rows = span.wanted + span.truncation.padded(before) if is_cumulative else span.wanted
            for row in rows[:-1]:
                found.append((row, doubt, peak, times[len(found)] if is_cumulative else 1.0))
            before = rows[-1]
            require_memory(3 * len(times) * len(before), "the snapshots", "ask for fewer at once")
            if later is None and len(before) > MANY_STATES and len(found) < len(times):
                from .unlisted import Unlisted

                heir = Unlisted(
                    self._process, leg, before if is_cumulative else None, course.budget
                )
                if later := heir.attempts(times[len(found) :]):
                    break
        self._may_unlist = self.has_unlisted = self.has_unlisted or bool(later)
        followed = Followed(self._process.table, span.truncation, span.end, times[-1])
        listed = [partial(SnapshotAttempt, followed, *own) for own in found]
        return [cache(own) for own in (*listed, *(later or ()))]


class SnapshotRoute:
    """One time, by its index in two routes: `first` has the first rung, and `closer` the others."""

    def __init__(
        self, first: tuple[CourseRoute[Attempts], int], closer: tuple[CourseRoute[Attempts], int]
    ) -> None:
        self._first, self._closer, route = first, closer, closer[0]
        self.name, self.efforts = route.name, route.efforts

    def has_cut(self, cut: int) -> bool:
        return self._closer[0].has_cut(cut)

    def attempt(self, rung: Rung) -> Attempt | QbdError | None:
        route, index = self._closer if rung.cut or rung.effort else self._first
        made = route.attempt(rung)
        return made[index]() if isinstance(made, list) else made


class _Shortcut(SnapshotRoute):
    """By a course that has left the listed states. Rounding sets a limit to its cuts."""

    def __init__(self, route: CourseRoute[Attempts], index: int) -> None:
        super().__init__((route, index), (route, index))
        self.efforts = 1

    def has_cut(self, cut: int) -> bool:
        return cut < _CUTS_OF_A_SHORTCUT


def snapshots(
    process: Process, rtol: float, times: Floats, *, is_cumulative: bool = False
) -> list[list[SnapshotRoute]]:
    """For distinct times that ascend. One course gives them all, until one needs more.

    Each time has its routes in the order of trial, and the last of them lists the states.
    """
    if not len(times):
        return []
    follower, found = _Follower(process, times, is_cumulative, True), list[list[SnapshotRoute]]()
    (whole := CourseRoute(process, rtol, follower)).attempt(Rung(0))
    for group in groups_of(times):
        own, skipped = whole, 0
        if found or follower.has_unlisted:
            follow = _Follower(process, times[group[::-1]], is_cumulative, False)
            own, skipped = CourseRoute(process, rtol, follow), int(group[-1])
        for i in group.tolist():
            closer = own, i - skipped
            if follower.has_unlisted:
                found.append([_Shortcut(whole, i), SnapshotRoute(closer, closer)])
            else:
                found.append([SnapshotRoute((whole, i), closer)])
    return found[::-1]
