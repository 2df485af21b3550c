"""A space in which the target of a passage is absorbing."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats, Indices, Mask
from ...errors import InvalidInputError
from ...markov.naming import state_name
from ...native.listing import States
from ...native.states import MOVE, Records
from ..functions import StateFunction
from ..states.space import Numbers, Space
from ..states.table import Table


class _Asked(NamedTuple):
    """States that need not be listed, as a function sees them."""

    space: Space
    levels: Indices
    phases: Numbers

    def distinct_phases(self) -> tuple[Sequence[Hashable], Indices]:
        distinct, places = np.unique(self.phases, return_inverse=True)
        return self.space.labels(distinct), places


class _Absorbing:
    """A state of the target has one move, which stays put at no rate and so marks it.

    A move that would pass a target level ends there instead.
    """

    def __init__(self, space: Space, target: int | StateFunction) -> None:
        self._space, self._target = space, target

    def __getattr__(self, name: str) -> Any:
        return getattr(self._space, name)

    def is_target(self, levels: Numbers, phases: Numbers) -> Mask:
        if isinstance(self._target, int):
            return np.asarray(levels == self._target)
        asked: Any = _Asked(self._space, levels.astype(np.int64), phases)
        values = self._target.at(asked)
        if len(wrong := (values * (1 - values)).nonzero()[0]):
            state = state_name(levels[wrong[0]], self._space.labels(phases[wrong[:1]])[0])
            raise InvalidInputError(
                f"target must be true or false, but gives {values[wrong[0]]:g} for {state}"
            )
        return values > 0

    def meets(self, levels: Numbers, phases: Numbers) -> bool:
        """Whether a path through these states does."""
        if isinstance(self._target, int):
            return bool(levels.min() <= self._target <= levels.max())
        return bool(self.is_target(levels, phases).any())

    def moves(self, levels: Numbers, phases: Numbers) -> Records:
        is_target = self.is_target(levels, phases)
        (ended,), (free,) = is_target.nonzero(), (~is_target).nonzero()
        marks = np.zeros(len(ended), MOVE)
        marks["source"], marks["target"] = ended, phases[ended]
        if not len(free):
            return marks
        moves = self._space.moves(levels[free], phases[free]).copy()
        moves["source"] = free[moves["source"]]
        if isinstance(self._target, int):
            gaps = self._target - levels[moves["source"]]
            steps = moves["step"]
            moves["step"] = np.where(gaps > 0, np.minimum(steps, gaps), np.maximum(steps, gaps))
        return np.concatenate([moves, marks]) if len(marks) else moves


class TargetTable(Table):
    """`target` is a level to reach or pass, or true on the states to reach."""

    def __init__(self, space: Space, target: int | StateFunction) -> None:
        self._absorbing = _Absorbing(space, target)
        super().__init__(self._absorbing)

    def is_target(self, states: States) -> Mask:
        """For states whose moves are known."""
        listing = self.listing
        is_single = listing.stop[states] == listing.first[states] + 1
        return np.asarray(is_single & (listing.rates.take(listing.first[states], mode="clip") == 0))

    def gauges(self, states: States) -> Floats:
        """Columns that add up a vector of these states: not yet there, there, and lost."""
        columns = np.zeros((len(states) + 1, 3))
        columns[1:, 1] = self.is_target(states)
        columns[1:, 0], columns[0, 2] = 1 - columns[1:, 1], 1
        return columns

    def has_target_along(self, points: Indices) -> bool:
        """So far out a function need not make sense, and then there may be one."""
        try:
            return self._absorbing.meets(points[:, 0], self.space.numbered(points[:, 1:]))
        except Exception:
            return True
