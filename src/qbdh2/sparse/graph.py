"""The rates between states as a graph: its closed classes, its band, and its LU factors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from .._types import Floats, Indices, Mask
from .order import Links, band_order, places_of

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

# A band is used if it is this narrow, or at least this full.
_NARROW, _FULL = 256, 1 / 8


def entries_of(matrix: Floats | csr_array) -> tuple[Indices, Indices, Floats]:
    """The rows, columns and values of the entries that are not zero."""
    if isinstance(matrix, np.ndarray):
        rows, cols = matrix.nonzero()
        return rows, cols, matrix[rows, cols]
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices.astype(np.int64), matrix.data


class Graph(NamedTuple):
    """Positive rates between different states, ordered by row."""

    size: int
    rows: Indices
    cols: Indices
    rates: Floats

    @classmethod
    def of(cls, matrix: Floats | csr_array) -> Graph:
        rows, cols, rates = entries_of(matrix)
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

    def reached_from(self, states: Mask) -> Mask:
        from scipy.sparse.csgraph import breadth_first_order

        # One further state leads to all that are given.
        (sources,), size = states.nonzero(), self.size
        rows, cols = np.r_[self.rows, np.full(len(sources), size)], np.r_[self.cols, sources]
        joined = Graph(size + 1, rows, cols, np.ones(len(rows))).matrix()
        reached = np.zeros(size + 1, bool)
        reached[breadth_first_order(joined, size, return_predecessors=False)] = True
        return reached[:-1]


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


def eliminate_in_order(
    matrix: csc_array, ordering: Literal["COLAMD", "NATURAL"]
) -> SuperLU[np.float64]:
    """A sparse LU on the diagonal pivots, which keeps the signs of an M-matrix."""
    from scipy.sparse.linalg import splu

    # SuperLU takes 32-bit indices.
    parts = (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
    options = {"SymmetricMode": True, "Equil": False}
    return splu(csc_array(parts, matrix.shape), ordering, 0.0, options=options)
