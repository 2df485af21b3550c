"""How a set of a fold's states is solved: by transform, and then as a chain, for its edge."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._types import Floats
from ...errors import UnstableError
from ...native.listing import Flood, Members, States
from ...passage.contour.circle import Circle
from ...sparse.balance import Approach, Balance, approach_to
from ..protocol import Aims
from ..states.counters import Ray
from ..states.flooding import Tick
from ..states.growth import SMALL_SET
from ..states.scouts import NOT_SCOUTED, Far, Scouts
from ..states.solved import SolvedSet
from ..states.solver import Solver, without_restarts
from ..states.table import Table
from .crew import Crew
from .cut import Cut
from .fixed_point import Transform
from .fold import Fold
from .integration import Integration
from .solved import SolvedFold, by_member

# A balance that only judges the edge may be this rough.
_OF_EDGE = 1e-2
# The two treat the edge differently, so the transform and the balance may differ by this many times
# what is left out, and the tolerance. Beyond that the transform starts again from the balance,
# while that changes anything, and up to so many times.
_OF_MISMATCH, _OF_TOLERANCE, _MOST_TURNS = 30, 3, 4
_RARELY = 1e-9
# The levels whose moves are compared reach this many times 1 over the circle's margin.
_DEPTH = 35


class _FoldScouts(Scouts):
    """They look at the true moves, and along the level only where that does not reach the fold."""

    _last: tuple[Balance, Far] | None = None

    def _seen(self, solved: SolvedSet) -> SolvedSet:
        if not isinstance(solved, SolvedFold):
            return solved
        self.sees_level = not solved.cut.size
        return solved.unfolded

    def _rays(self, solved: SolvedSet) -> list[Ray]:
        return super()._rays(self._seen(solved))

    def beyond(self, solved: SolvedSet) -> Far:
        """What they find beside the check of a transform is kept, since that changes no weight."""
        if self._last is None or self._last[0] is not solved.balance:
            self._last = solved.balance, super().beyond(self._seen(solved))
        return self._last[1]

    def corridor(self, solved: SolvedSet, least: float) -> tuple[States, Floats]:
        """Its states would be those of the true table, and not of the fold."""
        return NOT_SCOUTED


class FoldSolver(Solver):
    # Very rare phases that drift upwards would narrow the annulus.
    nothing = 1e-13
    growth, most_for_rare, factor_for_rare = 1.5, 100_000, 3.5

    def __init__(self, fold: Fold, aims: Aims, workers: int, client: Any) -> None:
        super().__init__(Table(fold), aims.solve, workers)
        self._fold, self._crew, self._aim = fold, Crew(workers), aims.left_out
        self._integration = Integration(self._crew, client)
        self.scouts = _FoldScouts(fold.true, workers)

    def room(self, solved: SolvedSet | None) -> int:
        room = super().room(solved) // 3
        if isinstance(solved, SolvedFold) and solved.transform:
            growth = self._integration.most_growth(solved.cut, solved.transform, self.tolerance)
            return min(room, int(growth * len(solved)))
        return room

    def is_rough(self, solved: SolvedSet) -> bool:
        assert isinstance(solved, SolvedFold)
        return solved.cut.size > 0 and not (solved.transform and solved.follows_one)

    def solve(
        self, flood: Flood, anchor: int, before: SolvedSet | None, tick: Tick, *, in_earnest: bool
    ) -> SolvedSet:
        assert before is None or isinstance(before, SolvedFold)
        self.balancer.tick = self._crew.tick = lambda: tick(0, 0)
        members, listing = without_restarts(flood, anchor), self.table.listing
        states = listing.levels[members.states], listing.phases[members.states]
        cut = Cut(self._fold, self._fold.true.listing.find(*states))
        scores = flood.scores[members.states]
        weights, depth = np.exp(scores.astype(float) - scores.max()), max(cut.depth, 1)
        last, hint = (before.transform, before.balance) if before else (None, None)

        # The first set may hold very rare phases, so it serves only to find the likely ones.
        is_due = bool(before and cut.size) and not members.restarts.any()
        may_fall = is_due and cut.lower and cut.depth and cut.rates.all()
        with self._crew:
            if may_fall and (circle := self._circle(cut, last)):
                guess = np.tile(weights[cut.order][cut.lower :] * cut.rates, (depth, 1))
                # Until a transform has been solved, the forecast is not to be believed.
                tolerance = self.tolerance if in_earnest and last else None
                assert before is not None
                like = SolvedFold(members, before.balance, cut, last, last is not None)
                return self._transformed(like, circle, guess, tolerance, is_new=True)
        shares = np.full((len(weights), depth), _RARELY if is_due else 0.5 / depth)
        chain = self._as_chain(members, weights, shares, approach_to(members.chain, hint), None)
        solved = SolvedFold(*chain, cut, None, False)
        if is_due and solved.left_out < self.nothing**0.5:
            raise UnstableError(
                "the level does not drift downwards in the levels that repeat; a stationary "
                "distribution needs a negative drift"
            )
        return solved

    def _circle(self, cut: Cut, last: Transform | None) -> Circle | None:
        cut.plan(self._crew)
        return cut.pencil.circle(last.circle if last else None, self._crew)

    def _transformed(
        self,
        like: SolvedFold,
        circle: Circle,
        guess: Floats,
        tolerance: float | None,
        *,
        is_new: bool = False,
    ) -> SolvedFold:
        """For the states of another solve, whose balance and transform serve as hints."""
        cut, solved, before = like.cut, like, math.inf

        def as_chain(transform: Transform) -> SolvedFold:
            members, balance = self._as_chain(
                like.members, *by_member(cut, transform), approach(), tolerance and _OF_EDGE
            )
            found = replace(like, members=members, balance=balance, transform=transform)
            if tolerance and is_new and self._will_be_scouted(found):
                self.scouts.beyond(found)
            return found

        def test_claim() -> None:
            if tolerance and self._fold.is_claimed:
                depth = math.ceil(_DEPTH / circle.margin)
                self._fold.require_repeats(cut.states[cut.lower :], depth)

        require_repeats = self._crew.meanwhile(test_claim)
        approach = self._crew.meanwhile(partial(approach_to, like.members.chain, like.balance))
        for _ in range(_MOST_TURNS):
            transform, solved = self._integration.transform(
                cut, circle, solved.transform, guess, tolerance, as_chain
            )
            solved = replace(solved, transform=transform)
            if not tolerance:
                return solved
            solved = self._balanced(solved, tolerance)
            allowed = _OF_TOLERANCE * tolerance + _OF_MISMATCH * solved.left_out
            if solved.mismatch <= allowed or before / 2 < solved.mismatch < 2 * before:
                break
            guess, before = solved.lowest_visits, solved.mismatch
        require_repeats()
        return solved

    def _will_be_scouted(self, solved: SolvedFold) -> bool:
        """With this very balance, as far as can be told before its transform is checked."""
        return len(solved) >= SMALL_SET and solved.left_out <= self._aim and not solved.is_slow

    def _as_chain(
        self,
        members: Members,
        weights: Floats,
        shares: Floats,
        approach: Approach,
        tolerance: float | None,
    ) -> tuple[Members, Balance]:
        """The same states in the same order, with each move as often as its tiers are visited."""
        listing, states = self.table.listing, members.states
        rows, moves = listing.moves_of(states)
        rates, deepest = listing.rates[moves], -int(listing.names[moves].min(initial=0)) // 2
        shares = np.pad(shares, ((0, 0), (0, max(deepest - shares.shape[1], 0))))
        try:
            listing.rates[moves] *= Fold.chances(listing.names[moves], rows, shares).clip(
                _RARELY**2, 1
            )
            own = Flood(listing, states, weights, np.ones(len(states), bool)).members(
                int(states[0])
            )
        finally:
            listing.rates[moves] = rates
        guess = weights * own.rates + 1e-300
        return own, self.balancer.balance(own.chain, guess, tolerance, approach)

    def _balanced(self, solved: SolvedFold, tolerance: float) -> SolvedFold:
        wanted = tolerance if solved.is_slow or not solved.cut.size else _OF_EDGE
        balance = self.balancer.sharpened(solved.members.chain, solved.balance, wanted)
        return solved if balance is solved.balance else replace(solved, balance=balance)

    def sharpened(self, solved: SolvedSet, *, everywhere: bool = False) -> SolvedSet:
        assert isinstance(solved, SolvedFold)
        return self.refined(solved, self.tolerance)

    def refined(self, solved: SolvedFold, tolerance: float) -> SolvedFold:
        if (known := solved.transform) is None or known.is_within(tolerance):
            return self._balanced(solved, self.tolerance)
        with self._crew:
            return self._transformed(solved, known.circle, solved.lowest_visits, tolerance)
