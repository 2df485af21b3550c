"""A rule whose phases have no end, or are too many to list beforehand."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from ...markov.description import Description
from ..unending import Unending
from .caller import Statement
from .moves import PhaseLimitError
from .space import RuleSpace

if TYPE_CHECKING:
    from ...routes.states.space import Space


class Unbounded:
    """`explore` lists all phases after all, for the route by levels."""

    def __init__(
        self, statement: Statement, explore: Callable[[Statement], Description | Unending]
    ) -> None:
        self.statement, self.time, self._explore = statement, statement.time, explore
        self._explored: Description | Unending | PhaseLimitError | None = None

    def space(self) -> Space:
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
