"""Blocks as users give them: dense, sparse or hierarchical. Each keeps its kind."""

from __future__ import annotations

from typing import Any, TypeAlias, cast

import numpy as np
from scipy.sparse import csr_array, diags_array

from .. import _gate
from .._types import Floats
from ..errors import InvalidInputError, OutOfRangeError
from .convert import DEFAULT_LEAF_SIZE, matrix_tree
from .matrix import HMatrix
from .native import Tree
from .norms import EXACT_AREA

Block: TypeAlias = Floats | csr_array | HMatrix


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


def to_tree(block: Block, leaf_size: int, eps: float, workers: int | None = None) -> Tree:
    """The result may be the block's own tree, and so must not be changed."""
    if isinstance(block, HMatrix):
        return block.tree.embed(leaf_size, eps, workers=workers)
    return matrix_tree(block, leaf_size, eps, workers)


def times(
    block: Block, x: Floats, workers: int | None = None, *, transpose: bool = False
) -> Floats:
    if isinstance(block, HMatrix):
        return block.tree.apply(x, workers, transpose=transpose)
    return np.asarray((block.T if transpose else block) @ x)


def row_sums(block: Block) -> Floats:
    if isinstance(block, np.ndarray):
        return np.asarray(block.sum(axis=1))
    return times(block, np.ones(block.shape[1]))


def scale_rows(block: Block, factors: Floats) -> Block:
    if isinstance(block, HMatrix):
        return HMatrix.from_tree(block.tree.scaled(factors), block.eps)
    if isinstance(block, np.ndarray):
        return factors[:, np.newaxis] * block
    scaled = block.copy()
    scaled.data *= np.repeat(factors, np.diff(block.indptr))
    return scaled


def zero_like(block: Block) -> Block:
    return (
        np.zeros(block.shape) if max(block.shape) <= DEFAULT_LEAF_SIZE else csr_array(block.shape)
    )


def plus(a: Block, b: Block) -> Block:
    """a + b. With an HMatrix that is one too, and loses nothing but rounding errors."""
    if hierarchical := [block for block in (a, b) if isinstance(block, HMatrix)]:
        leaf_size = max(block.leaf_size for block in hierarchical)
        terms = [(1.0, to_tree(block, leaf_size, _gate.FINEST_EPS), None) for block in (a, b)]
        eps = max(block.eps for block in hierarchical)
        return HMatrix.from_tree(Tree.combine(terms, _gate.FINEST_EPS), eps)
    total = cast(Any, a) + b
    return total if isinstance(total, csr_array) else np.asarray(total)


def row_sizes(block: Block, workers: int | None = None) -> Floats:
    """The row sums of |block|; for an HMatrix, a close upper bound."""
    with np.errstate(over="ignore"):
        if isinstance(block, HMatrix):
            sizes = block.tree.abs_row_sums(EXACT_AREA, workers)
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
        tree = block.tree.scaled()
        tree.add_to_diagonal(-tree.diagonal())
        tree.add_to_diagonal(values)
        return HMatrix.from_tree(tree, block.eps)
    if isinstance(block, np.ndarray):
        changed = block.copy()
        np.fill_diagonal(changed, values)
        return changed
    return csr_array(block - diags_array(block.diagonal()) + diags_array(values))


def freeze(block: Block) -> Block:
    """Make a block that we own read-only, since results computed from it are kept."""
    if not isinstance(block, HMatrix):
        (block if isinstance(block, np.ndarray) else block.data).flags.writeable = False
    return block
