"""Everything that qbdh2 raises or warns of."""

from __future__ import annotations

from typing import Any

from numpy.linalg import LinAlgError


class QbdError(Exception):
    """The base of all errors of this package."""


class InvalidInputError(QbdError, ValueError):
    """An argument or a file cannot be used as it is."""


class SingularMatrixError(QbdError, LinAlgError):
    """A matrix has no inverse that double precision can resolve."""


class ConvergenceError(QbdError, LinAlgError):
    """An iteration ended short of its goal. `solution` is the best iterate, if there is one."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class UnstableError(QbdError):
    """The chain has no stationary distribution."""


class EngineUnavailableError(QbdError):
    """The engine asked for cannot run in this installation."""


class AccuracyWarning(UserWarning):
    """A result is returned, but it is less accurate than was asked for."""


class OutOfRangeError(QbdError, OverflowError):
    """A result lies beyond the range of double precision."""


class TooLargeError(InvalidInputError, MemoryError):
    """A request was refused, before any allocation, because it cannot fit."""
