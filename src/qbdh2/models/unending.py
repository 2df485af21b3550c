"""Chains that are known only level by level: where they end, or may be cut."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from enum import Enum, auto

import numpy as np

from .. import _gate
from ..blocks.operations import Block, from_triplets, plus, row_sums, triplets, zeros
from ..errors import InvalidInputError, QbdError, TooLargeError, UnstableError
from ..markov.description import Description, Stretch, merged
from ..markov.jumps import jump_chain
from ..markov.phases import Phases
from ..routes.levels.layout import Layout
from ..routes.levels.regroup import layout_of
from .checks import checked_stretch
from .classes import closed_classes, not_unique
from .level import Level
from .rules import MOST_LEVELS, Explorer, Rule, moves_of

_FIRST_CUT = 32
# Levels further up are sampled at this ratio, for a second range where the chain drifts upwards.
_SAMPLE_RATIO = 1.5
# A chain that drifts upwards even at the limit is followed this far, as its phases may yet change.
_PATIENT_LEVELS, _PATIENT_STATES = 4096, 300_000


class _Trend(Enum):
    RISES = auto()
    FALLS = auto()
    ENDS = auto()
    UNKNOWN = auto()


class Unending(ABC):
    """Cut number i holds the chain back at 2^i times the height of the first."""

    def __init__(self, time: str, floor: int) -> None:
        self.time, self._floor = time, floor
        self._first_cut: int | None = None

    @abstractmethod
    def _explore(self, top: int) -> int | None:
        """Learn the levels up to `top`. Returns the chain's last level, if that is among them."""

    @abstractmethod
    def _known(self, top: int) -> tuple[list[Stretch], list[Hashable] | None]:
        """A stretch for each level up to `top` and each that they reach; and the labels."""

    @abstractmethod
    def _sample(self, top: int, level: int) -> dict[int, Block] | None:
        """The moves at a far level, if it has the phases of the level `top`."""

    @abstractmethod
    def _state_count(self) -> int: ...

    def _trend(self, top: int, level: int) -> _Trend:
        try:
            moves = self._sample(top, level)
        except ArithmeticError:
            return _Trend.UNKNOWN
        except Exception:  # rules need not make sense above the last level
            return _Trend.ENDS
        if moves is None:
            return _Trend.UNKNOWN
        if max(moves, default=0) <= 0:
            return _Trend.ENDS
        try:
            return _Trend.RISES if _drifts_upwards(moves) else _Trend.FALLS
        except QbdError:
            return _Trend.UNKNOWN

    def _trends(self, top: int) -> dict[int, _Trend]:
        found, level = {}, top
        while level < MOST_LEVELS:
            level = min(math.ceil(level * _SAMPLE_RATIO), MOST_LEVELS)
            found[level] = self._trend(top, level)
            if found[level] in (_Trend.ENDS, _Trend.UNKNOWN):
                break
        return found

    def whole(self) -> Description | None:
        """The chain, if it is seen to be finite. Otherwise this settles where cuts begin."""
        top = min(self._floor + _FIRST_CUT, MOST_LEVELS)
        while (last := self._explore(top)) is None:
            trends = self._trends(top)
            further = [
                level for level, trend in trends.items() if trend in (_Trend.RISES, _Trend.ENDS)
            ]
            if trends.get(MOST_LEVELS) == _Trend.RISES:
                if top >= _PATIENT_LEVELS or self._state_count() > _PATIENT_STATES:
                    return None
                top = min(2 * top, MOST_LEVELS)
            elif further:
                top = max(further)
            else:
                self._first_cut = top
                return None
        stretches, labels = self._known(last)
        return Description(merged(stretches[: last + 1]), self.time, labels=labels)

    def cut(self, number: int) -> Description | None:
        """None beyond the limit of levels."""
        if self._first_cut is None:
            raise UnstableError(
                f"the chain still drifts upwards at level {MOST_LEVELS:,}, the limit for levels "
                "that are given one by one; a stationary distribution needs a negative drift"
            )
        if number and self._first_cut << number - 1 >= MOST_LEVELS:
            return None
        return self._cut_at(min(self._first_cut << number, MOST_LEVELS))

    def cut_above(self, level: int, number: int) -> Description | None:
        """Ever higher ones, whether or not the chain is stable."""
        if level >= MOST_LEVELS:
            raise TooLargeError(f"level {level:,} is beyond the limit of {MOST_LEVELS:,} levels")
        top = max(level + _FIRST_CUT, self._first_cut or 0, self._floor) << number
        return self._cut_at(min(top, MOST_LEVELS)) if top < 2 * MOST_LEVELS else None

    def _cut_at(self, top: int) -> Description:
        last = self._explore(top)
        stretches, labels = self._known(top)
        if last is not None and last <= top:
            return Description(merged(stretches[: last + 1]), self.time, labels=labels)
        return Description(
            merged(_held_back(stretches, top)), self.time, labels=labels, is_cut=True
        )

    def layout(self, number: int) -> Layout | None:
        if (description := self.cut(number)) is None:
            return None
        # A class that lies high up may be closed by the cut alone.
        classes = closed_classes(description) if description.labels else []
        if (
            len(low := [c for c in classes if 2 * c[0] < description.top or not description.is_cut])
            > 1
        ):
            raise not_unique(low)
        return layout_of(description)


