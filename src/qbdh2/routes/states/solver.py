"""How one set of states is solved, and what that costs."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from ..._machine import memory_bytes
from ..._types import Floats
from ...native.listing import Flood, Members
from ...sparse.balance import Balancer, approach_to
from .flooding import Tick
from .scouts import Scouts
from .solved import SolvedSet
from .table import Table

_BYTES_OF_A_STATE, _BYTES_OF_A_MOVE, _SHARE_OF_MEMORY = 390, 62, 0.9
# The interpreter and its libraries take this much, which counts as at most a tenth of the memory.
_BYTES_OF_PYTHON = 1.5e8


class Solver:
    """A set that is solved in earnest may be off by `tolerance`."""

    # A small set costs little, so it grows until it leaves out only this.
    nothing = 1e-17
    # For a rare question, or a doubt, the states grow by this factor at a time. That ends at the
    # second figure, or at the third times as many as the first set has.
    growth, most_for_rare, factor_for_rare = 2.0, 3_000_000, 4.5

    def __init__(self, table: Table, tolerance: float, workers: int) -> None:
        self.table, self.tolerance, self.balancer = table, tolerance, Balancer(workers)
        self.scouts = Scouts(table, workers)

    def room(self, solved: SolvedSet | None) -> int:
        """The most states that may be solved."""
        listing = self.table.listing
        moves = listing.move_count / max(int((listing.first[: len(listing)] >= 0).sum()), 1)
        free = _SHARE_OF_MEMORY * memory_bytes() - min(_BYTES_OF_PYTHON, memory_bytes() / 10)
        fitting = free / (_BYTES_OF_A_STATE + _BYTES_OF_A_MOVE * moves)
        return int(min(fitting, 1e9 / (1 + moves)))

    def solve(
        self, flood: Flood, anchor: int, before: SolvedSet | None, tick: Tick, *, in_earnest: bool
    ) -> SolvedSet:
        self.balancer.tick = lambda: tick(0, 0)
        tolerance = self.tolerance if in_earnest else None
        solved = self._solved(flood, flood.members(anchor), before, tolerance)
        # A restart from a region that is seldom left would drain it, and so hide it.
        if (solved.members.restarts & solved.is_deep).any():
            return self._solved(flood, without_restarts(flood, anchor), before, tolerance)
        return solved

    def _solved(
        self, flood: Flood, members: Members, before: SolvedSet | None, tolerance: float | None
    ) -> SolvedSet:
        chain, guess = members.chain, self._guess(flood, members, before)
        approach = approach_to(chain, before.balance if before else None)
        return SolvedSet(members, self.balancer.balance(chain, guess, tolerance, approach))

    def _guess(self, flood: Flood, members: Members, before: SolvedSet | None) -> Floats:
        expected = flood.scores[members.states].astype(float)
        guess: Floats = np.exp(expected - expected.max())
        if before and len(members.states) > 1:
            factors, visits = np.ones(len(self.table.listing)), before.balance.visits
            factors[before.members.states] = visits / visits.sum() / before.weights
            guess *= factors[members.states]
        return guess

    def sharpened(self, solved: SolvedSet, *, everywhere: bool = False) -> SolvedSet:
        """To the tolerance on average, or in each state."""
        members, balance = solved.members, solved.balance
        sharp = self.balancer.sharpened(
            members.chain, balance, self.tolerance, everywhere=everywhere
        )
        return solved if sharp is balance else SolvedSet(members, sharp)

    def is_rough(self, solved: SolvedSet) -> bool:
        """Whether it serves only for a forecast."""
        return False


def without_restarts(flood: Flood, anchor: int) -> Members:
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
