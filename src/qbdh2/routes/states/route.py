"""The route by states: each cut is a set with twice the states of the one before."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from ..._lazy import lazy
from ..._types import Floats
from ...errors import ConvergenceError, TooLargeError
from ...reduction.history import progress_bar
from ..protocol import Aims, Attempt, Evidence, Rung, Settings, Unresolved
from .attempt import ListedAttempt, OfSites, sizes_beyond
from .growth import Growth, Rival, Stage
from .scouts import Far
from .solved import SolvedSet
from .solver import Solver
from .space import Space
from .table import Sites, Table


class GrowingRoute(ABC):
    """The first set is found at once, and may leave out the share `aim` of the time."""

    def __init__(self, solver: Solver, aim: float, rival: Rival | None, *, progress: bool) -> None:
        self._growth = Growth(solver, aim)
        self._bar = partial(progress_bar, progress, "states", "state")
        with self._bar() as tick:
            self._stages: list[Stage | None] = [self._growth.first(tick, rival)]
        self._attempts: dict[Rung, Attempt | None] = {}

    @abstractmethod
    def _attempt(self, stage: Stage, rung: Rung) -> Attempt | None: ...

    def has_cut(self, cut: int) -> bool:
        while len(self._stages) <= cut and (last := self._stages[-1]):
            with self._bar() as tick:
                try:
                    self._stages.append(self._growth.after(last, tick))
                except (ConvergenceError, TooLargeError):
                    self._stages.append(None)
        return cut < len(self._stages) and self._stages[cut] is not None

    def attempt(self, rung: Rung) -> Attempt | None:
        if rung not in self._attempts and self.has_cut(rung.cut):
            stage = self._stages[rung.cut]
            assert stage is not None
            self._attempts[rung] = self._attempt(stage, rung)
        return self._attempts.get(rung)


class StateRoute(GrowingRoute):
    name, efforts = "states", 1

    def __init__(self, space: Space, settings: Settings, aims: Aims, rival: Rival | None) -> None:
        self._solver = Solver(Table(space), aims.solve, settings.workers)
        super().__init__(self._solver, aims.left_out, rival, progress=settings.progress)

    def is_outbid(self, cut: int, rival: Rival) -> bool:
        """For the set after this one."""
        stage = self._stages[cut]
        assert stage is not None
        return bool(stage.solved.is_at_edge.any()) and rival(
            self._solver.table, stage.solved, 2 * len(stage.solved)
        )

    def _attempt(self, stage: Stage, rung: Rung) -> Attempt:
        solved = (
            self._solver.sharpened(stage.solved, everywhere=True) if rung.is_sharp else stage.solved
        )
        return StateAttempt(self._solver.table, solved, stage.far)


class Thrifty:
    """The same route, whose set grows only while that is quicker than a rival."""

    def __init__(self, route: StateRoute, rival: Rival) -> None:
        self.name, self.efforts, self.attempt = route.name, route.efforts, route.attempt
        self._route, self._rival, self._may_grow = route, rival, dict[int, bool]()

    def has_cut(self, cut: int) -> bool:
        if cut not in self._may_grow:
            self._may_grow[cut] = not self._route.is_outbid(cut - 1, self._rival)
        return self._may_grow[cut] and self._route.has_cut(cut)


class StateAttempt(ListedAttempt):
    def __init__(self, table: Table, solved: SolvedSet, far: Far) -> None:
        self._solved, self._far = solved, far
        super().__init__(Sites(table, solved.members.states), solved.probabilities)

    @lazy
    def _errors(self) -> Floats:
        errors = self._solved.balance.errors
        return np.where(errors < np.inf, errors * self.probabilities, np.inf)

    def _evidence(self, found: Evidence, largest: float, far: Floats) -> Evidence:
        solved, masses = self._solved, self._far.masses
        if not solved.is_at_edge.any() and not solved.has_underflowed:
            return found
        beyond = float(masses[far > 0] @ far[far > 0]) + float(masses.sum()) * found.size
        parts = Unresolved(solved.left_out, 1.0, largest, True), Unresolved(beyond, 1.0, 1.0, True)
        return found._replace(unresolved=parts)

    def _judged(self, found: Evidence, f: OfSites, values: Floats) -> Evidence:
        sizes, errors = np.abs(values), self._errors
        # Both a probability and the sum of all may be off.
        imbalance = float(errors[sizes > 0] @ sizes[sizes > 0]) + (
            found.size and errors.sum() * found.size
        )
        found, largest = found._replace(imbalance=imbalance), float(sizes.max())
        far = sizes_beyond(f, self.sites._replace(states=self._far.states), largest or 1.0)
        # A reward that is 0 on all listed states may be anything on the others.
        return self._evidence(found, largest or float(far.max(initial=1)), far)

    def _of_any_entry(self) -> Evidence:
        found = Evidence(1.0, 1.0, float(self._solved.balance.errors.max() + self._errors.sum()))
        return self._evidence(found, 1.0, np.zeros(len(self._far.states)))
