"""Levels that a function gives one by one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .. import _gate
from ..blocks.operations import plus, row_sums, zeros
from ..errors import InvalidInputError
from ..markov.description import Description, Stretch
from .checks import checked_stretch
from .level import Level
from .trend import Sample, UnknownTrendError
from .unending import Unending

if TYPE_CHECKING:
    from ..routes.states.space import Space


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
            stretch = self._checked(n, self.time)[0]
            self._reach = max(self._reach, n + max(stretch.moves, default=0))
            stretches.append(stretch)
        return self._reach if self._reach < len(stretches) else None

    def _known(self, top: int, classes_below: float) -> Description:
        own = self._stretches[: top + 1]
        reach = max(n + max(stretch.moves, default=0) for n, stretch in enumerate(own))
        self._explore(reach)
        stretches = own + [s._replace(moves={}) for s in self._stretches[top + 1 : reach + 1]]
        (description := Description(stretches, self.time)).check_shapes()
        return description

    def space(self) -> Space:
        from ..routes.states.blocks import BlockSpace

        return BlockSpace(self.first_cut, self._alone)

    def _alone(self, level: int) -> Description:
        return Description([self._checked(level, self.time)[0]], self.time)

    def _state_count(self) -> int:
        return sum(stretch.size for stretch in self._stretches)

    def _sample(self, level: int) -> Sample:
        # Levels that keep growing would be costly to make, and their drift would mean little.
        if len({stretch.size for stretch in self._stretches[len(self._stretches) // 2 :]}) > 2:
            raise UnknownTrendError
        for n in (level, level + 2):
            stretch = self._checked(n, self.time)[0]
            size, sums = stretch.size, np.zeros((2, stretch.size))
            total = zeros((size, size))
            if not stretch.rises:
                return Sample(total, *sums)
            if all(block.shape == (size, size) for block in stretch.moves.values()):
                for step, block in stretch.moves.items():
                    total = plus(total, block)
                    sums[int(step > 0)] += abs(step) * row_sums(block)
                return Sample(total, *sums)
        raise UnknownTrendError
