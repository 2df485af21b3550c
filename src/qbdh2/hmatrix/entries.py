"""Entries of a tree, found without forming the matrix."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._machine import require_memory
from .._types import Floats, Indices
from ..native.packed import Leaf, LowRank
from ..native.tree import Tree

Patch = tuple[Indices, Indices, Floats]


def select(tree: Tree, key: Any, places: Indices | None) -> Any:
    """matrix[key], by NumPy's rules, where index i of the matrix is places[i] of the tree."""
    size = tree.size
    if type(key) is tuple and len(key) == 2 and all(type(i) is int and 0 <= i < size for i in key):
        pair = np.array(key) if places is None else places[list(key)]
        return tree.entries(pair[:1], pair[1:])[0]
    index = np.arange(size) if places is None else places
    rows = np.broadcast_to(index[:, np.newaxis], (size, size))[key]
    require_memory(3 * rows.size, f"a selection of shape {rows.shape}", "select fewer entries")
    cols = np.broadcast_to(index, (size, size))[key]
    return tree.entries(np.ravel(rows), np.ravel(cols)).reshape(rows.shape)[()]


def _indices(block: Leaf | LowRank) -> tuple[Indices, Indices]:
    if isinstance(block, Leaf):
        rows = np.arange(block.region.rows.start, block.region.rows.stop)
        return rows, rows
    return block.row_start + np.arange(len(block.u)), block.col_start + np.arange(len(block.v))


def patches_to_screen(tree: Tree) -> Iterator[Patch]:
    """Dense patches (rows, cols, entries) in which to look for negative entries.

    A large block whose factors have mixed signs is only sampled, along rows and along columns.
    """
    most_entries, samples = 1 << 18, 32
    for block in tree.pack().blocks():
        rows, cols = _indices(block)
        if isinstance(block, Leaf):
            yield rows, cols, block.entries
        elif (block.u < 0).any() or (block.v < 0).any():
            u, v = block.u, block.v
            if len(u) * len(v) <= most_entries:
                yield rows, cols, u @ v.T
                continue
            i, j = (
                np.r_[np.linspace(0, len(x) - 1, samples).astype(int), x.argmin(0), x.argmax(0)]
                for x in (u, v)
            )
            yield rows[i], cols, u[i] @ v.T
            yield rows, cols[j], u @ v[j].T


def sparse_form(tree: Tree, noise: float) -> csr_array | None:
    """The matrix without entries that cancel to `noise`, or None if that is not compact."""
    packed = tree.pack()
    budget = 4 * packed.values.size + (1 << 16)
    found = []
    for block in packed.blocks():
        rows, cols = _indices(block)
        if isinstance(block, Leaf):
            entries = block.entries
        else:
            used_rows, used_cols = block.u.any(axis=1), block.v.any(axis=1)
            rows, cols, u, v = (
                rows[used_rows],
                cols[used_cols],
                block.u[used_rows],
                block.v[used_cols],
            )
            budget -= len(rows) * len(cols)
            if budget < 0:
                return None
            entries = u @ v.T
            entries[np.abs(entries) <= noise * (np.abs(u) @ np.abs(v).T)] = 0
        i, j = entries.nonzero()
        found.append((entries[i, j], rows[i], cols[j]))
    values, all_rows, all_cols = map(np.concatenate, zip(*found, strict=True))
    return csr_array((values, (all_rows, all_cols)), shape=(tree.size, tree.size))
