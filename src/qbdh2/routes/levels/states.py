"""Which states of a chain lead to which, whatever the rates."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..._types import Indices, Mask
from ...errors import OutOfRangeError
from ...markov.phases import explicit_blocks
from ...sparse.graph import Graph
from .runs import LevelRun, first_levels

# Of a long run, the levels near its ends are told apart, as far as they have this many moves.
_MOVES_AT_AN_END = 100_000


class _Piece(NamedTuple):
    """Levels of one run, whose states are numbered from `first`. `middle` stands for many."""

    run: int
    levels: list[int]
    first: int
    middle: int | None


class StateGraph:
    """The middle of a long run counts as one level, which can only join states that are apart.

    The level `apart` is never within such a middle. OutOfRangeError if a block has no sparse form.
    """

    def __init__(self, runs: list[LevelRun], apart: int | None = None) -> None:
        self._runs, self._pieces, self.size = runs, list[_Piece](), 0
        moves: list[tuple[Indices, Indices]] = [(np.empty(0, np.int64),) * 2]
        for run, (first, (chain, length)) in enumerate(zip(first_levels(runs), runs, strict=True)):
            if (blocks := explicit_blocks(chain)) is None:
                raise OutOfRangeError("a block has no sparse form")
            patterns: list[Any] = [(block > 0).nonzero() for block in blocks]
            count = sum(len(rows) for rows, _ in patterns)
            near = min(chain.size + 1, _MOVES_AT_AN_END // (count + 1) + 1)
            cuts = [first, first + length]
            if apart is not None and first < apart < first + length:
                cuts.insert(1, apart)
            for start, stop in pairwise(cuts):
                piece = _piece(run, int(start), stop, near, self.size)
                moves += _moves(piece, patterns, chain.size, chain.down.shape[1])
                self._pieces.append(piece)
                self.size += chain.size * len(piece.levels)
        rows, cols = map(np.concatenate, zip(*moves, strict=True))
        inside = cols < self.size
        ends = rows[inside], cols[inside]
        self._graph = Graph.of(csr_array((np.ones(len(ends[0])), ends), (self.size,) * 2))

    def by_level(self, values: NDArray[Any]) -> Iterator[tuple[int, int, NDArray[Any]]]:
        """Each level that is told apart, with its run and its part of a vector over the states."""
        for run, levels, first, _ in self._pieces:
            size = self._runs[run].chain.size
            for i, level in enumerate(levels):
                yield level, run, values[first + i * size : first + (i + 1) * size]

    def closed_classes(self) -> Indices:
        return self._graph.closed_classes()

    def reached_from(self, states: Mask) -> Mask:
        return self._graph.reached_from(states)

    def leading_to(self, states: Mask) -> Mask:
        return Graph.of(csr_array(self._graph.matrix().T)).reached_from(states)


def _piece(run: int, start: int, stop: float, near: int, first: int) -> _Piece:
    if stop - start <= 2 * near + 1:
        return _Piece(run, list(range(start, int(stop))), first, None)
    last = [] if math.isinf(stop) else range(int(stop) - near, int(stop))
    return _Piece(run, [*range(start, start + near + 1), *last], first, near)


def _moves(
    piece: _Piece, patterns: list[tuple[Indices, Indices]], size: int, size_below: int
) -> Iterator[tuple[Indices, Indices]]:
    firsts = piece.first + size * np.arange(len(piece.levels))[:, np.newaxis]
    for shift, (rows, cols) in zip((-size_below, 0, size), patterns, strict=True):
        yield (firsts + rows).ravel(), (firsts + shift + cols).ravel()
        if piece.middle is not None:
            yield firsts[piece.middle] + rows, firsts[piece.middle] + cols
