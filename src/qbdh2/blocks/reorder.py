"""One order for several blocks of any kinds, and the blocks in it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._types import Indices
from ..errors import HighRankError
from ..hmatrix.matrix import HMatrix, from_tree, unwrap
from ..sparse.order import Links, low_rank_order, permuted, same_order, typical_rank
from .operations import Block, explicit, triplets
from .rank import probable_rank

# Up to this size the best order saves less than finding it costs.
LARGEST_UNORDERED = 128
# A pattern that is this full says nothing of the rank.
_FULL = 1 / 8
# Below this rank of the sparse blocks, full ones are left in their order without a try.
_WORTH_MOVING_FULL_BLOCKS = 8


def is_full(block: Block) -> bool:
    if isinstance(block, HMatrix):
        return True
    count = np.count_nonzero(block) if isinstance(block, np.ndarray) else block.nnz
    return bool(count > _FULL * block.shape[0] * block.shape[1])


def links_of(blocks: Sequence[Block], size: int) -> Links:
    return Links.of(size, (triplets(block)[:2] for block in blocks))


def common_order(blocks: Sequence[Block]) -> Indices | None:
    """For square blocks of one size. None stands for the given order."""
    size: int = blocks[0].shape[0]
    if size <= LARGEST_UNORDERED:
        return None
    forms = [block if (form := explicit(block)) is None else form for block in blocks]
    for block in forms:
        if isinstance(block, HMatrix) and unwrap(block).order is not None:
            return unwrap(block).order
    fullness = list(map(is_full, forms))
    full = [block for block, is_so in zip(forms, fullness, strict=True) if is_so]
    if len(full) == len(forms):
        return None
    links = links_of([b for b, is_so in zip(forms, fullness, strict=True) if not is_so], size)
    if (order := low_rank_order(links)) is None or not full:
        return order
    # Full blocks may owe a low rank to the given order.
    if (limit := int(typical_rank(links, None))) < _WORTH_MOVING_FULL_BLOCKS:
        return None
    try:
        ranks = [probable_rank(reordered(block, order, order), limit) for block in full]
    except HighRankError:
        return None
    return order if max(ranks) < limit else None


def reordered(block: Block, rows: Indices | None, cols: Indices | None) -> Block:
    """block[rows][:, cols]. An HMatrix that comes back holds no order of its own."""
    if not isinstance(block, HMatrix):
        return permuted(block, rows, cols)
    held = unwrap(block)
    if same_order(rows, held.order) and same_order(cols, held.order):
        return from_tree(held.tree, held.eps)
    if (form := explicit(block)) is not None:
        return permuted(form, rows, cols)
    if same_order(rows, cols):
        return from_tree(held.in_order(rows), held.eps)
    return permuted(held.to_dense(), rows, cols)
