"""Solves with any regular tree.

The core's factorization pivots only inside leaves, which suits M-matrices. For any other matrix
each result is checked and refined, and the leaves grow if that is not enough.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from .._gate import FINEST_EPS
from .._types import Floats
from ..errors import OutOfRangeError, SingularMatrixError
from .native import Factors, Tree
from .norms import probes

_LARGEST_LEAF = 1024
_REFINEMENTS = 4
_BACKWARD_ERROR = 1e-14

Result = TypeVar("Result")


class _Factored(NamedTuple):
    matrix: Tree
    factors: Factors


class Inverse:
    def __init__(self, tree: Tree) -> None:
        sizes = tree.abs_row_sums()
        if not sizes.all():
            raise SingularMatrixError(f"the matrix is singular: row {sizes.argmin()} is zero")
        # Rows of equal size make the checks below blind to their scales.
        self._row_scales = np.ldexp(1.0, -np.maximum(np.frexp(sizes)[1], -1000))
        self._matrix = tree.scaled(self._row_scales)
        self._known: _Factored | None = None

    def apply(self, b: Floats) -> Floats:
        columns = b.reshape(len(b), b.size // len(b))
        with np.errstate(over="ignore"):
            scaled = self._row_scales[:, np.newaxis] * columns
        if not np.isfinite(scaled).all():
            raise OutOfRangeError("the solution overflows double precision; rescale the input")
        return self._first_success(lambda tried: _solve(tried, scaled)).reshape(b.shape)

    def times(self, b: Tree, eps: float) -> Tree:
        scaled = b.scaled(self._row_scales)
        return self._first_success(lambda tried: _divide(tried, scaled, eps)).embed(
            b.leaf_size, eps
        )

    def _first_success(self, attempt: Callable[[_Factored], Result | None]) -> Result:
        for factored in self._factorizations():
            if (result := attempt(factored)) is not None:
                self._known = factored
                return result
        if self._matrix.size <= max(_LARGEST_LEAF, self._matrix.leaf_size):
            raise SingularMatrixError("the matrix is singular to working precision")
        raise SingularMatrixError(
            "the matrix is singular to working precision, or one of its diagonal blocks is; "
            "if it is regular, reorder it so that its large entries lie near the diagonal"
        )

    def _factorizations(self) -> Iterator[_Factored]:
        if self._known:
            yield self._known
        matrix = self._known.matrix if self._known else self._matrix
        while True:
            try:
                factored = _Factored(matrix, matrix.factor(FINEST_EPS))
                if _is_regular(factored):
                    yield factored
            except (SingularMatrixError, OutOfRangeError):
                pass
            if matrix.leaf_size >= min(matrix.size, _LARGEST_LEAF):
                return
            matrix = self._matrix.embed(min(4 * matrix.leaf_size, _LARGEST_LEAF), FINEST_EPS)


def _is_regular(tried: _Factored) -> bool:
    """A singular matrix passes any test of the backward error, but leaves a large residual."""
    b = probes(tried.matrix.size, 2)
    return bool(np.abs(tried.matrix.apply(tried.factors.apply(b)) - b).max() < 0.01)


def _backward_error(residual: Floats, x: Floats, b: Floats) -> float:
    error, solution, given = (np.abs(y).max(axis=0) for y in (residual, x, b))
    return float(np.max(error / np.maximum(np.maximum(solution, given), 1e-290), initial=0))


def _solve(tried: _Factored, b: Floats) -> Floats | None:
    x = tried.factors.apply(b)
    for _ in range(1 + _REFINEMENTS):
        residual = b - tried.matrix.apply(x)
        if _backward_error(residual, x, b) <= _BACKWARD_ERROR:
            return x
        x = x + tried.factors.apply(residual)
    return None


def _divide(tried: _Factored, b: Tree, eps: float) -> Tree | None:
    b = b.embed(tried.matrix.leaf_size, FINEST_EPS)
    probe = probes(b.size, 2)
    given = b.apply(probe)
    x = Tree.combine([(1.0, tried.factors, b)], eps)
    for _ in range(1 + _REFINEMENTS):
        image = x.apply(probe)
        residual = given - tried.matrix.apply(image)
        if _backward_error(residual, image, given) <= 30 * max(eps, _BACKWARD_ERROR):
            return x
        missing = Tree.combine([(1.0, b, None), (-1.0, tried.matrix, x)], FINEST_EPS)
        x = Tree.combine([(1.0, x, None), (1.0, tried.factors, missing)], eps)
    return None
