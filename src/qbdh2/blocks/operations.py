"""Blocks as users give them: dense, sparse or hierarchical. Each keeps its kind."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from itertools import chain
from typing import Any, TypeAlias, cast

import numpy as np
from scipy.sparse import csr_array

from .. import _gate
from .._machine import MAX_SIZE
from .._types import Floats, Indices
from ..errors import InvalidInputError, OutOfRangeError
from ..hmatrix.convert import DEFAULT_LEAF_SIZE, matrix_tree
from ..hmatrix.entries import sparse_form
from ..hmatrix.matrix import HMatrix, from_tree, unwrap, wrap
from ..hmatrix.norms import EXACT_AREA
from ..native.tree import Tree
from ..sparse.graph import entries_of
from ..sparse.order import inward, outward, permuted

Block: TypeAlias = Floats | csr_array | HMatrix

_ENTRIES_AT_ONCE = 1 << 19
# Beyond this size the overhead of separate arrays is nothing, and their memory is checked.
_LARGEST_STACKED = 1000
_DOUBLE = np.dtype(np.float64)


def as_block(value: Any, name: str, *, square: bool = True) -> Block:
    """A checked block that later changes to `value` cannot reach."""
    if isinstance(value, HMatrix):
        return value
    matrix = _gate.real_matrix(value, name, square=square)
    return np.array(matrix, order="C") if isinstance(matrix, np.ndarray) else matrix


def as_blocks(**values: Any) -> list[Block]:
    """Square blocks of one size, each named by its keyword."""
    blocks = {name: as_block(value, name) for name, value in values.items()}
    if len({block.shape for block in blocks.values()}) > 1:
        shapes = ", ".join(f"{name} is {b.shape[0]} x {b.shape[1]}" for name, b in blocks.items())
        raise InvalidInputError(f"the blocks must have one shape, but {shapes}")
    return list(blocks.values())


def stacked(*values: Any) -> Floats | None:
    """One copy of them all, if they are square arrays of doubles and of one size."""
    shape: Any = values[0].shape if type(values[0]) is np.ndarray else ()
    if len(shape) != 2 or not 0 < shape[0] == shape[1] <= _LARGEST_STACKED:
        return None
    for value in values:
        if type(value) is not np.ndarray or value.shape != shape or value.dtype != _DOUBLE:
            return None
    return np.array(values, order="C")


def to_tree(
    block: Block,
    leaf_size: int,
    eps: float,
    workers: int = 1,
    order: Indices | None = None,
) -> Tree:
    """The result may be the block's own tree, and so must not be changed."""
    if isinstance(block, HMatrix):
        return unwrap(block).in_order(order, workers).embed(leaf_size, eps, workers=workers)
    return matrix_tree(permuted(block, order, order), leaf_size, eps, workers)


def times(block: Block, x: Floats, workers: int = 1, *, transpose: bool = False) -> Floats:
    if isinstance(block, HMatrix):
        return unwrap(block).apply(x, workers, transpose=transpose)
    return np.asarray((block.T if transpose else block) @ x)


def row_sums(block: Block) -> Floats:
    if isinstance(block, np.ndarray):
        return np.asarray(block.sum(axis=1))
    return times(block, np.ones(block.shape[1]))


def scale_rows(block: Block, factors: Floats) -> Block:
    if isinstance(block, HMatrix):
        held = unwrap(block)
        return wrap(held.with_tree(held.tree.scaled(inward(factors, held.order))))
    if isinstance(block, np.ndarray):
        return factors[:, np.newaxis] * block
    # No block's pattern is ever changed, so the two may share it.
    scaled = copy(block)
    scaled.data = block.data * np.repeat(factors, np.diff(block.indptr))
    return scaled


def transposed(block: Block) -> Any:
    if isinstance(block, HMatrix):
        held = unwrap(block)
        return wrap(held.with_tree(held.tree.scaled(transpose=True)))
    return block.T


def zeros(shape: tuple[int, ...]) -> Block:
    """Within one leaf, structure brings nothing but overhead."""
    return np.zeros(shape) if max(shape) <= DEFAULT_LEAF_SIZE else csr_array((shape[0], shape[1]))


def compact(block: Block) -> Block:
    """Dense if it fits a leaf, and sparse rather than in an order of its own."""
    if isinstance(block, HMatrix) and unwrap(block).order is not None:
        block = block if (form := explicit(block)) is None else form
    return dense(block) if max(block.shape) <= DEFAULT_LEAF_SIZE else block


def dense(block: Block) -> Floats:
    if isinstance(block, HMatrix):
        return unwrap(block).to_dense()
    return block if isinstance(block, np.ndarray) else block.toarray()


def bytes_of(block: Block) -> int:
    return 12 * block.nnz + 4 * block.shape[0] if isinstance(block, csr_array) else block.nbytes


def is_zero(block: Block) -> bool:
    if isinstance(block, HMatrix):
        return not unwrap(block).tree.abs_row_sums().any()
    return not (block if isinstance(block, np.ndarray) else block.data).any()


