"""Everything that qbdh2 raises or warns of."""

from __future__ import annotations

from enum import Enum
from typing import Any

from numpy.linalg import LinAlgError


class Remedy(Enum):
    """Advice that names an option, in Python's words. The command line has its own for each."""

    NORMALIZE = "if the entries were rounded when typed, pass normalize=True"
    GIVE_TIME = "to normalize it all the same, give `time` as well"
    GIVE_BOUNDARY = "give boundary.{block}, of shape {shape}"
    USE_CHAIN = "a level with rates of its own needs a Chain"
    JOIN_CLASSES = "solve each apart, or join them through a Boundary"
    READ_G = "solve() still gives G"
    READ_ITERATE = "the best iterate is in this error's .solution"
    MORE_STEPS = "max_steps is too small"
    FINER = "a smaller eps may help"
    LOOSER = "a larger rtol accepts it"
    DENSE = 'use dense arithmetic (engine="dense", or a leaf_size as large as the matrix)'
    REDUCTION = 'use method="reduction", or leave the choice to "auto"'
    SMALL_LEAVES = 'use engine="hodlr", with small leaves'


class Report(Exception):
    """A `finding`, with `remedies` after it. `place` holds the indices that it names, from 0.

    Further `facts` fill the blanks of a Remedy.
    """

    def __init__(
        self,
        finding: str = "",
        *remedies: Remedy | str,
        place: tuple[int, ...] = (),
        **facts: object,
    ) -> None:
        advice = (r.value.format(**facts) if isinstance(r, Remedy) else str(r) for r in remedies)
        super().__init__("; ".join([str(finding), *advice]))
        self.finding, self.remedies, self.place, self.facts = finding, remedies, place, facts


class QbdError(Report):
    """The base of all errors of this package."""


class InvalidInputError(QbdError, ValueError):
    """An argument or a file cannot be used as it is."""


class SingularMatrixError(QbdError, LinAlgError):
    """A matrix has no inverse that double precision can resolve."""


class ConvergenceError(QbdError, LinAlgError):
    """An iteration ended short of its goal. `solution` is the best iterate, if there is one."""

    def __init__(self, message: str, solution: Any = None, *remedies: Remedy | str) -> None:
        super().__init__(message, *remedies)
        self.solution = solution


class UnstableError(QbdError):
    """The chain has no stationary distribution."""


class UndeterminedError(QbdError):
    """The blocks do not tell what was asked, as they do not say which customer leaves."""


class EngineUnavailableError(QbdError):
    """The engine asked for cannot run in this installation."""


class AccuracyWarning(Report, UserWarning):
    """A result is returned, but it is less accurate than was asked for."""


class OutOfRangeError(QbdError, OverflowError):
    """A result lies beyond the range of double precision."""


class TooLargeError(InvalidInputError, MemoryError):
    """A request exceeds a limit, or is known not to fit in memory."""


class HighRankError(InvalidInputError):
    """An off-diagonal block has too high a rank for hierarchical arithmetic."""


class MissingDependencyError(QbdError, ImportError):
    """An optional package that this call needs is not installed."""
