"""The stationary vector of level 0, and the flow from it into level 1.

Watched on level 0 alone, the chain has the generator local + up inverse(-U) down, of the
boundary's blocks. The matrices built here are its negative.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._machine import require_memory
from .._types import Floats, Indices
from ..hmatrix.blocks import Block, row_sums, scale_rows, times, to_tree
from ..hmatrix.native import Tree
from ..markov.balance import Band, Graph, banded_balance, pinned_balance
from ..markov.jumps import jump_form

# With this few phases on one side, a rectangular block is a low-rank matrix whatever its pattern.
_FEW = 64


class LevelZero(NamedTuple):
    """Up to one factor: the probabilities of level 0, and the rates of entry into level 1."""

    probabilities: Floats
    inflow: Floats
    condition: float


def level_zero(
    model: Any, g: Tree, waiting: Tree, eps: float, workers: int, *, exact_signs: bool
) -> LevelZero:
    """`waiting` is the jump chain's -U. `exact_signs`: even G's tiny entries are accurate."""
    chain, boundary = model.jump_chain, model.boundary
    real: Indices | slice = slice(None)
    if boundary is None:
        up, rates = chain.up, chain.rates
        terms = [(1.0, waiting, None), (-1.0, to_tree(chain.down, g.leaf_size, eps, workers), None)]
        matrix = Tree.combine(terms, eps, workers)
    else:
        up = model.up if boundary.up is None else boundary.up
        local, rates = jump_form(boundary.local, row_sums(up))
        up = scale_rows(up, 1 / rates)
        fall = chain.down if boundary.down is None else scale_rows(boundary.down, 1 / chain.rates)
        if boundary.size == chain.size:
            if boundary.down is not None:
                falls = to_tree(fall, g.leaf_size, eps, workers)
                g = Tree.combine([(1.0, waiting.factor(eps, workers), falls)], eps, workers)
            within, rise = (to_tree(block, g.leaf_size, eps, workers) for block in (local, up))
            matrix = Tree.combine([(-1.0, within, None), (-1.0, rise, g)], eps, workers)
            del within, rise
        elif isinstance(up, csr_array) and isinstance(fall, csr_array) and min(up.shape) > _FEW:
            matrix, real = _padded(local, up, fall, waiting, eps, workers)
        else:
            matrix = _densely_joined(local, up, fall, waiting, eps, workers)
    visits, condition = _balance(matrix, workers, exact_signs)
    visits = visits[real]
    return LevelZero(visits / rates, times(up, visits, workers, transpose=True), condition)


def _balance(matrix: Tree, workers: int, exact_signs: bool) -> tuple[Floats, float]:
    if exact_signs and matrix.leaf_size == matrix.size:
        graph = Graph.of(-matrix.to_dense())
        if not graph.closed_classes().any() and (band := Band.of(graph)):
            return banded_balance(graph, band), 1.0
    return pinned_balance(matrix, workers)


def _densely_joined(
    local: Block, up: Block, down: Block, waiting: Tree, eps: float, workers: int
) -> Tree:
    own, size = up.shape
    require_memory(3 * own * size, "the boundary", "give its blocks as sparse matrices")
    leaf_size = max(waiting.leaf_size, _FEW)
    rise, fall = (b if isinstance(b, np.ndarray) else b.toarray() for b in (up, down))
    landing = waiting.factor(eps, workers).apply(fall, workers)
    if 4 * size < own:
        returns = Tree.from_lowrank(rise, landing.T, leaf_size, workers)
    else:
        returns = Tree.from_dense(rise @ landing, leaf_size, eps, workers)
    within = to_tree(local, leaf_size, eps, workers)
    return Tree.combine([(-1.0, within, None), (-1.0, returns, None)], eps, workers)


def _padded(
    local: Block, up: csr_array, down: csr_array, waiting: Tree, eps: float, workers: int
) -> tuple[Tree, Indices]:
    """The matrix, with idle states added to the smaller level; and the real ones' places."""
    own, size = up.shape
    common, leaf_size = max(own, size), waiting.leaf_size
    links = (up + down.T).tocoo()
    if own < size:
        zero, rest = _places(own, size, links.row, links.col), np.arange(size)
    else:
        zero, rest = np.arange(own), _places(size, own, links.col, links.row)

    def spread(values: Floats, rows: Indices, cols: Indices) -> Tree:
        matrix = csr_array((values, (rows, cols)), shape=(common, common))
        return to_tree(matrix, leaf_size, eps, workers)

    waiting = waiting.embed(leaf_size, eps, common, rest, workers)
    if own > size:
        waiting.add_to_diagonal(np.isin(np.arange(common), rest, invert=True).astype(float))
    rise, fall = up.tocoo(), down.tocoo()
    falls = spread(fall.data, rest[fall.row], zero[fall.col])
    landings = Tree.combine([(1.0, waiting.factor(eps, workers), falls)], eps, workers)

    # An idle state of level 0 is never entered, and leads to a real one nearby.
    idle = np.setdiff1d(np.arange(common), zero)
    nearby = zero[np.minimum(np.searchsorted(zero, idle), own - 1)]
    within = to_tree(local, leaf_size, eps, workers).embed(leaf_size, eps, common, zero, workers)
    terms = [
        (-1.0, within, None),
        (-1.0, spread(np.ones(len(idle)), idle, nearby), None),
        (-1.0, spread(rise.data, zero[rise.row], rest[rise.col]), landings),
    ]
    return Tree.combine(terms, eps, workers), zero


def _places(few: int, many: int, sources: Any, targets: Any) -> Indices:
    """Places for `few` states among `many`, so that linked states lie close and ranks stay low."""
    index = np.arange(few)
    candidates = (index, index + many - few, index * many // few)
    return min(candidates, key=lambda places: np.abs(places[sources] - targets).sum())
