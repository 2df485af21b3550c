"""A tree with its rows and columns in another order, and so on another partition."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._gate import ROUNDOFF
from .._types import Floats, Indices
from ..native import blas
from ..native.packed import Packed
from ..native.tree import Tree
from ..sparse.order import permuted
from .convert import MAX_SPARSE_RANK, matrix_tree, no_structure
from .entries import sparse_form
from .factors import sparse_factors
from .norms import probes

# Up to this size the way through a dense array is the quicker.
_LARGEST_DENSE = 3000
# A sketch starts with this many columns, and is trusted if this many of them add nothing.
_FIRST_WIDTH, _SPARE = 24, 6


def permuted_tree(tree: Tree, order: Indices, eps: float, workers: int) -> Tree:
    """tree[order][:, order], or HighRankError."""
    if tree.size <= max(_LARGEST_DENSE, tree.leaf_size):
        entries = permuted(tree.to_dense(workers), order, order)
        return Tree.from_dense(entries, tree.leaf_size, eps, workers)
    if (sparse := sparse_form(tree, ROUNDOFF)) is not None:
        return matrix_tree(permuted(sparse, order, order), tree.leaf_size, eps, workers)
    d, u, v = (csr_array(part) for part in sparse_factors(tree))
    walk = _Walk(tree.leaf_size, max(eps, 4 * ROUNDOFF) * float(tree.abs_row_sums().max()))
    with blas.single_threaded():
        walk.visit(0, permuted(d, order, order), u[order], v[order])
    table, values = np.array(walk.table, np.int64), np.concatenate(walk.values)
    return Tree.unpack(Packed(tree.size, tree.leaf_size, table, values))


def _shared_columns(u: Any, v: Any) -> tuple[Any, Any]:
    """Without the columns that add nothing to u @ v.T."""
    used = [np.bincount(factor.indices, minlength=u.shape[1]) > 0 for factor in (u, v)]
    (shared,) = (used[0] & used[1]).nonzero()
    return u[:, shared], v[:, shared]


class _Walk:
    """Packs the blocks of d + u @ v.T, whose three matrices are sparse."""

    def __init__(self, leaf_size: int, threshold: float) -> None:
        self._leaf_size, self._threshold = leaf_size, threshold
        self.table: list[tuple[int, ...]] = []
        self.values: list[Floats] = []

    def visit(self, start: int, d: Any, u: Any, v: Any) -> None:
        size = d.shape[0]
        if size <= self._leaf_size:
            self.values.append((d.toarray() + u.toarray() @ v.toarray().T).ravel())
            return
        halves = slice(0, size // 2), slice(size // 2, size)
        for rows, cols in (halves, halves[::-1]):
            left, right = self._compressed(d[rows, cols], *_shared_columns(u[rows], v[cols]))
            rank = left.shape[1]
            place = (start + rows.start, len(left), start + cols.start, len(right))
            self.table.append((rank, *place) if rank else (0,) * 5)
            self.values += [left.ravel(), right.ravel()]
        for half in halves:
            self.visit(start + half.start, d[half, half], *_shared_columns(u[half], v[half]))

    def _compressed(self, d: Any, u: Any, v: Any) -> tuple[Floats, Floats]:
        width = _FIRST_WIDTH
        while width <= 2 * MAX_SPARSE_RANK:
            x = probes(d.shape[1], width)
            basis = np.linalg.qr(d @ x + u @ (v.T @ x))[0]
            right, sizes, mix = np.linalg.svd(d.T @ basis + v @ (u.T @ basis), full_matrices=False)
            rank = int(np.count_nonzero(sizes > self._threshold))
            if rank <= width - _SPARE:
                return basis @ mix[:rank].T, right[:, :rank] * sizes[:rank]
            width *= 2
        raise no_structure(2 * d.shape[0], MAX_SPARSE_RANK)
