"""A set of a fold's states, solved by transform. Their balance as a chain then judges the edge."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from ..._machine import memory_bytes
from ..._types import Floats
from ...errors import ConvergenceError, TooLargeError, UnstableError
from ...native.listing import Flood, Members
from ...passage.contour.circle import Circle
from ..protocol import Settings
from ..states.counters import Ray
from ..states.flooding import Tick
from ..states.scouts import Far, Scouts
from ..states.solved import SolvedSet
from ..states.solver import SHARE_OF_MEMORY, Solver
from ..states.table import Table
from . import fixed_point
from .cluster import SpreadPoints, memory_of
from .cut import Cut
from .fixed_point import Transform
from .fold import Fold
from .points import LocalPoints, Points, Rule, factor_bytes

# The logarithm of the error falls by this much for each point on a unit of the circle's length.
_USUAL_GAIN = 7.8
_ROUGH, _OF_EDGE, _FEWEST_POINTS = 3e-3, 1e-2, 4
# The points are limited to this many, or to more for few phases.
_MOST_POINTS, _MOST_WORK, _MOST_FOR_FEW = 128, 2_000_000, 4096
# The fixed point's residual is this share of the tolerance, or at least the second figure.
_OF_ITERATION, _FINEST = 1 / 50, 1e-14
_RARELY = 1e-9
# The levels whose moves are compared reach this many times 1 over the circle's margin.
_DEPTH = 35


@dataclass(eq=False)
class SolvedFold(SolvedSet):
    """With no `transform`, the cut is too small to be stable, or has no state in the fold.

    `gain` is the one that the last check of a rule found. Only a set that `follows_one` with a
    transform is rid of the phases that are very rare.
    """

    cut: Cut
    transform: Transform | None
    gain: float
    follows_one: bool

    def _way_backs(self) -> Floats:
        """A move that is dropped may also add to the level, which takes long to undo."""
        usual = super()._way_backs()
        if self.transform is None or not len(usual):
            return usual
        return np.maximum(usual, self.cut.pencil.coupling(self.transform.circle, self._in_fold))

    @property
    def _in_fold(self) -> Floats:
        return self.weights[self.cut.order][self.cut.lower :]

    @property
    def unfolded(self) -> SolvedSet:
        """Of the true table, as if a phase were always in the lowest tier."""
        states = self.cut.states[np.argsort(self.cut.order)]
        return SolvedSet(self.members._replace(states=states), self.balance)


class _FoldScouts(Scouts):
    """They look at the true moves, and along the level only where that does not reach the fold."""

    def _seen(self, solved: SolvedSet) -> SolvedSet:
        if not isinstance(solved, SolvedFold):
            return solved
        self.sees_level = not solved.cut.size
        return solved.unfolded

    def _rays(self, solved: SolvedSet) -> list[Ray]:
        return super()._rays(self._seen(solved))

    def beyond(self, solved: SolvedSet) -> Far:
        return super().beyond(self._seen(solved))


class FoldSolver(Solver):
    # Very rare phases that drift upwards would narrow the annulus.
    nothing = 1e-13
    growth, most_for_rare, factor_for_rare = 1.5, 100_000, 3.5

    def __init__(self, fold: Fold, tolerance: float, settings: Settings, client: Any) -> None:
        super().__init__(Table(fold), tolerance, settings.workers)
        self._fold, self._workers, self._client = fold, settings.workers, client
        self.scouts = _FoldScouts(fold.true, settings.workers)

    @property
    def _memory(self) -> float:
        is_spread = self._client is not None and self._client.status == "running"
        return SHARE_OF_MEMORY * ((is_spread and memory_of(self._client)) or memory_bytes())

    def room(self, solved: SolvedSet | None) -> int:
        room = super().room(solved) // 3
        if isinstance(solved, SolvedFold) and solved.transform:
            count = self._count(solved.transform.circle, solved.gain, self.tolerance)
            # The factors grow a little faster than the phases.
            room = min(room, int(len(solved) * (self._memory / _bytes(solved.cut, count)) ** 0.88))
        return room

    def is_rough(self, solved: SolvedSet) -> bool:
        assert isinstance(solved, SolvedFold)
        return solved.cut.size > 0 and not (solved.transform and solved.follows_one)

    def solve(
        self, flood: Flood, anchor: int, before: SolvedSet | None, tick: Tick, *, in_earnest: bool
    ) -> SolvedSet:
        self.balancer.tick = lambda: tick(0, 0)
        members = _without_restarts(flood, anchor)
        listing, fold = self.table.listing, self._fold
        cut = Cut(
            fold,
            fold.true.listing.find(listing.levels[members.states], listing.phases[members.states]),
        )
        last, gain = (
            (before.transform, before.gain)
            if isinstance(before, SolvedFold)
            else (None, _USUAL_GAIN)
        )
        weights = np.exp(
            flood.scores[members.states].astype(float) - flood.scores[members.states].max()
        )
        shares, transform = (
            np.full((len(weights), max(cut.depth, 1)), 0.5 / max(cut.depth, 1)),
            None,
        )
        # The first set may hold very rare phases, so it serves only to find the likely ones.
        if before and cut.size and not members.restarts.any():
            is_open = cut.lower and cut.depth and cut.rates.all()
            if is_open and (circle := cut.pencil.circle(last and last.circle, self._workers)):
                guess = (
                    np.tile(weights[cut.order][cut.lower :] * cut.rates, (cut.depth, 1)) + 1e-300
                )
                # Until a transform has been solved, the forecast is not to be believed.
                tolerance = self.tolerance if in_earnest and last else None
                transform, gain = self.transformed(cut, circle, gain, guess, tolerance)
                weights, shares = _by_member(cut, transform)
            else:
                shares *= _RARELY
        members = self._reweighted(flood, members, shares)
        is_checked = transform and transform.change
        tolerance = (
            self.tolerance if in_earnest and not cut.size else _OF_EDGE if is_checked else None
        )
        balance = self.balancer.balance(
            members.chain, weights * members.rates + 1e-300, tolerance, before and before.balance
        )
        solved = SolvedFold(members, balance, cut, transform, gain, last is not None)
        if before and cut.size and not transform and solved.left_out < self.nothing**0.5:
            raise UnstableError(
                "the level does not drift downwards in the levels that repeat; a stationary distribution needs a negative drift"
            )
        return solved

    def _reweighted(self, flood: Flood, members: Members, shares: Floats) -> Members:
        """The same states in the same order, with each move as often as its tiers are visited."""
        listing = self.table.listing
        rows, moves = listing.moves_of(members.states)
        rates = listing.rates[moves]
        deepest = -int(listing.names[moves].min(initial=0)) // 2
        shares = np.pad(shares, ((0, 0), (0, max(deepest - shares.shape[1], 0))))
        try:
            listing.rates[moves] *= Fold.chances(listing.names[moves], rows, shares).clip(
                _RARELY**2, 1
            )
            return flood.members(int(members.states[0]))
        finally:
            listing.rates[moves] = rates

    def sharpened(self, solved: SolvedSet, *, everywhere: bool = False) -> SolvedSet:
        assert isinstance(solved, SolvedFold)
        is_folded, chain = solved.cut.size > 0, solved.members.chain
        tolerance = _OF_EDGE if is_folded else self.tolerance
        balance = self.balancer.sharpened(chain, solved.balance, tolerance, everywhere=everywhere)
        solved = solved if balance is solved.balance else replace(solved, balance=balance)
        return self.refined(solved, self.tolerance)

    def refined(self, solved: SolvedFold, tolerance: float) -> SolvedFold:
        cut, known = solved.cut, solved.transform
        if known is None or known.error <= max(tolerance, 2 * known.rounding):
            return solved
        guess = np.abs(known.head[cut.lower :]).reshape(cut.depth, -1) * cut.rates
        transform, gain = self.transformed(cut, known.circle, solved.gain, guess, tolerance)
        return replace(solved, transform=transform, gain=gain)

    def _count(self, circle: Circle, gain: float, error: float) -> int:
        return max(math.ceil(circle.length * -math.log(error) / gain), _FEWEST_POINTS)

    def transformed(
        self, cut: Cut, circle: Circle, gain: float, guess: Floats, tolerance: float | None
    ) -> tuple[Transform, float]:
        """With as many points as the check asks for. With no tolerance it is rough and unchecked."""
        most = min(max(_MOST_POINTS, _MOST_WORK // cut.pencil.plan.values), _MOST_FOR_FEW)

        def points_of(rule: Rule, kept: bool) -> Points:
            if self._client is not None and tolerance and self._client.status == "running":
                return SpreadPoints(self._client, cut.pencil, rule, kept)
            return LocalPoints(cut.pencil, rule, self._workers, kept, self.balancer.tick)

        cut.prepare(self._workers)
        # A jump of many tiers makes as many ripples.
        gain = min(gain, 2 * _USUAL_GAIN * circle.length / np.abs(cut.pencil.steps).max())
        count = min(self._count(circle, gain, tolerance or _ROUGH), most)
        accuracy = max(_OF_ITERATION * tolerance if tolerance else _ROUGH / 10, _FINEST)
        while True:
            if _bytes(cut, count) > self._memory:
                raise TooLargeError(
                    f"the factors of {cut.size:,} phases at {count} points need {_bytes(cut, count) / 1e9:,.1f} GB, but there are {self._memory / 1e9:,.1f} GB",
                    "spread them over a Dask cluster with client=",
                )
            found = fixed_point.solve(
                cut, circle, count, points_of, guess, accuracy, checked=bool(tolerance)
            )
            if not tolerance or found.error <= max(tolerance, 2 * found.rounding):
                break
            if count >= most:
                raise ConvergenceError(
                    f"two rules of {count} points on the circle still differ by {found.error:.1e}",
                    None,
                    'use method="auto"',
                )
            accuracy = max(_OF_ITERATION * accuracy, _FINEST)
            gain = max(circle.length * -math.log(min(found.error, 0.5)) / count / 1.1, gain / 2)
            count = min(max(self._count(circle, gain, tolerance), math.ceil(1.2 * count)), most)
        cut.release()
        if tolerance and self._fold.is_claimed:
            self._fold.require_repeats(cut.states[cut.lower :], math.ceil(_DEPTH / circle.margin))
        return found, gain


def _bytes(cut: Cut, count: int) -> float:
    plan = cut.pencil.plan
    return factor_bytes(plan, count) + 16.0 * (2 * plan.values + 8 * count * cut.size)


def _by_member(cut: Cut, transform: Transform) -> tuple[Floats, Floats]:
    """The probabilities, and the shares that the lowest tiers have of each."""
    head, back = np.abs(transform.head), np.argsort(cut.order)
    totals = np.maximum(np.abs(transform.sums(transform.values)), 1e-300)
    shares = np.r_[
        np.zeros((cut.lower, cut.depth)),
        head[cut.lower :].reshape(cut.depth, -1).T / totals[:, np.newaxis],
    ]
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    times = np.r_[head[: cut.lower], totals]
    return (times / times.max())[back], shares[back]


def _without_restarts(flood: Flood, anchor: int) -> Members:
    """States that have no way back are given up, unless they are most of the set."""
    members = flood.members(anchor)
    if members.restarts.any():
        chain, size = members.chain, len(members.states)
        is_true = ~(members.restarts[chain.sources] & (chain.targets == 0))
        backwards = csr_array(
            (np.ones(is_true.sum()), (chain.targets[is_true], chain.sources[is_true])), (size, size)
        )
        returning = breadth_first_order(backwards, 0, return_predecessors=False)
        if 2 * len(returning) > size:
            flood.is_taken[np.delete(members.states, returning)] = False
            return flood.members(int(members.states[0]))
    return members
