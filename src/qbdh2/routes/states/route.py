"""The route by states: each cut is a set with twice the states of the one before."""

from __future__ import annotations

import numpy as np

from ..._lazy import lazy
from ..._types import Floats
from ...reduction.history import progress_bar
from ..protocol import Evidence, Rung, Settings, Unresolved
from .attempt import ListedAttempt, OfSites, sizes_beyond
from .growth import Growth, Rival, Stage
from .space import Space
from .table import Sites, Table


class StateRoute:
    """`aim` and `tolerance` are as for Growth. The first set is found at once."""

    name, efforts = "states", 1

    def __init__(
        self, space: Space, settings: Settings, aim: float, tolerance: float, rival: Rival | None
    ) -> None:
        self._table, self._progress = Table(space), settings.progress
        self._growth = Growth(self._table, aim, tolerance, settings.workers)
        with progress_bar(self._progress, "states", "state") as tick:
            self._stages: list[Stage | None] = [self._growth.first(tick, rival)]
        self._attempts: dict[Rung, StateAttempt] = {}

    def has_cut(self, cut: int) -> bool:
        while len(self._stages) <= cut and (last := self._stages[-1]):
            with progress_bar(self._progress, "states", "state") as tick:
                self._stages.append(self._growth.after(last, tick))
        return cut < len(self._stages) and self._stages[cut] is not None

    def attempt(self, rung: Rung) -> StateAttempt | None:
        if rung not in self._attempts and self.has_cut(rung.cut):
            stage = self._stages[rung.cut]
            assert stage is not None
            stage = self._growth.sharpened(stage, everywhere=True) if rung.is_sharp else stage
            self._attempts[rung] = StateAttempt(self._table, stage)
        return self._attempts.get(rung)


class StateAttempt(ListedAttempt):
    def __init__(self, table: Table, stage: Stage) -> None:
        assert stage.far is not None
        self._solved, self._far = stage.solved, stage.far
        super().__init__(Sites(table, stage.solved.members.states), stage.solved.probabilities)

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
