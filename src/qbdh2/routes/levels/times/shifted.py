"""Solves with one M-matrix plus many multiples of the identity, which may be complex."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, eye_array, kron

from ...._gate import FINEST_EPS, ROUNDOFF
from ...._lazy import lazy
from ...._types import Floats
from ....blocks.operations import Block, row_sums, times, triplets, with_diagonal
from ....engines.arithmetic import Arithmetic
from ....engines.complex import doubled, from_pairs, scalars, to_pairs
from ....engines.select import best_leaf_size
from ....errors import SingularMatrixError
from ....hmatrix.matrix import HMatrix
from ....native.tree import Tree
from ....sparse.bands import shifted_band_solver
from ....sparse.graph import Band, Graph, eliminate_in_order

# A dense block above this size is taken to have structure.
_LARGEST_EXPLICIT = 200
# Systems are solved together, up to about this many entries.
_BATCH = 1_000_000
_REFINEMENTS = 4

Solve = Callable[[Any], Any]


def applied(block: Block, x: Any) -> Any:
    """block @ x. A complex x goes as its two parts side by side, in real arithmetic."""
    if not np.iscomplexobj(x):
        return times(block, x)
    return np.ascontiguousarray(times(block, np.ascontiguousarray(x).view(float))).view(complex)


class Family:
    """The matrices with these rates negated off the diagonal, and row sums `slack` + s."""

    def __init__(self, rates: Block, slack: Floats, workers: int) -> None:
        self.slack, self._workers, size = slack, workers, len(slack)
        self._rates = with_diagonal(rates, np.zeros(size))
        self._diagonal = slack + row_sums(self._rates)
        self._graph: Graph | None = None
        self.batch = 1
        is_full = isinstance(rates, np.ndarray) and np.count_nonzero(rates) > _LARGEST_EXPLICIT**2
        if not (is_full or (isinstance(rates, HMatrix) and size > _LARGEST_EXPLICIT)):
            self._graph = graph = Graph(size, *triplets(self._rates))
            self._band = Band.of(graph)
            count = len(graph.rates)
            self._flows = csr_array((graph.rates, (graph.rows, np.arange(count))), (size, count))
            self.batch = max(_BATCH // (count + size * (self._band.width if self._band else 4)), 1)

    def times(self, s: Any, x: Any) -> Any:
        """Where the rates are explicit, from differences, which keeps the digits of small sums."""
        if self._graph is None:
            return (self._diagonal[:, np.newaxis] + s) * x - applied(self._rates, x)
        differences = x[self._graph.rows] - x[self._graph.cols]
        return (self.slack[:, np.newaxis] + s) * x + self._flows @ differences

    @property
    def is_exact(self) -> bool:
        """Whether its pivots come from row sums, so that no solve needs refining."""
        return self._graph is not None and self._band is not None

    def factor(self, s: Any) -> Solve:
        """For arrays with a column for each s."""
        if self._graph is None:
            return self._hierarchical(self._diagonal + s)
        if self._band is None:
            return self._sparse(self._graph, self._diagonal[:, np.newaxis] + s)
        places, order = self._band.places, np.argsort(self._band.places)
        slack = self.slack[order, np.newaxis] + s
        solve = shifted_band_solver(self._band.store(self._graph), self._band.lower, slack)
        in_order = solve if (np.diff(places) > 0).all() else lambda b: solve(b[order])[places]
        return in_order if np.iscomplexobj(s) else lambda b: in_order(b).real

    def _sparse(self, graph: Graph, diagonals: Any) -> Solve:
        stacked = diags_array(diagonals.T.ravel()) - kron(
            eye_array(diagonals.shape[1]), graph.matrix()
        )
        try:
            factors = eliminate_in_order(csc_array(stacked), "COLAMD")
        except RuntimeError:
            raise SingularMatrixError("from some phase no departure ever comes") from None
        return lambda b: factors.solve(b.T.ravel()).reshape(diagonals.shape[::-1]).T

    @lazy
    def _doubled(self) -> tuple[Tree, Floats, Arithmetic]:
        """The rates as complex chances, and the factors that made them so."""
        leaf_size = best_leaf_size([self._rates], FINEST_EPS, may_be_dense=True)
        ar = Arithmetic(FINEST_EPS, leaf_size, self._workers)
        scales = 1 / np.where(self._diagonal > 0, self._diagonal, 1)
        return doubled(ar.scaled(ar.matrix(self._rates), scales), ar), scales, ar

    def _hierarchical(self, diagonal: Any) -> Solve:
        chances, own_scales, ar = self._doubled
        scales = 1 / np.abs(diagonal)
        rates = ar.scaled(chances, np.repeat(scales / own_scales, 2))
        factors = ar.factor(ar.sum(scalars(diagonal * scales, rates.leaf_size, ar), -rates))

        def solve(b: Any) -> Any:
            x = from_pairs(ar.times(factors, to_pairs(b * scales[:, np.newaxis])))
            return x if np.iscomplexobj(diagonal) else x.real

        return solve


class Shifted:
    """Refines if the first solve shows the need. `noise` is each column's relative error."""

    def __init__(self, family: Family, s: Any) -> None:
        self._family, self._s, self._solve = family, s, family.factor(s)
        self._refinements = 0 if family.is_exact else None
        self.noise: Floats = np.zeros(len(s))

    def _correction(self, b: Any, x: Any) -> Any:
        return self._solve(b - self._family.times(self._s, x))

    def solve(self, b: Any) -> Any:
        x = self._solve(b)
        if self._refinements is not None:
            for _ in range(self._refinements):
                x = x + self._correction(b, x)
            return x
        for needed in range(_REFINEMENTS):
            self._refinements, correction = needed, self._correction(b, x)
            x = x + correction
            self.noise = np.abs(correction).max(axis=0) / np.maximum(np.abs(x).max(axis=0), 1e-300)
            if self.noise.max() <= 16 * ROUNDOFF:
                break
        return x
