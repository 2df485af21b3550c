"""The rank of a block's largest off-diagonal parts, at a small part of the cost of converting."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgeqp3
from scipy.sparse import csr_array

from .._gate import DEFAULT_EPS
from .._types import Floats
from ..hmatrix.matrix import HMatrix
from ..hmatrix.norms import probes
from ..native import blas
from .operations import Block, dense

# A sketch starts with this many columns, and grows by this factor while all of them count.
_FIRST_WIDTH, _GROWTH = 12, 4
# A sparse part this full may have a far lower rank than its pattern, as an outer product does.
_FILLED = 0.5


def probable_rank(block: Block, limit: int, eps: float = DEFAULT_EPS) -> int:
    """Any rank of `limit` or more may be given as `limit`."""
    if isinstance(block, HMatrix):
        if block.leaf_size < block.shape[0]:
            return block.rank
        block = dense(block)
    size: int = block.shape[0]
    if not isinstance(block, np.ndarray):
        rows = np.repeat(np.arange(size), np.diff(block.indptr))
        bandwidth = int(np.abs(block.indices - rows).max(initial=0))
        if bandwidth <= 4 or (block.nnz >= size * bandwidth / 2 and 2 * bandwidth < size):
            return min(bandwidth, size // 2)
    rank = 0
    for start, stop in ((0, size), (0, size // 2), (size // 2, size)):
        first, second = slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)
        for part in ((first, second), (second, first)):
            if (rank := max(rank, _rank(block[part], limit, eps))) >= limit:
                return rank
    return rank


def _rank(part: Floats | csr_array, limit: int, eps: float) -> int:
    if not isinstance(part, np.ndarray):
        from scipy.sparse.csgraph import structural_rank

        area = np.count_nonzero(np.diff(part.indptr)) * len(np.unique(part.indices))
        if part.nnz <= max(_FILLED * area, _FIRST_WIDTH):
            # Older SciPy takes only 32-bit indices here.
            pattern = (part.data, part.indices.astype(np.int32), part.indptr.astype(np.int32))
            return int(structural_rank(csr_array(pattern, shape=part.shape)))
    width, limit = _FIRST_WIDTH, min(limit, *part.shape)
    with blas.single_threaded():
        while limit:
            width = min(width, limit)
            sizes = np.abs(dgeqp3(part @ probes(part.shape[1], width))[0].diagonal())
            rank = int(np.count_nonzero(sizes > max(eps, DEFAULT_EPS) * sizes[0]))
            if rank < width or width == limit:
                return rank
            width *= _GROWTH
    return 0
