"""The route by transform: each cut has more phases, and each effort more points."""

from __future__ import annotations

from typing import Any, NamedTuple

from ...errors import ConvergenceError, TooLargeError
from ..protocol import Aims, Attempt, Rung, Settings
from ..states.growth import Stage
from ..states.route import GrowingRoute, StateAttempt
from ..states.space import Space
from ..states.table import Table
from .attempt import TransformAttempt
from .cut import LongerPeriodError
from .fold import Fold
from .solved import SolvedFold
from .solver import FoldSolver

_LONGEST_PERIOD = 1000
# Each effort solves this much more closely than the one before.
_FINER = 1e-3


class Repeating(NamedTuple):
    """The levels recur every `period` from `first` on. If that `is_claimed`, it is untested."""

    first: int
    period: int
    time: str
    is_claimed: bool = False


class TransformRoute(GrowingRoute):
    name, efforts = "transform", 3

    def __init__(
        self, space: Space, levels: Repeating, settings: Settings, aims: Aims, client: Any
    ) -> None:
        self._table = Table(space)
        period = levels.period
        self._time = levels.time
        self._workers = settings.workers
        while period <= _LONGEST_PERIOD:
            fold = Fold(self._table, levels.first, period, is_claimed=levels.is_claimed)
            self._solver = FoldSolver(fold, aims, settings.workers, client)
            try:
                super().__init__(self._solver, aims.left_out, None, progress=settings.progress)
                return
            except LongerPeriodError as error:
                period *= error.args[0]
        raise TooLargeError(f"the phases recur only every {period:,} levels", 'use method="auto"')

    def _attempt(self, stage: Stage, rung: Rung) -> Attempt | None:
        solved = stage.solved
        assert isinstance(solved, SolvedFold)
        if rung.is_sharp or (solved.cut.size and not solved.transform):
            return None
        if solved.transform is None:  # the levels that repeat are too rare to be listed
            return None if rung.effort else StateAttempt(self._table, solved.unfolded, stage.far)
        try:
            solved = self._solver.refined(solved, self._solver.tolerance * _FINER**rung.effort)
        except (ConvergenceError, TooLargeError):
            return None
        return TransformAttempt(solved, stage.far, self._time, self._workers)
