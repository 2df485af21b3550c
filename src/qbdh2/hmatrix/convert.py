"""Trees from the forms in which users hold structured matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array, dia_array

from .. import _gate
from .._machine import dense_remedy, require_memory
from .._types import Floats, Indices
from ..errors import HighRankError, InvalidInputError
from ..native.tree import Generators, Tree
from ..sparse.order import Links, low_rank_order, typical_rank

DEFAULT_LEAF_SIZE = 64
MAX_SPARSE_RANK = 1024
# A sparse matrix keeps its order up to this rank, or unless another divides the rank by this.
_HIGHEST_KEPT_RANK, _GAIN = 64, 3


def leaf_size_for(size: int, leaf_size: Any) -> int:
    chosen = min(size, _gate.optional_count(leaf_size, "leaf_size") or DEFAULT_LEAF_SIZE)
    purpose = f"a matrix of size {size:,} with leaves of {chosen:,}"
    require_memory(size * chosen, purpose, "use smaller leaves")
    return chosen


def own_order(a: Floats | csr_array, leaf_size: int) -> Indices | None:
    """Only for a sparse matrix of high rank: operands in different orders are costly to combine."""
    if isinstance(a, np.ndarray) or a.shape[0] <= leaf_size:
        return None
    rows, cols = a.nonzero()
    if np.abs(rows - cols).max(initial=0) <= _HIGHEST_KEPT_RANK:
        return None
    links = Links.of(a.shape[0], [(rows.astype(np.int64), cols.astype(np.int64))])
    if (rank := typical_rank(links, None)) <= _HIGHEST_KEPT_RANK:
        return None
    order = low_rank_order(links)
    return (
        order if rank > MAX_SPARSE_RANK / 4 or _GAIN * typical_rank(links, order) <= rank else None
    )


def matrix_tree(a: Floats | csr_array, leaf_size: int, eps: float, workers: int = 1) -> Tree:
    """Sparse input converts exactly, and dense input is truncated."""
    if isinstance(a, np.ndarray):
        return Tree.from_dense(a, leaf_size, eps, workers)
    a.sum_duplicates()
    try:
        return Tree.from_sparse(a, leaf_size, MAX_SPARSE_RANK, workers)
    except HighRankError:
        raise no_structure(a.shape[0], MAX_SPARSE_RANK) from None


def no_structure(size: int, rank: int, cost: str = "") -> HighRankError:
    return HighRankError(
        f"the matrix has no low-rank structure: an off-diagonal block has rank {rank:,} or more, "
        f"in the best order that was found{cost}",
        *dense_remedy(size),
    )


def banded_matrix(widths: Any, ab: Any) -> csr_array:
    lower, upper = (
        _gate.count(width, "a bandwidth", 0) for width in _gate.group(widths, "widths", "lu")
    )
    if isinstance(ab, np.ndarray) and ab.ndim == 2 and ab.dtype.kind == "f":
        # The layout's two unused corners may hold anything, as they may for LAPACK.
        rows = np.arange(ab.shape[1]) + np.arange(-upper, len(ab) - upper)[:, np.newaxis]
        ab = np.where((rows >= 0) & (rows < ab.shape[1]), ab, 0) if type(ab) is np.ndarray else ab
    bands = _gate.real_array(ab, "ab")
    if bands.ndim != 2 or len(bands) != lower + upper + 1 or not bands.size:
        raise InvalidInputError(
            f"ab must have shape ({lower + upper + 1}, m) for the bandwidths ({lower}, {upper}), "
            f"but has shape {bands.shape}"
        )
    size = bands.shape[1]
    return csr_array(dia_array((bands, np.arange(upper, -lower - 1, -1)), shape=(size, size)))


def factor_pair(u: Any, v: Any, names: str, size: int | None = None) -> tuple[Floats, Floats]:
    left = _gate.real_array(u, names[0])
    if size is None and not (left.ndim and len(left)):
        raise InvalidInputError(f"{names[0]} must have shape (m,) or (m, k), not {left.shape}")
    size = size or len(left)
    left, right = _gate.vectors(left, names[0], size), _gate.vectors(v, names[1], size)
    left, right = (x[:, np.newaxis] if x.ndim == 1 else x for x in (left, right))
    if left.shape != right.shape:
        raise InvalidInputError(
            f"{names[0]} and {names[1]} must have one shape, not {left.shape} and {right.shape}"
        )
    return left, right


def diagonal_vector(diagonal: Any) -> Floats:
    values = _gate.real_array(diagonal, "diagonal")
    if values.ndim != 1 or not values.size:
        raise InvalidInputError(f"diagonal must have shape (m,), but has shape {values.shape}")
    return values


def triangle(generators: Any, side: str, names: str, size: int) -> Generators:
    """The core's form of a triangle: (row, col) or (row, link, col), an upper one transposed."""
    if generators is None:
        return np.empty((size, 0)), None, np.empty((size, 0))
    parts = _gate.group(generators, side, names)
    row, col = factor_pair(parts[0], parts[-1], names[0] + names[-1], size)
    link = None
    if len(names) == 3:
        order = row.shape[1]
        link = _gate.real_array(parts[1], names[1])
        if order == 1 and link.shape == (size,):
            link = link.reshape(size, 1, 1)
        link = _gate.shaped_array(link, names[1], (size, order, order))
    if side == "lower":
        return row, link, col
    return col, None if link is None else link.transpose(0, 2, 1), row