def explicit(block: Block, noise: float | None = None) -> Floats | csr_array | None:
    """The entries, unless that would make a structured block dense."""
    if not isinstance(block, HMatrix):
        return block
    held = unwrap(block)
    form = sparse_form(held.tree, 8 * held.eps if noise is None else noise)
    return None if form is None else permuted(form, held.places, held.places)


def triplets(block: Block) -> tuple[Indices, Indices, Floats]:
    """The rows, columns and values of the entries that are not zero."""
    if isinstance(block, HMatrix):
        sparse = explicit(block, _gate.ROUNDOFF)
        block = dense(block) if sparse is None else sparse
    return entries_of(block)


def from_triplets(entries: Iterable[Any], shape: tuple[int, int]) -> Block:
    """From the rows, columns and values. Entries at one place add up."""
    rows, cols, values = map(np.asarray, entries)
    if max(shape) > DEFAULT_LEAF_SIZE and 4 * len(values) < shape[0] * shape[1]:
        return csr_array((values, (rows.astype(np.int32), cols.astype(np.int32))), shape)
    flat = np.bincount(
        rows.astype(np.int64, copy=False) * shape[1] + cols, values, shape[0] * shape[1]
    )
    return np.asarray(flat, float).reshape(shape)


def added(blocks: Iterable[Block], size: int) -> csr_array:
    """The sum of the positive entries of many square blocks."""
    total, waiting, count = csr_array((size, size)), [], 0
    full: Any = 0
    for block in chain(blocks, [None]):
        if isinstance(block, np.ndarray):
            full = full + np.maximum(block, 0)
        elif block is not None:
            waiting.append(triplets(block))
            count += len(waiting[-1][2])
        if waiting and (block is None or count > _ENTRIES_AT_ONCE):
            rows, cols, values = map(np.concatenate, zip(*waiting, strict=True))
            kept = values > 0
            total = total + csr_array(
                from_triplets((rows[kept], cols[kept], values[kept]), (size, size))
            )
            waiting, count = [], 0
    return total + csr_array(full) if np.ndim(full) else total


def plus(a: Block, b: Block) -> Block:
    """a + b. With an HMatrix that is one too, and loses nothing but rounding errors."""
    if isinstance(a, HMatrix) or isinstance(b, HMatrix):
        hierarchical = [unwrap(block) for block in (a, b) if isinstance(block, HMatrix)]
        leaf_size = max(held.tree.leaf_size for held in hierarchical)
        order = next((held.order for held in hierarchical if held.order is not None), None)
        terms = [(1.0, to_tree(x, leaf_size, _gate.FINEST_EPS, order=order), None) for x in (a, b)]
        eps = max(held.eps for held in hierarchical)
        return from_tree(Tree.combine(terms, _gate.FINEST_EPS), eps, order)
    total = cast(Any, a) + b
    return total if isinstance(total, csr_array) else np.asarray(total)


def row_sizes(block: Block, workers: int = 1) -> Floats:
    """The row sums of |block|; for an HMatrix, a close upper bound."""
    with np.errstate(over="ignore"):
        if isinstance(block, HMatrix):
            held = unwrap(block)
            sizes = outward(held.tree.abs_row_sums(EXACT_AREA, workers), held.order)
        else:
            sizes = row_sums(cast(Block, abs(block)))
    if not np.isfinite(sizes).all():
        raise OutOfRangeError("the row sums of a block overflow double precision; rescale it")
    return sizes


def shift_rows(block: Block, exponents: Floats) -> Block:
    """Multiply row i by 2 ** exponents[i], for whole exponents that bring the rows to like size."""
    # The power may lie outside the range of doubles even though the result does not.
    while exponents.any():
        part = np.clip(exponents, -1000, 1000)
        with np.errstate(under="ignore", over="ignore"):
            block = scale_rows(block, np.ldexp(1.0, part.astype(np.intc)))
        exponents = exponents - part
    return block


def with_diagonal(block: Block, values: Floats) -> Block:
    """A copy with exactly this diagonal."""
    if isinstance(block, HMatrix):
        held = unwrap(block)
        tree = held.tree.scaled()
        tree.add_to_diagonal(-tree.diagonal())
        tree.add_to_diagonal(inward(values, held.order))
        return wrap(held.with_tree(tree))
    if isinstance(block, np.ndarray):
        changed = block.copy()
        np.fill_diagonal(changed, values)
        return changed
    rows, cols, entries = triplets(block)
    size, beside, (on,) = len(values), rows != cols, values.nonzero()
    # Both lists of places ascend, which a stable sort merges in linear time.
    places = np.concatenate([(rows * size + cols)[beside], on * (size + 1)])
    order = np.argsort(places, kind="stable")
    places, entries = places[order], np.concatenate([entries[beside], values[on]])[order]
    starts = np.searchsorted(places, size * np.arange(size + 1))
    kind = np.int32 if len(places) <= MAX_SIZE else np.int64
    return csr_array((entries, (places % size).astype(kind), starts.astype(kind)), block.shape)


def freeze(block: Block) -> Block:
    """Make a block that we own read-only, since results computed from it are kept."""
    if not isinstance(block, HMatrix):
        (block if isinstance(block, np.ndarray) else block.data).flags.writeable = False
    return block
