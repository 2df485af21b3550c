"""A hierarchical matrix as D + U @ V.T, in sparse matrices that any language can multiply."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csc_array

from .._types import Floats
from ..native.packed import Leaf
from ..native.tree import Tree

# The first row, and the columns that begin there.
_Panel = tuple[int, Floats]


def sparse_factors(tree: Tree) -> tuple[csc_array, csc_array, csc_array]:
    """D holds the leaves; U and V hold the factors of the other blocks, side by side."""
    leaves: list[_Panel] = []
    # A column of zeros, since not every reader takes a matrix without columns.
    left: list[_Panel] = [] if tree.rank else [(0, np.zeros((1, 1)))]
    right = left.copy()
    for block in tree.pack().blocks():
        if isinstance(block, Leaf):
            leaves.append((block.region.rows.start, block.entries))
        elif block.u.size:
            left.append((block.row_start, block.u))
            right.append((block.col_start, block.v))
    size = tree.size
    return _side_by_side(leaves, size), _side_by_side(left, size), _side_by_side(right, size)


def _side_by_side(panels: list[_Panel], size: int) -> csc_array:
    heights, widths = np.array([panel.shape for _, panel in panels]).T
    pointers = np.concatenate([[0], np.cumsum(np.repeat(heights, widths))])
    index_type: type[np.signedinteger[Any]] = np.int32 if pointers[-1] < 2**31 else np.int64
    values, rows = np.empty(pointers[-1]), np.empty(pointers[-1], index_type)
    position = 0
    for start, panel in panels:
        place = slice(position, position + panel.size)
        values[place] = panel.T.ravel()
        rows[place].reshape(panel.T.shape)[:] = np.arange(start, start + len(panel))
        position = place.stop
    matrix = csc_array((values, rows, pointers.astype(index_type)), shape=(size, widths.sum()))
    matrix.eliminate_zeros()
    return matrix
