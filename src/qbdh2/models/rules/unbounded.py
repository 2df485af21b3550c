"""A rule whose phases have no end, or are too many to list beforehand."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from ...markov.description import Description
from ...native.states import Records
from ..unending import Unending
from .caller import Caller, Statement
from .moves import PhaseLimitError

if TYPE_CHECKING:
    from ...routes.states.space import Space

# A counter is taken to have no end if it can still rise this far out, in a search this wide.
_FAR, _BEAM = 1_000_000, 48
_MOST_COUNTERS = 16


class Unbounded:
    """`explore` lists all phases after all, for the route by levels."""

    def __init__(
        self, statement: Statement, explore: Callable[[Statement], Description | Unending]
    ) -> None:
        self.statement, self.time, self._explore = statement, statement.time, explore
        self._explored: Description | Unending | PhaseLimitError | None = None

    def space(self) -> Space:
        from .space import RuleSpace

        return RuleSpace(self.statement)

    def by_levels(self) -> Description | Unending:
        if self._explored is None:
            try:
                self._explored = self._explore(self.statement)
            except PhaseLimitError as error:
                self._explored = error
        if isinstance(self._explored, PhaseLimitError):
            raise self._explored.with_traceback(None)
        return self._explored

    def __reduce__(self) -> tuple[object, ...]:
        return Unbounded, (self.statement, self._explore)


def has_endless_counter(caller: Caller, levels: Records, phases: Records) -> bool:
    """Each counter is looked at far along the line from the first state through its furthest."""
    points = np.column_stack([levels, caller.coordinates(phases)])
    offsets = points - points[0]
    offsets[:, 1] = 0
    spans = np.abs(offsets).max(axis=0)
    for column in [k for k in np.argsort(-spans)[:_MOST_COUNTERS] if k > 1 and spans[k] > 2]:
        furthest = np.abs(offsets[:, column]).argmax()
        far = points[furthest] + offsets[furthest] * (_FAR // spans[column])
        with suppress(Exception):  # so far out, a rule need not make sense
            if far[0] >= 0 and _can_pass(caller, far, column, np.sign(offsets[furthest, column])):
                return True
    return False


def _can_pass(caller: Caller, far: Records, column: int, sign: int) -> bool:
    wave, seen = far[np.newaxis], {far.tobytes()}
    for _ in range(2 * len(far) + 4):
        moves = caller.probe(wave[:, 0], caller.numbered(wave[:, 1:]))
        levels = wave[moves["source"], 0] + moves["step"]
        reached = np.column_stack([levels, caller.coordinates(moves["target"])])[:, : len(far)]
        gains = sign * (reached[:, column] - far[column])
        if gains.max(initial=0) > 0:
            return True
        new = {point.tobytes(): point for point in reached[np.argsort(-gains, kind="stable")]}
        if not len(wave := np.array([new[key] for key in new if key not in seen][:_BEAM])):
            break
        seen.update(new)
    return False
