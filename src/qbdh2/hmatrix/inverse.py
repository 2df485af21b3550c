"""Solves with any regular tree.

The core's factorization pivots only inside leaves, which suits M-matrices. For any other matrix
each result is checked and refined, and the leaves grow if that is not enough. The last resorts
pivot across all rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._gate import FINEST_EPS, ROUNDOFF
from .._types import Floats, Indices
from ..errors import OutOfRangeError, SingularMatrixError
from ..native.tree import Factors, Tree
from ..sparse.order import outward
from .norms import probes
from .pivoted import PivotedFactors

_LARGEST_LEAF = 1024
# Up to this size the whole matrix may become one leaf, at the cost of a few seconds.
_LARGEST_DENSE = 5000
_REFINEMENTS = 4
_BACKWARD_ERROR = 1e-14

Result = TypeVar("Result")


class _Factored(NamedTuple):
    matrix: Tree
    factors: Factors | PivotedFactors
    workers: int

    def times(self, x: Floats) -> Floats:
        return self.matrix.apply(x, self.workers)

    def solve(self, b: Floats) -> Floats:
        factors = self.factors
        return factors.apply(b, self.workers) if isinstance(factors, Factors) else factors.apply(b)


class Inverse:
    def __init__(self, tree: Tree, order: Indices | None, workers: int) -> None:
        """The order serves only to name a row."""
        sizes = tree.abs_row_sums(workers=workers)
        if not sizes.all():
            row = outward(sizes, order).argmin()
            raise SingularMatrixError(f"the matrix is singular: row {row} is zero")
        # Rows of equal size make the checks below blind to their scales.
        self._row_scales = np.ldexp(1.0, -np.maximum(np.frexp(sizes)[1], -1000))
        self._matrix, self._workers = tree.scaled(self._row_scales, workers=workers), workers
        self._made: dict[int, _Factored | None] = {}

    def apply(self, b: Floats) -> Floats:
        columns = b.reshape(len(b), b.size // len(b))
        with np.errstate(over="ignore"):
            scaled = self._row_scales[:, np.newaxis] * columns
        if not np.isfinite(scaled).all():
            raise OutOfRangeError("the solution overflows double precision; rescale the input")
        return self._first_success(lambda tried: _solve(tried, scaled)).reshape(b.shape)

    def times(self, b: Tree, eps: float) -> Tree:
        scaled = b.scaled(self._row_scales, workers=self._workers)
        quotient = self._first_success(lambda tried: _divide(tried, scaled, eps))
        return quotient.embed(b.leaf_size, eps, workers=self._workers)

    def _first_success(self, attempt: Callable[[_Factored], Result | None]) -> Result:
        """Always in the same order, so that earlier calls do not change the bits."""
        for i, make in enumerate(self._candidates()):
            factored = self._made[i] if i in self._made else _if_regular(make)
            self._made[i] = factored
            if factored and (result := attempt(factored)) is not None:
                return result
        if self._matrix.size <= max(_LARGEST_DENSE, self._matrix.leaf_size):
            raise SingularMatrixError("the matrix is singular to working precision")
        raise SingularMatrixError(
            "the matrix is singular to working precision, or one of its diagonal blocks is; "
            "if it is regular, reorder it so that its large entries lie near the diagonal"
        )

    def _candidates(self) -> Iterator[Callable[[], _Factored]]:
        matrix, leaf_size = self._matrix, self._matrix.leaf_size
        yield partial(self._with_leaves, leaf_size)
        while leaf_size < min(matrix.size, _LARGEST_LEAF):
            leaf_size = min(4 * leaf_size, _LARGEST_LEAF)
            yield partial(self._with_leaves, leaf_size)
        yield lambda: _Factored(matrix, PivotedFactors(matrix), self._workers)
        if leaf_size < matrix.size <= _LARGEST_DENSE:
            yield partial(self._with_leaves, matrix.size)

    def _with_leaves(self, leaf_size: int) -> _Factored:
        matrix = self._matrix.embed(leaf_size, FINEST_EPS, workers=self._workers)
        return _Factored(matrix, matrix.factor(FINEST_EPS, self._workers), self._workers)


def _if_regular(make: Callable[[], _Factored]) -> _Factored | None:
    try:
        return factored if _is_regular(factored := make()) else None
    except (SingularMatrixError, OutOfRangeError):
        return None


def _is_regular(tried: _Factored) -> bool:
    """A singular matrix passes any test of the backward error, but leaves a large residual.

    So does an ill-conditioned one at first, as an explicit inverse is not backward stable.
    """
    b = probes(tried.matrix.size, 2)
    x = tried.solve(b)
    for _ in range(2):
        residual = b - tried.times(x)
        if np.abs(residual).max() < 0.01:
            return True
        x = x + tried.solve(residual)
    return False


def _backward_error(residual: Floats, x: Floats, b: Floats) -> float:
    error, solution, given = (np.abs(y).max(axis=0) for y in (residual, x, b))
    return float(np.max(error / np.maximum(np.maximum(solution, given), 1e-290), initial=0))


def _solve(tried: _Factored, b: Floats) -> Floats | None:
    """Refine while that halves the backward error, which an ill-conditioned matrix magnifies."""
    x, best, least = tried.solve(b), None, math.inf
    for _ in range(1 + _REFINEMENTS):
        residual = b - tried.times(x)
        error = _backward_error(residual, x, b)
        is_stalled = least <= _BACKWARD_ERROR and error > least / 2
        if error < least:
            best, least = x, error
        if least <= ROUNDOFF or is_stalled:
            break
        x = x + tried.solve(residual)
    return best if least <= _BACKWARD_ERROR else None


def _divide(tried: _Factored, b: Tree, eps: float) -> Tree | None:
    if not isinstance(tried.factors, Factors):
        return None
    workers = tried.workers
    b = b.embed(tried.matrix.leaf_size, FINEST_EPS, workers=workers)
    probe = probes(b.size, 2)
    given = b.apply(probe, workers)
    x = Tree.combine([(1.0, tried.factors, b)], eps, workers)
    for _ in range(1 + _REFINEMENTS):
        image = x.apply(probe, workers)
        residual = given - tried.times(image)
        if _backward_error(residual, image, given) <= 30 * max(eps, _BACKWARD_ERROR):
            return x
        missing = Tree.combine([(1.0, b, None), (-1.0, tried.matrix, x)], FINEST_EPS, workers)
        x = Tree.combine([(1.0, x, None), (1.0, tried.factors, missing)], eps, workers)
    return None
