"""The choice of an engine, and of its leaf size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _gate
from .._machine import LIVE_MATRICES, memory_bytes, require_memory
from ..blocks.operations import Block, to_tree
from ..blocks.rank import probable_rank
from ..errors import EngineUnavailableError, Remedy
from ..hmatrix.convert import DEFAULT_LEAF_SIZE, no_structure
from . import h2lib
from .base import Engine, Matrix
from .core import CoreEngine

ENGINES = ("auto", "hodlr", "dense", "h2lib")

# A dense solve takes about a minute at the first size, and a fraction of a second at the second.
DENSE_REACH, CHEAPLY_DENSE = 2500, 256
# Past both of these a solve would take hours, so it has to be asked for.
_LARGEST_UNSTRUCTURED, _HIGHEST_RANK = 5000, 512
# Times size^3, the operations of a typical dense solve; and how many a core does in a second.
_DENSE_OPERATIONS, _RATE = 150, 4e10


class Crossover(NamedTuple):
    """Dense arithmetic is the faster up to the size `base` + `per_rank` * the rank of the input."""

    base: int
    per_rank: int


# Measured on banded, low-rank and grid-like blocks. The second is for a run whose dense steps are
# each one call to the core.
USUAL, WHOLE_STEPS = Crossover(64, 11), Crossover(140, 16)
# Leaves are best at this many times the rank of the input, which the iterates exceed severalfold.
_LEAF_PER_RANK = 12


def available_engines() -> tuple[str, ...]:
    """The values of `engine=` that can run in this installation.

    Returns
    -------
    tuple of str
        "hodlr", which is hierarchical arithmetic in our C core, and "dense"; and "h2lib" if
        [that engine](h2lib.md) was built. `engine="auto"` chooses between the first two.
    """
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
    blocks: Sequence[Block],
    *,
    eps: Any,
    engine: Any,
    leaf_size: Any,
    workers: Any,
    crossover: Crossover = USUAL,
) -> Engine:
    """Check the options, and make the engine for these blocks."""
    size: int = blocks[0].shape[0]
    eps, name, leaf, threads = check_options(
        eps=eps, engine=engine, leaf_size=leaf_size, workers=workers
    )
    if name == "h2lib":
        leaf = leaf or h2lib.DEFAULT_LEAF_SIZE
    elif name == "dense" or (name == "auto" and not leaf and size <= crossover.base):
        leaf = size
    elif not leaf:
        leaf = best_leaf_size(blocks, eps, may_be_dense=name == "auto", crossover=crossover)
    leaf = min(leaf, size)
    if name == "auto":
        name = "dense" if leaf == size else "hodlr"
    purpose = f"a {name} solve of size {size:,}"
    remedy = Remedy.SMALL_LEAVES if leaf > DEFAULT_LEAF_SIZE else "reduce it"
    require_memory(LIVE_MATRICES * size * leaf, purpose, remedy)
    if name == "h2lib":
        return h2lib.H2LibEngine(size, eps, leaf)
    return CoreEngine(name, eps, leaf, threads)


def is_dense(engine: Engine, size: int) -> bool:
    """Whether nothing is truncated, and a Markov chain is eliminated without subtraction."""
    return isinstance(engine, CoreEngine) and engine.leaf_size >= size


def fits_densely(size: int, matrices: int = LIVE_MATRICES) -> bool:
    """Whether dense arithmetic is affordable as a remedy that nobody asked for."""
    return size <= DENSE_REACH and 8 * matrices * size**2 <= memory_bytes() / 2


def load_block(engine: Engine, block: Block) -> Matrix:
    return engine.load(to_tree(block, engine.leaf_size, engine.eps, engine.workers))


def best_leaf_size(
    blocks: Sequence[Block],
    eps: float,
    *,
    may_be_dense: bool,
    largest: int = _LARGEST_UNSTRUCTURED,
    crossover: Crossover = USUAL,
) -> int:
    size: int = blocks[0].shape[0]
    if size <= DEFAULT_LEAF_SIZE:
        return size
    dense_from = math.ceil((size - crossover.base) / crossover.per_rank)
    # A rank beyond this changes neither the engine nor the leaves.
    rank, limit = 0, max(dense_from, size // (2 * _LEAF_PER_RANK) + 1)
    for block in blocks:
        if (rank := max(rank, probable_rank(block, limit, eps))) >= limit:
            break
    structured = not all(isinstance(block, np.ndarray) for block in blocks)
    if structured and size > largest and rank > _HIGHEST_RANK:
        raise no_structure(size, rank, _dense_cost(size))
    if may_be_dense and rank >= dense_from:
        return size
    return min(max(DEFAULT_LEAF_SIZE, _LEAF_PER_RANK * rank), size - size // 2)


def _dense_cost(size: int) -> str:
    gigabytes, minutes = 8e-9 * LIVE_MATRICES * size**2, _DENSE_OPERATIONS * size**3 / _RATE / 60
    return (
        f". A dense solve would take {gigabytes:,.1f} GB of the {memory_bytes() / 1e9:,.1f} GB "
        f"there are, and roughly {minutes:,.0f} minutes on one core"
    )
