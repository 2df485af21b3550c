"""Ever larger sets of states, each solved, until what they leave out is small."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._machine import memory_bytes
from ..._types import Floats
from ...errors import TooLargeError
from ...native.listing import Flood
from ...sparse.balance import FEWEST_VISITS
from .classes import require_one_class
from .flooding import LOWEST_SCORE, Reach, Tick, widen
from .forecast import Forecast, dimension_of, states_needed
from .scouts import NOT_SCOUTED, Far
from .solved import SolvedSet
from .solver import Solver
from .table import Table

_FIRST, SMALL_SET = 1000, 4000
# A flood multiplies the states by this much: by the second figure after a forecast that was good.
_WARY, _BOLD, _GOOD_FORECAST, _ROOMY = 2.5, 10, 0.7, 1e-2
# A set that fills the memory may leave out this much more, as that still serves for a mean.
_WHEN_FULL = 10
# A flood aims this much lower than it must, and far lower where that costs few states: in fewer
# dimensions than the second figure.
_SAFETY, _LINE = 2, 1.3
# Far states with this many times the weight that the edge shows are a second likely region.
_SURPRISE = 1000

# Given a solved set and the states that it seems to need, whether another route would be quicker.
Rival = Callable[[Table, SolvedSet, float], bool]


@dataclass(frozen=True)
class Stage:
    """A solved set, and how the next is to grow from it.

    `largest` is the size of the largest flood so far, and `factor` multiplies that. `goal` is what
    the last flood expected to leave out, or infinite if it stopped short of its goal.
    """

    solved: SolvedSet
    largest: int
    factor: float
    goal: float
    far: Far = NOT_SCOUTED
    first_size: int = 0


class Growth:
    """The first set may leave out the share `aim` of the time.

    A set depends on the one before alone, so an interrupted call changes no later result.
    """

    def __init__(self, solver: Solver, aim: float) -> None:
        self._solver, self._aim = solver, aim
        self._table, self._scouts = solver.table, solver.scouts

    def first(self, tick: Tick, rival: Rival | None) -> Stage:
        """TooLargeError also if the rival wins."""
        stage = self._grown(None, 0, tick)
        while not (self._suffices(stage) and self._suffices(stage := self._sharpened(stage))):
            self._require_lead(stage, rival)
            self._scouts.require_decay(stage.solved)
            self._require_room(stage)
            stage = self._grown(stage, 0, tick)
        require_one_class(self._table, stage.solved)
        stage = self._scouted(replace(stage, first_size=len(stage.solved)))
        while self._is_in_doubt(stage) and (larger := self.after(stage, tick)):
            self._require_lead(larger, rival)
            self._require_room(larger)
            stage = larger
        if self._is_in_doubt(stage):
            self._scouts.require_return(stage.solved)
        return stage

    def after(self, stage: Stage, tick: Tick) -> Stage | None:
        """With more states, or None if there is no room or need for them."""
        solved, solver = stage.solved, self._solver
        room = min(
            solver.room(solved),
            max(solver.most_for_rare, solver.factor_for_rare * stage.first_size),
        )
        if solved.edge_score < LOWEST_SCORE or 1.2 * stage.largest > room:
            return None
        stage = self._grown(stage, int(min(solver.growth * stage.largest, room)), tick)
        return self._scouted(self._sharpened(stage))

    def _is_in_doubt(self, stage: Stage) -> bool:
        return not max(stage.solved.left_out, stage.far.masses.sum() / 10) <= self._aim

    def _suffices(self, stage: Stage) -> bool:
        if self._solver.is_rough(solved := stage.solved):
            return False
        if solved.edge_score < LOWEST_SCORE:
            return not solved.has_underflowed or bool(solved.is_at_edge.any())
        is_thorough = (
            stage.goal <= self._solver.nothing
            or len(solved) >= SMALL_SET
            or solved.left_out <= self._solver.nothing
        )
        aim = self._aim * (_WHEN_FULL if stage.largest >= self._solver.room(solved) else 1)
        return solved.left_out <= aim and is_thorough and not solved.has_underflowed

    def _sharpened(self, stage: Stage) -> Stage:
        return replace(stage, solved=self._solver.sharpened(stage.solved))

    def _scouted(self, stage: Stage) -> Stage:
        return replace(stage, far=self._scouts.beyond(stage.solved))

    def _require_lead(self, stage: Stage, rival: Rival | None) -> None:
        solved, total = stage.solved, self._table.space.state_count
        if rival and solved.is_at_edge.any():
            needed = max(min(states_needed(solved, self._aim), total), stage.largest)
            if rival(self._table, solved, needed):
                raise TooLargeError("another route is quicker")

    def _require_room(self, stage: Stage) -> None:
        solved, total = stage.solved, self._table.space.state_count
        room = self._solver.room(solved)
        if stage.largest < room / 16 or total <= room or not solved.is_at_edge.any():
            return
        needed = min(states_needed(solved, self._aim), total)
        if stage.largest >= room or needed > 2 * room:
            self._scouts.require_return(solved)
            raise TooLargeError(
                f"about {max(needed, room):.2g} states matter, but {memory_bytes() / 1e9:,.1f} GB "
                f"of memory hold {room:,}; {self._scouts.widest(solved)} spreads the most",
                "check that it is stable, or bound it; a larger rtol needs fewer states",
            )

    def _grown(self, stage: Stage | None, least: int, tick: Tick) -> Stage:
        """With at least so many states, or for 0 as many as the forecast says."""
        try:
            return self._flooded(stage, least, tick)
        except MemoryError as error:
            if isinstance(error, TooLargeError):
                raise
        raise TooLargeError(
            f"more than {len(stage.solved) if stage else 0:,} states matter, but the next set does "
            f"not fit in what is free of {memory_bytes() / 1e9:,.1f} GB of memory",
            "a larger rtol needs fewer states",
        )

    def _flooded(self, stage: Stage | None, least: int, tick: Tick) -> Stage:
        before, goal = stage.solved if stage else None, 0.0 if least else self._goal(stage)
        forecast = Forecast(self._table, before)
        flood, anchor = self._seeded(before, forecast.scores, goal)
        if stage and stage.far.masses.sum() > _SURPRISE * stage.solved.left_out:
            flood.add(*self._scouts.corridor(stage.solved, _SURPRISE * stage.solved.left_out))
        room = self._solver.room(before)
        most = least or int(min(stage.factor * stage.largest if stage else _FIRST, room))
        is_enough = widen(self._table, flood, forecast, before, Reach(goal, most, room), tick)
        largest = max(len(flood), stage.largest + 1 if stage else 0)
        solved = self._solver.solve(flood, anchor, before, tick, in_earnest=is_enough or least > 0)
        expected = flood.scores[solved.members.states]
        is_good = np.std((solved.scores - expected)[::5]) < _GOOD_FORECAST
        # A rough solve of a crowded set may merely have kept its guess.
        is_good &= solved.balance.error < math.inf or solved.left_out < _ROOMY
        factor = _BOLD if is_good else 2 * _WARY if largest < SMALL_SET else _WARY
        first_size = stage.first_size if stage else 0
        return Stage(
            solved, largest, factor, goal if is_enough else math.inf, NOT_SCOUTED, first_size
        )

    def _goal(self, stage: Stage | None) -> float:
        """Lower than the last, if that was thought to be met and was not."""
        if stage is None:
            return self._solver.nothing
        solved, nothing = stage.solved, self._solver.nothing
        safety = _SAFETY**3 if dimension_of(solved) < _LINE else _SAFETY
        goal = min(self._aim / safety, stage.goal / _SAFETY**2)
        is_small = len(solved) < SMALL_SET and (
            solved.left_out <= self._aim or states_needed(solved, nothing) < SMALL_SET
        )
        return min(goal, nothing) if is_small else goal

    def _seeded(self, solved: SolvedSet | None, scores: Floats, goal: float) -> tuple[Flood, int]:
        """Without the states that are negligible beside the goal."""
        listing = self._table.listing
        if solved is None:
            start = listing.find(*np.transpose([self._table.space.start]))
            return Flood(listing, start, scores, np.ones(1, bool)), int(start[0])
        negligible, states = goal / len(solved) / solved.way_back / 100, solved.members.states
        lowest = max(math.log(max(negligible, FEWEST_VISITS)), LOWEST_SCORE)
        kept = (scores >= lowest) & (solved.balance.visits > FEWEST_VISITS)
        kept[anchor := solved.balance.visits.argmax()] = True
        return Flood(listing, states, scores, kept), int(states[anchor])
