"""Apply the factorization to a grid: down through the levels, and back up."""

from __future__ import annotations

import numpy as np

from .._types import Floats
from ..native.tree import Operator, Tree
from .levels import Level, Levels, Pivots


class Sweep:
    """The inverse of the scaled system, or of its transpose, whose levels are the transposes."""

    def __init__(self, levels: Levels, workers: int, *, transpose: bool = False) -> None:
        self._levels, self._workers, self._transpose = levels, workers, transpose

    def __call__(self, b: Floats) -> Floats:
        eliminated = []
        with np.errstate(over="ignore", invalid="ignore"):  # the core reports what is not finite
            for level in self._levels.levels:
                lower, upper = self._neighbours(level)
                odd = self._divide(level.odd_rows, b[..., 1::2])
                b = b[..., ::2].copy()
                b[..., : odd.shape[2]] -= self._times(upper, odd)
                b[..., 1:] -= self._times(lower, odd)[..., : b.shape[2] - 1]
                eliminated.append(odd)
            x = self._divide(self._levels.rest, b)
            for level in reversed(self._levels.levels):
                x = self._substitute(level, x, eliminated.pop())
        return x

    def _substitute(self, level: Level, even: Floats, odd: Floats) -> Floats:
        lower, upper = self._neighbours(level)
        m, k, kept = even.shape
        known = self._times(lower, even[..., : odd.shape[2]])
        known[..., : kept - 1] += self._times(upper, even)[..., 1:]
        odd -= self._divide(level.odd_rows, known)
        del known
        x = np.empty((m, k, kept + odd.shape[2]))
        x[..., ::2], x[..., 1::2] = even, odd
        return x

    def _neighbours(self, level: Level) -> tuple[Tree, Tree]:
        return (level.upper, level.lower) if self._transpose else (level.lower, level.upper)

    def _times(self, tree: Operator, grid: Floats) -> Floats:
        columns = np.ascontiguousarray(grid).reshape(tree.size, -1)
        return tree.apply(columns, self._workers, transpose=self._transpose).reshape(grid.shape)

    def _divide(self, pivots: Pivots, grid: Floats) -> Floats:
        result = self._times(pivots.inner, grid)
        for inverse, row in ((pivots.first, 0), (pivots.last, -1)):
            if inverse:
                result[..., row] = self._times(inverse, grid[..., row])
        return result
