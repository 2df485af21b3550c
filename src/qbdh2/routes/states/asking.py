"""Asking for the moves of a flood's states, and for those that it is likely to want next."""

from __future__ import annotations

import math

import numpy as np

from ..._types import Indices
from ...native.listing import Flood, States
from .table import Table

# Below this many states, asking costs more than the moves do. So those that would come next in a
# straight line are asked with them, up to the second figure, and first after so many waves.
_FEW, _MOST_AHEAD, _FIRST_GUESS = 48, 4096, 8
# Blocks give the moves of this many states in the time of one small wave.
_STATES_OF_A_WAVE = 1000
# An edge lies in a plane if two counters spread more than this many times as far as any other.
_FLAT = 4
# Such an edge is pushed out by about so many states, and by at least the second figure of layers.
# That is done again once the flood has taken the last figure as a share of them.
_BEYOND, _FEWEST_LAYERS, _TAKEN = 8000, 8, 0.3


class Asker:
    """Asks for one wave after another, and looks ahead where the waves are small."""

    def __init__(self, table: Table, flood: Flood) -> None:
        self._table, self._flood = table, flood
        self._waves, self._due, self._ahead = 0, _FIRST_GUESS, 16
        self._last: States | None = None
        self._hoped = math.inf
        self._wasted, self._patience = 0, 1
        self._plane = _Plane(table, flood)

    def ask(self, states: States) -> None:
        found = len(self._flood)
        if self._plane.ask():
            self._waves, self._hoped = 0, math.inf
            return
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


class _Plane:
    """Pushes the whole edge out along two counters. With more, the waves soon grow large."""

    def __init__(self, table: Table, flood: Flood) -> None:
        self._table, self._flood = table, flood
        self._guessed: States = np.empty(0, np.int32)
        self._next_look = 0 if table.space.is_vectorized else math.inf

    def ask(self) -> bool:
        """Whether it did, and so has asked for the flood's next wave too."""
        table, listing, flood = self._table, self._table.listing, self._flood
        if len(flood) < self._next_look:
            return False
        if np.count_nonzero(flood.is_taken[self._guessed]) < _TAKEN * len(self._guessed):
            return False
        if (guesses := self._beyond_edge()) is None:
            self._next_look = 1.5 * len(flood)
            return False
        states = table.at(guesses.compress(guesses[:, 0] <= table.space.top, axis=0))
        self._guessed, count = states[listing.first[states] < 0], len(listing)
        if not table.may_ask(self._guessed):
            self._next_look = math.inf
            return False
        # The states that these lead to fill the gaps between the lines.
        table.may_ask(np.arange(count, len(listing), dtype=np.int32))
        return True

    def _beyond_edge(self) -> Indices | None:
        """The points on lines from the edge, if that is short and lies in a plane."""
        table, flood = self._table, self._flood
        edge = np.r_[flood.unfollowed, flood.frontier()]
        if _FEWEST_LAYERS * len(edge) > _BEYOND:
            return None
        points = table.points(edge)
        spans = table.along_counters(np.ptp(points, axis=0))
        *_, third, second, first = np.argsort(spans)
        if spans[second] <= _FLAT * max(spans[third], 1):
            return None
        layers = max(min(_BEYOND, len(flood)) // len(edge), _FEWEST_LAYERS)
        axes = np.eye(len(spans), dtype=int)[[first, second], np.newaxis]
        lines = points + np.multiply.outer(np.arange(layers + 1), axes)
        return np.asarray(lines.reshape(-1, len(spans)))
