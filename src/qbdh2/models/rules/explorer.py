"""The states that a rule reaches."""

from __future__ import annotations

import numpy as np

from ...native.states import FOLLOWED, NEVER, STATE, Records
from ...reduction.history import progress_bar
from .caller import Caller, Statement
from .claim import Claim
from .counters import has_endless_counter
from .fold import Fold
from .moves import BOUND_THE_PHASES, PhaseLimitError
from .plain import PlainCaller
from .vectorized import VectorizedCaller

# The phases are tested for an end after so many of them, or of arrays. Where all are needed, and
# that test could be wrong, it waits for the third figure times as many.
_PHASES, _BATCHES, _PATIENCE = 2048, 32, 100
_SCANNED = 256


def caller_of(statement: Statement) -> Caller:
    return (VectorizedCaller if statement.vectorized else PlainCaller)(statement)


class Explorer:
    """Low levels go first, so that phases without end show early."""

    def __init__(self, statement: Statement, *, is_wary: bool = False) -> None:
        self.statement, self.explored_to, self._batches = statement, 0, 0
        self._due = 1 if is_wary else _PATIENCE
        self._tested: set[tuple[int, int]] = set()
        self.caller = caller_of(statement)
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
                self._require_end()

    def be_patient(self) -> None:
        self._due = max(self._due, _PATIENCE)

    def _require_end(self) -> None:
        """Ever more rarely, as the work doubles."""
        self._batches += self.statement.vectorized
        phases = self.caller.phase_count
        if max(phases / _PHASES, min(self._batches, 2 * phases) / _BATCHES) < self._due:
            return
        self._due *= 2
        self._test_counters()

    def before_scan(self) -> None:
        """A scan of many phases that multiply with the level would take longer than the solve."""
        if self._due < _PATIENCE and self.caller.phase_count > _SCANNED:
            self._test_counters()

    def seems_endless(self, tested: set[tuple[int, int]]) -> bool:
        states, first = self.states, self.statement.first
        levels = np.where(states["folded"] == first, first, states["level"])
        return has_endless_counter(self.caller, levels, states["phase"], tested)

    def _test_counters(self) -> None:
        if self.seems_endless(self._tested):
            raise PhaseLimitError("the phases have no end", BOUND_THE_PHASES)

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
