"""Iterative refinement against the given blocks, and the verdict on its result."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._gate import ROUNDOFF
from .._types import Floats
from ..errors import ConvergenceError, OutOfRangeError, SingularMatrixError
from .levels import NO_PIVOTING
from .sweep import Sweep
from .system import System, largest, shift

# Neither depends on eps: a backward error of a loose eps can hide a solution with no right digit.
_BACKWARD_GOAL, _BACKWARD_LIMIT = 2 * ROUNDOFF, 1e-13
# A solution that refinement keeps changing by this share is uncertain, or else undetermined.
UNCERTAIN, _UNDETERMINED = 1e-6, 1e-2
_MOST_REFINEMENTS = 100


class Quality(NamedTuple):
    """The worst over the right sides."""

    backward_error: float
    # The last correction relative to the solution, which estimates the error before it.
    change: float
    # The solution relative to the right side: the condition number is at least this.
    growth: float


def refine(system: System, sweep: Sweep, b: Floats, workers: int) -> tuple[Floats, Quality]:
    """Solve for a grid `b`, which is overwritten.

    There is always one correction, since only its size tells a singular system: the huge solution
    of one has a tiny backward error.
    """
    exponents = np.frexp(largest(system.scale(b)))[1][:, np.newaxis]
    given = system.weighted_norm(shift(b, -exponents))
    given[given == 0] = 1
    x = sweep(b)
    quality = Quality(math.inf, math.inf, math.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        residual = system.residual(x, b, workers)
        for _ in range(_MOST_REFINEMENTS):
            try:
                corrected = sweep(residual)
            except OutOfRangeError:
                break
            del residual
            change = largest(corrected)
            corrected += x
            size = np.maximum(largest(corrected), np.finfo(float).tiny)
            before, quality = quality, quality._replace(change=float((change / size).max()))
            residual = system.residual(corrected, b, workers)
            error = float((system.weighted_norm(residual) / (size + given)).max())
            if error <= max(before.backward_error, _BACKWARD_GOAL):
                x, quality = corrected, Quality(error, quality.change, float((size / given).max()))
            if x is not corrected or not _worth_another(before, quality):
                break
    return shift(x, exponents), quality


def _worth_another(before: Quality, now: Quality) -> bool:
    if now.backward_error > _BACKWARD_LIMIT:
        return now.backward_error < 0.8 * before.backward_error
    if _BACKWARD_GOAL < now.backward_error < 0.5 * before.backward_error:
        return True
    return UNCERTAIN < now.change < 0.5 * before.change


def judge(quality: Quality, eps: float, solution: Floats | None) -> None:
    """Raise unless the solution can be trusted."""
    error, change, growth = quality
    if error <= _BACKWARD_LIMIT and change <= _UNDETERMINED and growth * ROUNDOFF <= 1:
        return
    singular = (
        "Neumann conditions on all sides, for example, leave a constant undetermined: fix one "
        "unknown by adding to a diagonal entry of first"
    )
    if error <= _BACKWARD_LIMIT:
        raise SingularMatrixError(
            f"the system is singular to working precision, or to eps = {eps:g}: refinement changes "
            f"a solution by {change:.1e} of its size, which is {growth:.1e} times that of the "
            f"right side. {singular}"
        )
    raise ConvergenceError(
        f"refinement left a backward error of {error:.1e}, above {_BACKWARD_LIMIT:g}. Either "
        f"eps = {eps:g} is too large for this system, or it is singular or indefinite. "
        f"{singular}. {NO_PIVOTING}",
        solution,
    )
