"""The levels that are alike, taken as one: which of them have each phase, and what lies beside.

A phase stands for all its levels that lie a multiple of the *period* apart. That is the greatest
common divisor of the distances seen, and 0 while there are none.
"""

from __future__ import annotations

import numpy as np

from ...native.states import MOVE, NEVER, STATE, Mirror, Records
from .caller import Caller, Statement


class Fold:
    def __init__(self, caller: Caller, statement: Statement) -> None:
        self._caller, self.first, self.last = caller, statement.first, statement.last
        self.period, self._seen = 0, 0
        self._states, self._moves = Mirror(STATE), Mirror(MOVE)

    @property
    def states(self) -> Records:
        """All in the table, each as it was when it was new."""
        return self._states.extended(self._caller.table.states(len(self._states)))

    @property
    def moves(self) -> Records:
        """Those of the folded states, as far as `leave` has seen them."""
        return self._moves.extended(b"")

    def lowest(self, levels: Records) -> Records:
        """For phases that were seen at these levels, the first folded one that has them."""
        return self.first + (levels - self.first) % self.period if self.period else levels

    def highest(self, levels: Records) -> Records:
        return self.last - (self.last - levels) % self.period if self.period else levels

    def leave(self) -> Records | None:
        """Reach the states outside that the new moves lead to, from any level that has them.

        Returns a folded state that would fall below level 0, if there is one.
        """
        states, moves = self.states, np.frombuffer(self._caller.table.moves(self._seen), MOVE)
        if not len(moves):
            return None
        self._seen += len(moves)
        moves, levels = moves[moves["rate"] > 0], states["level"]
        gaps = levels[moves["source"]] + moves["step"] - levels[moves["target"]]
        moves = moves[states["folded"][moves["source"]] == self.first]
        known = self._moves.extended(moves.tobytes())
        if (period := int(np.gcd.reduce(gaps, initial=self.period))) != self.period:
            self.period, moves = period, known
        seen = levels[moves["source"]]
        if not self.period:
            inside = (seen >= self.first) & (seen <= self.last)
            moves, seen = moves[inside], seen[inside]
        below = self.lowest(seen) + moves["step"]
        if len(below) and below.min() < 0:
            return np.asarray(states[moves["source"][[below.argmin()]]])
        self._reach(states, moves, below, self.first - below, 1)
        if self.last < NEVER:
            above = self.highest(seen) + moves["step"]
            self._reach(states, moves, above, above - self.last, -1)
        return None

    def _reach(
        self, states: Records, moves: Records, farthest: Records, depths: Records, inwards: int
    ) -> None:
        counts = np.maximum(-(-depths // self.period) if self.period else depths > 0, 0)
        (crossing,) = counts.nonzero()
        # In parts, so that the limit on moves is met before these arrays fill the memory.
        parts = 1 + int(counts.sum()) // 1_000_000
        for part in np.array_split(crossing, parts) if parts > 1 else [crossing]:
            own = part.repeat(sizes := counts[part])
            ranks = np.arange(len(own)) - (sizes.cumsum() - sizes).repeat(sizes)
            levels = farthest[own] + inwards * self.period * ranks
            self._caller.reach(levels, states["phase"][moves["target"][own]], moves["source"][own])
