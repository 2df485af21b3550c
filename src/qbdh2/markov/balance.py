"""Stationary vectors of finite generators, whose entries may span hundreds of decades."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from .._gate import FINEST_EPS
from .._types import Floats, Indices
from ..errors import OutOfRangeError, SingularMatrixError
from ..hmatrix.bands import band_eliminate, band_null_vector
from ..hmatrix.blocks import triplets
from ..hmatrix.native import Factors, Tree
from ..hmatrix.order import Links, band_order, places_of

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

# Draining every state at this rate keeps five digits, and shows where the chain spends its time.
_FAINT_DRAIN = 1e-11
# Dense elimination keeps all digits at any rate.
_DENSE_DRAIN = 1e-100
# A state that waits this many times longer than a typical one for the pin counts as a class apart.
_LONGEST_DETOUR = 1e5
# A band is used if it is this narrow, or at least this full.
_NARROW, _FULL = 256, 1 / 8


class Graph(NamedTuple):
    """Positive rates between different states, ordered by row."""

    size: int
    rows: Indices
    cols: Indices
    rates: Floats

    @classmethod
    def of(cls, matrix: Floats | csr_array) -> Graph:
        rows, cols, rates = triplets(matrix)
        kept = (rows != cols) & (rates > 0)
        return cls(matrix.shape[0], rows[kept], cols[kept], rates[kept])

    def matrix(self) -> csr_array:
        # SciPy's graph routines take 32-bit indices.
        starts = np.searchsorted(self.rows, np.arange(self.size + 1)).astype(np.int32)
        return csr_array((self.rates, self.cols.astype(np.int32), starts), (self.size, self.size))

    def closed_classes(self) -> Indices:
        """The number of each state's closed class, or -1 for a state that is left for good."""
        steps = self.cols - self.rows
        if all(np.count_nonzero(steps == step) == self.size - 1 for step in (-1, 1)):
            return np.zeros(self.size, np.int64)
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self.matrix(), connection="strong")
        closed = np.ones(count, bool)
        closed[labels[self.rows][labels[self.rows] != labels[self.cols]]] = False
        return np.where(closed, np.cumsum(closed) - 1, -1)[labels]


class Band(NamedTuple):
    """An order of the states that keeps the rates near the diagonal."""

    places: Indices
    lower: int
    upper: int

    @classmethod
    def of(cls, graph: Graph) -> Band | None:
        """None if the band would be as large as a dense matrix, and mostly empty."""
        band = cls._with_places(graph, np.arange(graph.size))
        if band.width > 32 and len(graph.rates) < graph.size * band.width / 4:
            order = band_order(Links.of(graph.size, [(graph.rows, graph.cols)]))
            band = band if order is None else cls._with_places(graph, places_of(order))
        compact = band.width <= _NARROW or len(graph.rates) >= _FULL * graph.size * band.width
        return band if compact else None

    @classmethod
    def _with_places(cls, graph: Graph, places: Indices) -> Band:
        steps = places[graph.cols] - places[graph.rows]
        return cls(places, -int(steps.min(initial=0)), int(steps.max(initial=0)))

    @property
    def width(self) -> int:
        return self.lower + self.upper + 1

    def store(self, graph: Graph) -> Floats:
        band = np.zeros((graph.size, self.width))
        rows = self.places[graph.rows]
        band[rows, self.places[graph.cols] - rows + self.lower] = graph.rates
        return band


def banded_balance(graph: Graph, band: Band) -> Floats:
    """For an irreducible graph: every entry is relatively accurate, as nothing is subtracted."""
    rates = band.store(graph)
    pivots = band_eliminate(rates, band.lower, np.zeros(graph.size))
    vector = np.zeros(graph.size)
    # A pivot that underflows to zero leaves the later states with no weight.
    vector[: pivots + 1] = band_null_vector(rates[: pivots + 1], band.lower)
    return np.asarray(vector[band.places] / vector.sum())


def eliminate_in_order(
    matrix: csc_array, ordering: Literal["COLAMD", "NATURAL"]
) -> SuperLU[np.float64]:
    """A sparse LU on the diagonal pivots, which keeps the signs of an M-matrix."""
    from scipy.sparse.linalg import splu

    # SuperLU takes 32-bit indices.
    parts = (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
    options = {"SymmetricMode": True, "Equil": False}
    return splu(csc_array(parts, matrix.shape), ordering, 0.0, options=options)


class Balance(NamedTuple):
    """`factors` are those of minus the generator with one likely state drained.

    The condition is 1 where nothing was subtracted. It is infinite, and the factors None, if
    the states seem to form several closed classes.
    """

    vector: Floats
    condition: float
    factors: Factors | None


def pinned_balance(matrix: Tree, workers: int | None) -> Balance:
    """From minus a generator with rates of at most about 1, whose diagonal is ignored.

    Draining one state makes the matrix regular, and well conditioned if that state is a likely one.
    """
    size = matrix.size
    ones, is_dense = np.ones(size), matrix.leaf_size == size
    failure = Balance(ones / size, math.inf, None)
    try:
        drain = np.full(size, _DENSE_DRAIN if is_dense else _FAINT_DRAIN)
        factors, likely = matrix.factor(FINEST_EPS, workers, drain), ones
        for _ in range(1 if is_dense else 4):
            likely = factors.apply(likely / np.abs(likely).max(), workers, transpose=True)
        del factors
        pin = np.zeros(size)
        pin[likely.argmax()] = 1
        factors = matrix.factor(FINEST_EPS, workers, pin)
        vector = np.maximum(factors.apply(pin, workers, transpose=True), 0)
        waits = factors.apply(ones, workers)
    except (SingularMatrixError, OutOfRangeError):
        return failure
    if not vector.any() or waits.min() <= 0:
        return failure
    vector /= vector.sum()
    condition = max(2.0, float(np.sum(vector * waits)), waits.max() / _LONGEST_DETOUR)
    return Balance(vector, 1.0 if is_dense else condition, factors)
