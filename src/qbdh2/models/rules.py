"""The states that a rule reaches, level by level, and their moves as blocks."""

from __future__ import annotations

import heapq
import math
from array import array
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._types import Floats, Indices
from ..blocks.operations import from_triplets
from ..errors import InvalidInputError, TooLargeError
from ..markov.description import Stretch
from ..markov.rows import DISCRETE

MOST_PHASES, MOST_LEVELS, MOST_STATES = 250_000, 100_000, 10_000_000
# Probabilities may add up to this much more than 1, by rounding.
_ROUNDING = 1e-12

Rule = Callable[[int, Any], Iterable[tuple[int, Any, float]]]
# The change of level, the new phase and the rate.
Move = tuple[int, Hashable, float]


def state_name(level: int, phase: Hashable) -> str:
    return f"(level {level}, phase {phase!r})"


def _is_integer(value: object) -> bool:
    return type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def checked_start(start: Any) -> tuple[int, Hashable]:
    is_pair = isinstance(start, tuple | list) and len(start) == 2
    if not (is_pair and _is_integer(start[0]) and start[0] >= 0 and _is_hashable(start[1])):
        raise InvalidInputError(
            f"start must be (level, phase), with an integer level of at least 0 and a hashable "
            f"phase, not {start!r}"
        )
    return int(start[0]), start[1]


def _fault(move: Any) -> str | None:
    if not isinstance(move, tuple | list) or len(move) != 3:
        return "a move must be (new_level, new_phase, rate)"
    level, phase, rate = move
    if not (type(rate) is float or isinstance(rate, Real | np.bool_)) or not math.isfinite(rate):
        return "its rate must be a finite real number"
    if rate < 0:
        return "its rate is negative"
    if not _is_integer(level):
        return "its level must be an integer"
    if rate and level < 0:
        return "it leads below level 0"
    return None if _is_hashable(phase) else "its phase must be hashable, as a tuple is"


def moves_of(rule: Rule, level: int, phase: Hashable, time: str) -> list[Move]:
    """Those that change the state, and have a rate."""
    yielded: Any = rule(level, phase)
    if not isinstance(yielded, Iterable):
        raise InvalidInputError(
            f"moves must yield (new_level, new_phase, rate), but for {state_name(level, phase)} "
            f"it returned {yielded!r}"
        )
    moves, total = [], 0.0
    for move in yielded:
        if fault := _fault(move):
            raise InvalidInputError(
                f"{state_name(level, phase)} has the move {move!r}, but {fault}"
            )
        total += move[2]
        if move[2] and (move[0] != level or move[1] != phase):
            moves.append((int(move[0]) - level, move[1], float(move[2])))
    if total == math.inf or (time == DISCRETE and total > 1 + _ROUNDING):
        raise InvalidInputError(
            f"the moves of {state_name(level, phase)} add up to {total:.15g}, "
            + ("but probabilities cannot exceed 1" if time == DISCRETE else "which overflows")
        )
    return moves


class Explorer:
    """Phases are numbered as they are met. Low levels go first, so endless phases show early."""

    def __init__(self, rule: Rule, time: str) -> None:
        self.rule, self.time = rule, time
        self.labels: list[Hashable] = []
        self.states: dict[int, set[int]] = defaultdict(set)
        self.count = self.explored_to = self.highest_target = 0
        self._numbers: dict[Hashable, int] = {}
        self._waiting: dict[int, list[int]] = {}
        self._waiting_levels: list[int] = []
        # For each level: the source, step and target of each move in turn, and their rates.
        self._moves: dict[int, tuple[array[int], array[float]]] = {}

    def number(self, phase: Hashable) -> int:
        if (number := self._numbers.setdefault(phase, len(self.labels))) == len(self.labels):
            self.labels.append(phase)
        return number

    def require_room(self, phases: int, level: int, number: int) -> None:
        if phases == MOST_PHASES:
            raise TooLargeError(
                f"a level has more than the limit of {MOST_PHASES:,} phases, the latest in "
                f"{state_name(level, self.labels[number])}",
                "only the level may grow without end, so bound each count in the phase",
            )

    def reach(self, level: int, number: int) -> None:
        if number in (known := self.states[level]):
            return
        self.require_room(len(known), level, number)
        if self.count == MOST_STATES:
            raise TooLargeError(
                f"the rules reach more than the limit of {MOST_STATES:,} states",
                "give repeats_from if the levels repeat, or state the chain by its Levels",
            )
        if level > 2 * MOST_LEVELS:
            raise TooLargeError(
                f"a move leads to {state_name(level, self.labels[number])}, far beyond the limit "
                f"of {MOST_LEVELS:,} levels"
            )
        known.add(number)
        self.count += 1
        if level not in self._waiting:
            heapq.heappush(self._waiting_levels, level)
        self._waiting.setdefault(level, []).append(number)

    @property
    def is_complete(self) -> bool:
        return not self._waiting

    def explore(self, top: int) -> None:
        """Find the moves of all states that can be reached without passing this level."""
        self.explored_to = max(self.explored_to, top)
        while self._waiting_levels and (level := self._waiting_levels[0]) <= top:
            waiting = self._waiting[level]
            moves = moves_of(self.rule, level, self.labels[waiting[-1]], self.time)
            source = waiting.pop()
            if not waiting:
                del self._waiting[heapq.heappop(self._waiting_levels)]
            for step, target, _ in self.record(level, source, moves):
                self.reach(level + step, target)

    def record(self, level: int, source: int, moves: list[Move]) -> list[tuple[int, int, float]]:
        if level not in self._moves:
            self._moves[level] = array("q"), array("d")
        ends, rates = self._moves[level]
        numbered = [(step, self.number(phase), rate) for step, phase, rate in moves]
        for step, target, rate in numbered:
            ends.extend((source, step, target))
            rates.append(rate)
            self.highest_target = max(self.highest_target, level + step)
        return numbered

    def ordered_labels(self) -> tuple[list[Hashable], Indices]:
        """The labels, sorted if they can be, and the place there of each number."""
        labels: Any = self.labels
        order = list(range(len(labels)))
        for key in (labels.__getitem__, lambda i: (type(labels[i]).__name__, labels[i])):
            with suppress(TypeError):
                order = sorted(order, key=key)
                break
        return [labels[i] for i in order], np.argsort(order)

    def stretches(self, count: int, places: Indices) -> Iterator[Stretch]:
        """One for each of the first levels. Those that are not explored yet have no moves."""
        known: dict[int, Indices] = {}

        def phases(level: int) -> Indices:
            if level not in known:
                known[level] = np.sort(places[list(self.states.get(level, ()))])
            return known[level]

        for level in range(count):
            moves = {}
            for step, sources, targets, rates in self._by_step(level):
                rows = np.searchsorted(phases(level), places[sources])
                cols = np.searchsorted(phases(level + step), places[targets])
                shape = len(phases(level)), len(phases(level + step))
                moves[step] = from_triplets((rows, cols, rates), shape)
            yield Stretch(moves, phases(level))

    def _by_step(self, level: int) -> Iterator[tuple[int, Indices, Indices, Floats]]:
        ends, rates = self._moves.get(level, ((), ()))
        (sources, steps, targets), values = (
            np.array(ends, np.int64).reshape(-1, 3).T,
            np.array(rates),
        )
        for step in sorted(set(ends[1::3])):
            chosen = steps == step
            yield step, sources[chosen], targets[chosen], values[chosen]