def _drifts_upwards(moves: dict[int, Block]) -> bool:
    """In some closed class of the phases. A jump counts as that many moves of one level."""
    size = next(iter(moves.values())).shape[0]
    total, sums = zeros((size, size)), np.zeros((2, size))
    for step, block in moves.items():
        total = plus(total, block)
        sums[int(step > 0)] += abs(step) * row_sums(block)
    index = np.arange(size)
    down, up = (from_triplets((index, index, rates), (size, size)) for rates in sums)
    return bool(Phases(jump_chain(down, total, up, np.zeros(size))).drifts.max() >= 0)


def _held_back(stretches: Sequence[Stretch], top: int) -> list[Stretch]:
    """Moves past the top end there instead, in the phase that is nearest to their own."""
    while not stretches[top].size:
        top -= 1
    kept, ceiling = list(stretches[: top + 1]), stretches[top].phases
    for level, stretch in enumerate(kept):
        if level + max(stretch.moves, default=0) <= top:
            continue
        moves = {step: block for step, block in stretch.moves.items() if level + step <= top}
        for step in stretch.moves.keys() - moves.keys():
            rows, cols, rates = triplets(stretch.moves[step])
            nearest = np.searchsorted(ceiling, stretches[level + step].phases[cols])
            shape = stretch.size, len(ceiling)
            held = from_triplets((rows, np.minimum(nearest, len(ceiling) - 1), rates), shape)
            moves[top - level] = plus(moves.get(top - level, zeros(shape)), held)
        kept[level] = stretch._replace(moves=moves)
    return kept


class ByRule(Unending):
    def __init__(self, rule: Rule, start: tuple[int, Hashable], time: str) -> None:
        super().__init__(time, start[0])
        self._rule, self._start = rule, start
        self._explorer = self._fresh()

    def _fresh(self) -> Explorer:
        explorer = Explorer(self._rule, self.time)
        explorer.reach(self._start[0], explorer.number(self._start[1]))
        return explorer

    def _explore(self, top: int) -> int | None:
        self._explorer.explore(top)
        return max(self._explorer.states) if self._explorer.is_complete else None

    def _cut_at(self, top: int) -> Description:
        # Higher levels add states to lower ones, and a cut must not depend on those made before.
        if self._explorer.explored_to > top:
            self._explorer = self._fresh()
        return super()._cut_at(top)

    def _known(self, top: int) -> tuple[list[Stretch], list[Hashable] | None]:
        labels, places = self._explorer.ordered_labels()
        return list(self._explorer.stretches(max(self._explorer.states) + 1, places)), labels

    def _state_count(self) -> int:
        return self._explorer.count

    def _sample(self, top: int, level: int) -> dict[int, Block] | None:
        explorer = self._explorer
        top = max(n for n in explorer.states if n <= top)
        index = {explorer.labels[number]: i for i, number in enumerate(explorer.states[top])}
        found: dict[int, list[tuple[int, int, float]]] = {}
        for phase, row in index.items():
            for step, target, rate in moves_of(self._rule, level, phase, self.time):
                found.setdefault(step, []).append((row, index.get(target, -1), rate))
        parts = {
            step: tuple(map(np.array, zip(*moves, strict=True))) for step, moves in found.items()
        }
        if max(parts, default=0) <= 0:
            return {}
        if any(cols.min() < 0 for _, cols, _ in parts.values()):
            return None
        return {step: from_triplets(part, (len(index),) * 2) for step, part in parts.items()}


class ByLevel(Unending):
    def __init__(self, level_at: Callable[[int], Level], time: str | None, normalize: bool) -> None:
        self._level_at, self._normalize, self._any_amount = level_at, normalize, time is not None
        first, time = self._checked(0, time)
        super().__init__(time, 0)
        self._stretches, self._reach = [first], max(first.moves, default=0)

    def _checked(self, n: int, time: str | None) -> tuple[Stretch, str]:
        level = _gate.instance(self._level_at(n), f"levels({n})", Level, "a Level")
        if level.repeat != 1:
            raise InvalidInputError(
                f"levels({n}) has repeat={level.repeat}", "give levels that repeat in a list"
            )
        return checked_stretch(
            level, n, time, normalize=self._normalize, any_amount=self._any_amount
        )

    def _explore(self, top: int) -> int | None:
        stretches = self._stretches
        while (n := len(stretches)) <= min(top, self._reach):
            stretches.append(self._checked(n, self.time)[0])
            self._reach = max(self._reach, n + max(stretches[n].moves, default=0))
        return self._reach if self._reach < len(stretches) else None

    def _known(self, top: int) -> tuple[list[Stretch], list[Hashable] | None]:
        own = self._stretches[: top + 1]
        reach = max(n + max(stretch.moves, default=0) for n, stretch in enumerate(own))
        self._explore(reach)
        stretches = own + [s._replace(moves={}) for s in self._stretches[top + 1 : reach + 1]]
        Description(stretches, self.time).check_shapes()
        return stretches, None

    def _state_count(self) -> int:
        return sum(stretch.size for stretch in self._stretches)

    def _sample(self, top: int, level: int) -> dict[int, Block] | None:
        # Levels that grow would be costly to make, and their drift would mean little.
        size = self._stretches[top].size
        if self._stretches[top // 2].size != size:
            return None
        moves = self._checked(level, self.time)[0].moves
        if max(moves, default=0) <= 0:
            return {}
        return moves if all(block.shape == (size, size) for block in moves.values()) else None
