"""The states that a rule reaches."""

from __future__ import annotations

import numpy as np

from ...native.states import FOLLOWED, NEVER, STATE, Records
from ...reduction.history import progress_bar
from .caller import Caller, Statement
from .claim import Claim
from .fold import Fold
from .plain import PlainCaller
from .vectorized import VectorizedCaller


class Explorer:
    """Low levels go first, so that phases without end show early."""

    def __init__(self, statement: Statement) -> None:
        self.statement, self.explored_to = statement, 0
        self.caller: Caller = (VectorizedCaller if statement.vectorized else PlainCaller)(statement)
        self.fold = Fold(self.caller, statement) if statement.first < NEVER else None

    @property
    def states(self) -> Records:
        return np.frombuffer(self.caller.table.states(0), STATE)

    def explore(self, top: int) -> None:
        """Find the moves of all states that can be reached without passing this level."""
        self.explored_to = max(self.explored_to, top)
        with progress_bar(self.statement.progress, "rules", "state") as tick:
            while count := self.caller.follow(top) or self._follow_from_fold(top):
                tick(0, count)

    def _follow_from_fold(self, top: int) -> int:
        if self.fold is None:
            return 0
        if (too_low := self.fold.leave()) is not None:
            # The rule itself names the fault, unless it differs there from higher up.
            Claim(self.caller, self.fold).test_state(too_low)
        return self.caller.follow(top)

    def test_claim(self) -> bool:
        """False if the folded levels are too few, or no phase recurs in them, to need folding."""
        if (fold := self.fold) is None or not fold.period or not len(fold.moves):
            return False
        steps = fold.moves["step"]
        if fold.last - fold.first < steps.max(initial=0) - steps.min(initial=0) + 2 * fold.period:
            return False
        Claim(self.caller, fold).test()
        return True

    def last_level(self) -> int | None:
        """The highest, if no state waits."""
        states = self.states
        if (states["next"] != FOLLOWED).any():
            return None
        levels, statement = states["level"], self.statement
        if self.fold and (is_folded := states["folded"] == statement.first).any():
            levels = np.where(is_folded, self.fold.highest(levels), levels)
        return int(levels.max())

    def phases_near(self, level: int) -> Records:
        """The numbers of those in the highest level up to this one that is explored and has any."""
        states, highest = self.states, self.statement.folded(min(level, self.explored_to))
        folded = states["folded"]
        nearest = folded[folded <= highest].max()
        return np.asarray(states["phase"][folded == nearest])
