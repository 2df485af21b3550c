"""A rule with several closed classes, such as two absorbing states."""

from __future__ import annotations

from typing import NoReturn

from .rules.caller import Statement
from .rules.listing import SeveralClassesError
from .rules.unbounded import Unbounded


class Reducible(Unbounded):
    """It can be followed in time, but has no single stationary distribution."""

    def __init__(self, statement: Statement, error: SeveralClassesError) -> None:
        self.statement, self.time, self._error = statement, statement.time, error

    def by_levels(self) -> NoReturn:
        raise self._error.with_traceback(None)

    space = by_levels

    def __reduce__(self) -> tuple[object, ...]:
        return Reducible, (self.statement, self._error)
