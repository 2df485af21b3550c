"""The states of a space that have been met, with their moves."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._types import Floats, Indices
from ...native.listing import Listing, States
from .space import Space

# Below this many states, asking costs more than the moves do. So those that would come next in a
# straight line are asked with them, up to the second figure, and first after so many waves.
_FEW, _MOST_AHEAD, _FIRST_GUESS = 48, 4096, 8
_BATCH = 1 << 18
# Blocks give the moves of this many states in the time of one small wave.
_STATES_OF_A_WAVE = 1000


class Table:
    def __init__(self, space: Space) -> None:
        self.space, self.listing = space, Listing()

    def points(self, states: States) -> Indices:
        """A row for each: its level, the kind of its phase, and the counters."""
        listing = self.listing
        counters = self.space.coordinates(listing.phases[states])
        # Most uses go down the columns.
        points = np.empty((len(counters), 1 + counters.shape[1]), np.int64, order="F")
        points[:, 0], points[:, 1:] = listing.levels[states], counters
        return points

    def along_counters(self, step: NDArray[Any]) -> NDArray[Any]:
        """A step between points, without its change of kind, or of a phase that is from a list."""
        kept = step.copy()
        kept[1 : 2 if self.space.all_phases() is None else None] = 0
        return kept

    def at(self, points: Indices) -> States:
        return self.listing.find(points[:, 0], self.space.numbered(points[:, 1:]))

    def ask(self, states: States) -> None:
        """Learn the moves of distinct states."""
        listing = self.listing
        if len(states := states[listing.first[states] < 0]):
            listing.record(states, self.space.moves(listing.levels[states], listing.phases[states]))

    def may_ask(self, states: States) -> bool:
        """For states that the chain may never reach, where a rule need not make sense."""
        states = np.sort(states[self.listing.first[states] < 0])  # far quicker than np.unique
        with suppress(Exception):
            self.ask(states[np.diff(states, prepend=-1) > 0])
            return True
        return False

    def rates(self, states: States, factors: Callable[[States, Indices], Floats]) -> Floats:
        """For each state, the sum of its moves' rates times factors of their source and number."""
        totals = np.zeros(len(states))
        for start in range(0, len(states), _BATCH):
            own = states[start : start + _BATCH]
            sources, moves = self.listing.moves_of(own)
            weights = self.listing.rates[moves] * factors(own[sources], moves)
            totals[start : start + _BATCH] = np.bincount(sources, weights, len(own))
        return totals


class Asker:
    """Asks for one wave of a search after another, and looks ahead where the waves are small."""

    def __init__(self, table: Table) -> None:
        self._table, self._waves, self._due, self._ahead = table, 0, _FIRST_GUESS, 16
        self._last: States | None = None
        self._hoped = math.inf
        self._wasted, self._patience = 0, 1

    def ask(self, states: States, found: int) -> None:
        """The search has `found` so many states until now."""
        self._table.ask(states)
        self._waves = self._waves + 1 if len(states) < _FEW else 0
        if self._waves:
            self._ask_whole_levels(states)
        was_right, self._hoped = found >= self._hoped, math.inf
        if self._last is not None and self._waves > (0 if was_right else self._due):
            self._ahead = min(2 * self._ahead, _MOST_AHEAD) if was_right else self._ahead
            # Guesses that save no waves are made ever more rarely.
            self._waves, self._due = 0, _FIRST_GUESS if was_right else self._due * 5 // 4
            if self._ask_ahead(states, self._last):
                self._hoped = found + len(states) * self._ahead / 2
        self._last = states

    def _ask_whole_levels(self, states: States) -> None:
        """The phases of blocks lie on no known line, but are cheap. Done ever more rarely."""
        table, self._wasted = self._table, self._wasted + _STATES_OF_A_WAVE
        levels, count = {*table.listing.levels[states].tolist()}, table.space.phase_count
        if self._wasted > self._patience * max(len(levels) * count, _FEW * _STATES_OF_A_WAVE):
            self._wasted, self._patience = 0, 2 * self._patience
            if whole := table.space.whole_levels(sorted(levels)):
                table.may_ask(table.listing.find(*whole))

    def _ask_ahead(self, states: States, before: States) -> bool:
        table = self._table
        points, earlier = np.split(table.points(np.r_[states, before]), [len(states)])
        step = table.along_counters(np.sign(points.max(axis=0) - earlier.max(axis=0)))
        guesses = (points + np.arange(1, self._ahead)[:, None, None] * step).reshape(-1, len(step))
        guesses = guesses[(guesses[:, 0] >= 0) & (guesses[:, 0] <= table.space.top)]
        return bool(step.any()) and table.may_ask(table.at(guesses))


class Sites(NamedTuple):
    """Some states, as a reward sees them."""

    table: Table
    states: States

    @property
    def levels(self) -> Indices:
        return self.table.listing.levels[self.states]

    @property
    def phases(self) -> States:
        return self.table.listing.phases[self.states]

    def distinct_phases(self) -> tuple[list[Hashable], Indices]:
        """Their labels, and the place there of each state's."""
        is_present = np.bincount(phases := self.phases) > 0
        return self.table.space.labels(is_present.nonzero()[0]), (is_present.cumsum() - 1)[phases]

    def in_marginal(self) -> Floats:
        return self.table.space.is_in_marginal(self.levels).astype(float)

    def rates_of(self, name: str) -> Floats:
        listing, names = self.table.listing, self.table.space.move_names
        number = names.index(name) if name in names else len(names)
        return self.table.rates(
            self.states, lambda _, moves: np.asarray(listing.names[moves] == number, float)
        )

    def levels_gained(self) -> Floats:
        listing = self.table.listing

        def gains(sources: States, moves: Indices) -> Floats:
            steps = listing.levels[listing.targets[moves]] - listing.levels[sources]
            return np.asarray(np.maximum(steps, 0), float)

        return self.table.rates(self.states, gains)
