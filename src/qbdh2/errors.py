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
    """The base of all errors of this package.

    The message says what was found and where, and then what may mend it. A failed allocation is not
    one of these errors, but a plain `MemoryError`.

    Attributes
    ----------
    finding : str
        The message without its remedies.
    place : tuple of int
        The indices, such as a row and a column, that the finding names. They count from 0.
    """


class InvalidInputError(QbdError, ValueError):
    """An argument, a rule or a file cannot be used as it is. It is also a `ValueError`."""


class SingularMatrixError(QbdError, LinAlgError):
    """A matrix has no inverse in double precision, or a stationary distribution is not unique.

    It is also a `numpy.linalg.LinAlgError`.
    """


class ConvergenceError(QbdError, LinAlgError):
    """An iteration ended short of its goal, or the method that was named does not suit the model.

    It is also a `numpy.linalg.LinAlgError`.

    Attributes
    ----------
    solution : object or None
        The best iterate, if there is one.
    """

    def __init__(self, message: str, solution: Any = None, *remedies: Remedy | str) -> None:
        super().__init__(message, *remedies)
        self.solution = solution


class UnstableError(QbdError):
    """The chain has no stationary distribution, as when a queue is overloaded."""


class UndeterminedError(QbdError):
    """The chain does not determine what was asked, as when it does not say which customer leaves.

    See [what the blocks cannot tell](times.md#what-the-blocks-cannot-tell).
    """


class EngineUnavailableError(QbdError):
    """The engine asked for cannot run in this installation."""


class AccuracyWarning(Report, UserWarning):
    """A result is returned, but it may be less accurate than was asked for.

    Attributes
    ----------
    finding, place
        As on `QbdError`.
    facts : dict
        If the warning is about one number, "number" holds the call that gave it, and "error" the
        estimate of its absolute error.
    """


class OutOfRangeError(QbdError, OverflowError):
    """A result is beyond double precision, or a mean diverges. It is also an `OverflowError`."""


class TooLargeError(InvalidInputError, MemoryError):
    """A request exceeds a limit, or is known not to fit in memory. It is also a `MemoryError`."""


class HighRankError(InvalidInputError):
    """G was asked for, but the blocks have no structure that makes it affordable.

    `QBD.solve` raises it for sparse or hierarchical blocks of more than 5,000 rows that have an
    off-diagonal rank above 512, in the best order of the phases that it finds. The message gives
    the cost of a dense solve, which `engine="dense"` or a `leaf_size` asks for. `QBD.stationary`
    does not need G.
    """


class MissingDependencyError(QbdError, ImportError):
    """A call needs matplotlib or Dask, which is not installed. It is also an `ImportError`."""
