"""The choice of an engine, and of its leaf size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from .. import _gate
from .._machine import memory_bytes, require_memory
from .._types import Floats
from ..errors import EngineUnavailableError, Remedy
from ..hmatrix import blas
from ..hmatrix.blocks import Block, to_tree
from ..hmatrix.convert import DEFAULT_LEAF_SIZE, no_structure
from ..hmatrix.matrix import HMatrix
from ..hmatrix.norms import probes
from . import h2lib
from .base import Engine, Matrix
from .core import CoreEngine

ENGINES = ("auto", "hodlr", "dense", "h2lib")

# A step holds this many matrices at once, with the input and the final checks.
_LIVE_MATRICES = 12
_ALWAYS_DENSE = 64
# A dense solve takes about a minute at the first size, and a fraction of a second at the second.
DENSE_REACH, CHEAPLY_DENSE = 2500, 256
# Past both of these a solve would take hours, so it has to be asked for.
_LARGEST_UNSTRUCTURED, _HIGHEST_RANK = 5000, 512


def available_engines() -> tuple[str, ...]:
    """The engines that can run in this installation. "auto" chooses between the first two."""
    return ("hodlr", "dense") if h2lib.unavailable_reason() else ("hodlr", "dense", "h2lib")


def check_options(
    *, eps: Any, engine: Any, leaf_size: Any, workers: Any
) -> tuple[float, str, int | None, int]:
    """Those that all solvers share."""
    eps, name = _gate.threshold(eps), _gate.choice(engine, "engine", ENGINES)
    leaf, threads = _gate.optional_count(leaf_size, "leaf_size"), _gate.thread_count(workers)
    if name == "h2lib" and (reason := h2lib.unavailable_reason()):
        raise EngineUnavailableError(reason)
    return eps, name, leaf, threads


def select_engine(
    blocks: Sequence[Block], *, eps: Any, engine: Any, leaf_size: Any, workers: Any
) -> Engine:
    """Check the options, and make the engine for these blocks."""
    size: int = blocks[0].shape[0]
    eps, name, leaf, threads = check_options(
        eps=eps, engine=engine, leaf_size=leaf_size, workers=workers
    )
    if name == "h2lib":
        leaf = leaf or h2lib.DEFAULT_LEAF_SIZE
    elif name == "dense" or (name == "auto" and not leaf and size <= _ALWAYS_DENSE):
        leaf = size
    elif not leaf:
        leaf = best_leaf_size(blocks, eps, may_be_dense=name == "auto")
    leaf = min(leaf, size)
    if name == "auto":
        name = "dense" if leaf == size else "hodlr"
    purpose = f"a {name} solve of size {size:,}"
    remedy = Remedy.SMALL_LEAVES if leaf > DEFAULT_LEAF_SIZE else "reduce it"
    require_memory(_LIVE_MATRICES * size * leaf, purpose, remedy)
    if name == "h2lib":
        return h2lib.H2LibEngine(size, eps, leaf)
    return CoreEngine(name, eps, leaf, threads)


def is_dense(engine: Engine, size: int) -> bool:
    """Whether nothing is truncated, and a Markov chain is eliminated without subtraction."""
    return isinstance(engine, CoreEngine) and engine.leaf_size >= size


def fits_densely(size: int, matrices: int = _LIVE_MATRICES) -> bool:
    """Whether dense arithmetic is affordable as a remedy that nobody asked for."""
    return size <= DENSE_REACH and 8 * matrices * size**2 <= memory_bytes() / 2


def load_block(engine: Engine, block: Block) -> Matrix:
    return engine.load(to_tree(block, engine.leaf_size, engine.eps, engine.workers))


def best_leaf_size(
    blocks: Sequence[Block], eps: float, *, may_be_dense: bool, largest: int = _LARGEST_UNSTRUCTURED
) -> int:
    size: int = blocks[0].shape[0]
    if size <= DEFAULT_LEAF_SIZE:
        return size
    rank = max(probable_rank(block, eps) for block in blocks)
    structured = not all(isinstance(block, np.ndarray) for block in blocks)
    if structured and size > largest and rank > _HIGHEST_RANK:
        raise no_structure(rank)
    # Measured on banded blocks, whose iterates reach two or three times the input's rank.
    if may_be_dense and size <= _ALWAYS_DENSE + 11 * rank:
        return size
    return min(max(DEFAULT_LEAF_SIZE, 10 * rank), size - size // 2)


def probable_rank(block: Block, eps: float) -> int:
    """The rank of the largest off-diagonal blocks, at a small part of the cost of converting."""
    if isinstance(block, HMatrix):
        if block.leaf_size < block.shape[0]:
            return block.rank
        block = block.toarray()
    size: int = block.shape[0]
    if not isinstance(block, np.ndarray):
        rows = np.repeat(np.arange(size), np.diff(block.indptr))
        bandwidth = int(np.abs(block.indices - rows).max(initial=0))
        if bandwidth <= 4 or block.nnz >= size * bandwidth / 2:
            return min(bandwidth, size // 2)
    ranks = [0]
    for start, stop in ((0, size), (0, size // 2), (size // 2, size)):
        first, second = slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)
        ranks += [_rank(block[first, second], eps), _rank(block[second, first], eps)]
    return max(ranks)


def _rank(part: Floats | csr_array, eps: float) -> int:
    if not isinstance(part, np.ndarray):
        # Older SciPy takes only 32-bit indices here.
        pattern = (part.data, part.indices.astype(np.int32), part.indptr.astype(np.int32))
        return int(structural_rank(csr_array(pattern, shape=part.shape)))
    # Any rank above this width calls for the largest leaves anyway.
    width = max(part.shape) // 8 + 1
    with blas.single_threaded():
        values = np.linalg.svd(part @ probes(part.shape[1], width), compute_uv=False)
    return int(np.count_nonzero(values > max(eps, 1e-14) * values[0]))
