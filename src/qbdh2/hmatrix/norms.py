"""Norms of a tree, without forming the matrix."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dnrm2

from .._types import Floats, Indices
from ..native.packed import Leaf
from ..native.tree import Tree

# Row sums of |a| are exact on blocks with up to this many stored entries, and bounds on the rest.
EXACT_AREA = 1 << 14


def probes(size: int, count: int) -> Floats:
    """Random vectors that are the same in every call."""
    return np.random.default_rng(size).uniform(-1, 1, (size, count))


def frobenius_norm(tree: Tree) -> float:
    parts = []
    for block in tree.pack().blocks():
        if isinstance(block, Leaf):
            parts.append(dnrm2(block.entries.ravel()))
        elif block.u.size:
            parts.append(dnrm2((block.v @ np.linalg.qr(block.u)[1].T).ravel()))
    return math.hypot(*parts)


def largest_row_sum(times_transpose: Callable[[Floats], Floats], hints: Floats) -> float:
    """The largest absolute row sum of an operator, among the rows that have the largest hints."""
    size = len(hints)
    rows: Indices = np.argsort(-hints, kind="stable")[: max(32, (1 << 22) // size)]
    batch = max(8, (1 << 18) // size)
    largest = 0.0
    for start in range(0, len(rows), batch):
        chosen = rows[start : start + batch]
        units = np.zeros((size, len(chosen)))
        units[chosen, np.arange(len(chosen))] = 1
        largest = max(largest, float(np.abs(times_transpose(units)).sum(axis=0).max()))
    return largest


def infinity_norm(tree: Tree, workers: int) -> float:
    """Exact up to size 2,048 and for entries of one sign; otherwise a close lower bound."""
    by_rows = largest_row_sum(
        lambda x: tree.apply(x, workers, transpose=True), tree.abs_row_sums(EXACT_AREA, workers)
    )
    return max(by_rows, float(np.abs(tree.apply(np.ones(tree.size), workers)).max()))


def spectral_norm(tree: Tree, workers: int) -> float:
    """A lower bound, from subspace iteration."""
    x = probes(tree.size, min(tree.size, 8))
    for sweep in range(60):
        x = tree.apply(np.linalg.qr(x)[0], workers, transpose=sweep % 2 == 1)
    return float(np.linalg.norm(x, 2))


def random_signs(size: int) -> Floats:
    """One vector of them, the same at each call."""
    return np.sign(probes(size, 1)[:, 0])
