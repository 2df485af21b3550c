"""What every route offers for a random time T.

A *law* is one attempt at its distribution. It gives moments, and either probabilities or the
transform of the *survival* function P(T > t): (1 - E exp(-s T)) / s, at complex s. In discrete time
s stands for 1 / z - 1, where E z^T is the generating function.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, dijkstra

from .._types import Floats
from ..blocks.operations import Block, added, explicit
from ..sparse.graph import Band, Graph
from .protocol import Evidence

Complexes: TypeAlias = NDArray[np.complex128]

# With the tail of this probability right, smaller ones are within their absolute tolerance.
DECISIVE_TAIL = 1e-5
# A move is usual if it has this share of the largest rate in its row.
_USUAL = 0.1


class Rhythm(NamedTuple):
    """What bounds the ripples of a distribution, as from a service time that hardly varies."""

    # About the most moves in a cycle of states, or 0 if there is none.
    longest_cycle: int
    # The largest rate of a state. In discrete time, 1 over the least chance of staying put.
    fastest: float
    # The phases of a level, by which the cost of a transform goes.
    size: int

    @classmethod
    def of(cls, blocks: Sequence[Block], fastest: float, *, discrete: bool) -> Rhythm:
        """From blocks with all moves between phases, and the largest rate or chance of a move."""
        size = blocks[0].shape[0]
        if discrete:
            return cls(2 * size, 1 / (1 - fastest) if fastest < 1 else math.inf, size)
        # A block with no sparse form mixes the phases, and so keeps no beat.
        forms = [explicit(b) for b in blocks]
        graph = Graph.of(added((form for form in forms if form is not None), size))
        band = Band.of(graph)
        if band and max(band.lower, band.upper) <= 1 and all(form is not None for form in forms):
            return cls(0, fastest, size)
        # Rare shortcuts do not break a cycle, so the usual moves are measured alone as well.
        largest = np.zeros(size)
        np.maximum.at(largest, graph.rows, graph.rates)
        is_usual = graph.rates >= _USUAL * largest[graph.rows]
        usual = Graph(size, graph.rows[is_usual], graph.cols[is_usual], graph.rates[is_usual])
        return cls(min(4 * max(_depth(graph), _depth(usual)), 2 * size), fastest, size)


def _depth(graph: Graph) -> int:
    """The most moves, in either direction, from the first state of each connected part."""
    matrix = graph.matrix()
    firsts = np.unique(connected_components(matrix, directed=False)[1], return_index=True)[1]
    return int(dijkstra(matrix, False, firsts, unweighted=True, min_only=True).max())


class Chances(NamedTuple):
    """Probabilities. The error of each is its own multiple of each piece of evidence."""

    values: Floats
    errors: Sequence[tuple[Floats, Evidence]] = ()


class Law(Protocol):
    """A question that is beyond it raises OutOfRangeError, and goes to the next."""

    def moment(self, k: int) -> Evidence:
        """For k of at least 1."""

    def chances(self, t: Floats, query: Query) -> Chances:
        """At times of at least 0, which are all infinite or all up to the query's horizon."""


class Query(NamedTuple):
    """For P(T <= t) if `is_lower`, and else for P(T > t). `aim` is the error worth working for."""

    is_lower: bool
    horizon: float
    aim: Callable[[Floats], Floats]


class Transformed(Protocol):
    """A law whose probabilities come from inverting its transform."""

    @property
    def is_discrete(self) -> bool: ...

    @property
    def rhythm(self) -> Rhythm: ...

    @property
    def positive(self) -> float:
        """P(T > 0)."""

    @property
    def sensitivity(self) -> Evidence:
        """Errors in proportion to a probability, or to DECISIVE_TAIL if it is smaller."""

    def missed(self, horizon: float) -> Evidence:
        """Errors of any probability up to this time, from states that are not followed."""

    def transform(self, s: Complexes) -> tuple[Complexes, Floats]:
        """That of the survival function, and its errors times |s|."""
