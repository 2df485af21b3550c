"""Singular values of the largest off-diagonal blocks, from their low-rank factors."""

from __future__ import annotations

import sys
from itertools import islice

import numpy as np

from .. import _gate
from .._gate import FINEST_EPS, instance, thread_count
from .._types import Floats
from ..hmatrix.matrix import unwrap
from ..models.qbd import QBD
from ..native import blas
from ..native.packed import Leaf, LowRank
from ..native.tree import Tree
from ..reduction.history import progress_bar


def _values(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.svd(matrix, compute_uv=False), np.float64)


def _core(block: LowRank) -> Floats:
    """A small matrix with the singular values of u @ v.T."""
    left, right = (np.asarray(np.linalg.qr(factor, mode="r")) for factor in (block.u, block.v))
    return np.asarray(left @ right.T)


def corner_values(tree: Tree) -> list[Floats]:
    """Those of the north-eastern block and the south-western one, for the cut at size // 2."""
    blocks, half = list(islice(tree.pack().blocks(), 2)), tree.size // 2
    with blas.single_threaded():
        if not isinstance(leaf := blocks[0], Leaf):
            return [_values(_core(block)) for block in blocks if isinstance(block, LowRank)]
        return [_values(leaf.entries[:half, half:]), _values(leaf.entries[half:, :half])]


def singular_values(
    model: QBD, steps: int = 20, *, workers: int | None = None, progress: bool = False
) -> Floats:
    """The singular values of the largest off-diagonal block of `local`, after each step.

    The cyclic reduction has no shift, and truncates at 1e-16 times the scale of the matrix, so
    values near that are rounding noise. They come from the low-rank factors.

    Parameters
    ----------
    model : QBD
        A model with m phases.
    steps : int
        The number of steps.
    workers : int, optional
        The most threads to use; by default one for each core that the process may use.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    ndarray
        Row h has those of `local[m // 2 :, : m // 2]` after h steps, in the model's own units. Row
        0 is the input. Each row is padded with zeros past its rank.
    """
    model = instance(model, "model", QBD, "a QBD")
    steps = _gate.count(steps, "steps", 0, sys.maxsize - 1)
    states = model.iterate(eps=FINEST_EPS, engine="hodlr", workers=workers)
    rows = []
    with progress_bar(_gate.flag(progress, "progress"), "singular values", "step") as tick:
        for state in islice(states, steps + 1):
            rows.append(corner_values(unwrap(state.local).in_order(None, thread_count(workers)))[1])
            tick(steps - state.step)
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row))) for row in rows])
