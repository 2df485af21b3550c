"""How wrong a computed G can be.

Write Res = down + local G + up G^2 and U = local + up G for the computed G, and X for the exact
solution. Then -U (X - G) - up (X - G) X = Res, so where X has row sums of at most c,

    |X - G| 1 <= inverse(-U - c up) |Res| 1.

That matrix holds mean passage times, and is singular for a null recurrent chain. The bound ignores
that errors of both signs cancel on the way, so where it is loose the run is repeated more finely.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._gate import FINEST_EPS, ROUNDOFF
from .._types import Floats
from ..engines.core import CoreEngine
from ..errors import OutOfRangeError, SingularMatrixError
from ..hmatrix.blocks import Block, times, to_tree
from ..hmatrix.native import Tree
from ..hmatrix.norms import EXACT_AREA, largest_row_sum, probes
from .chain import JumpChain
from .phases import Phases
from .run import Run, find_g, useful_steps
from .shift import EARLY, LATE, NONE, choose_shift


class Evidence(NamedTuple):
    """What one look at the residual tells."""

    residual_rows: Floats
    bound: float
    # No honest estimate is below this.
    least: float


def u_matrix(chain: JumpChain, g: Tree, eps: float, workers: int) -> Tree:
    """local + up G for the jump chain."""
    local, up = (to_tree(block, g.leaf_size, eps, workers) for block in (chain.local, chain.up))
    return Tree.combine([(1.0, local, None), (1.0, up, g)], eps, workers)


def examine(chain: JumpChain, g: Tree, workers: int) -> Evidence:
    u = u_matrix(chain, g, FINEST_EPS, workers)
    down = to_tree(chain.down, g.leaf_size, FINEST_EPS, workers)
    residual = Tree.combine([(1.0, down, None), (1.0, u, g)], FINEST_EPS, workers)
    rows = residual.abs_row_sums(EXACT_AREA, workers)
    del down, residual

    ones = np.ones(chain.size)
    sums = g.apply(ones, workers)
    # Forming the residual rounds, and that much of it may have gone unseen.
    sources = np.stack([rows + 16 * ROUNDOFF, ones], axis=1)
    # The exact row sums exceed the computed ones by no more than the error, which is checked below.
    most = min(1.0, (1 + 9 * float(sums.max())) / 10)
    up = to_tree(chain.up, g.leaf_size, FINEST_EPS, workers)
    try:
        passage = Tree.combine([(-1.0, u, None), (-most, up, None)], FINEST_EPS, workers)
        del u, up
        errors, waits = passage.factor(FINEST_EPS, workers).apply(sources, workers).T
        bound = 1.1 * float(np.abs(errors).max())
        # Positive waits prove an M-matrix, unless they are so long that errors decide their sign.
        proven = waits.min() > 0 and bound < 0.01 and (most == 1 or sums.max() + bound <= most)
    except (SingularMatrixError, OutOfRangeError):
        proven = False
    return Evidence(rows, bound if proven else math.inf, float(rows.max()) / 4)


def residual_norm(
    blocks: tuple[Block, ...],
    g: Tree,
    scales: Floats,
    hints: Floats,
    *,
    discrete: bool,
    workers: int,
) -> float:
    """The inf-norm of the residual's rows times `scales`, from products with vectors alone."""
    down, local, up = blocks

    def transposed(x: Floats) -> Floats:
        x = scales[:, np.newaxis] * x
        inner = g.apply(times(up, x, workers, transpose=True), workers, transpose=True)
        inner += times(local, x, workers, transpose=True) - (x if discrete else 0)
        return times(down, x, workers, transpose=True) + g.apply(inner, workers, transpose=True)

    return largest_row_sum(transposed, hints)


class _Comparison(NamedTuple):
    estimate: float
    distance: float
    # What the twin left undone, and what both runs may have truncated away.
    undone: float
    lost: float


def second_opinion(
    chain: JumpChain, phases: Phases, g: Tree, run: Run, coarseness: float, workers: int
) -> float:
    """Estimate the error from runs at the finest threshold, with other rounding errors.

    `coarseness` is the size of the errors that the first run committed, before amplification.
    """
    twin_chain = chain.rescaled(1 + 0.25 * probes(chain.size, 1)[:, 0])
    engine = CoreEngine("hodlr", FINEST_EPS, g.leaf_size, workers)
    is_dense = g.leaf_size == g.size
    lost_per_level = 0.0 if is_dense else FINEST_EPS * phases.fragility
    recurrent = choose_shift(phases, forced=False) == LATE
    steps, most_steps = len(run.history), useful_steps(FINEST_EPS)

    def compare(limit: int, shift: str, *, exactly: bool = False) -> _Comparison:
        own_phases = Phases(twin_chain) if shift == EARLY else phases
        try:
            twin, end = find_g(twin_chain, own_phases, engine, limit, shift=shift, exactly=exactly)
            difference = Tree.combine([(1.0, g, None), (-1.0, twin, None)], FINEST_EPS, workers)
        except (SingularMatrixError, OutOfRangeError):
            return _Comparison(math.inf, math.inf, math.inf, math.inf)
        distance = float(difference.abs_row_sums(EXACT_AREA, workers).max()) + 4 * ROUNDOFF
        undone, lost = 1.1 * end.remaining, lost_per_level * 2.0 ** min(len(end.history), 100)
        # A much finer twin stands for the truth, but two runs of like accuracy can agree by chance.
        # The early shift loses digits to rounding, whatever the threshold.
        likeness = 1.0 if is_dense or shift == EARLY else ROUNDOFF / max(coarseness, ROUNDOFF)
        return _Comparison((4 + 300 * likeness) * distance + undone + lost, distance, undone, lost)

    free_shift = LATE if recurrent else NONE
    # A twin with the same shift would share the shift's own errors.
    if run.shift != NONE:
        best = compare(most_steps, free_shift)
        if run.shift == EARLY and max(best.undone, best.lost) > 100 * max(
            best.distance, coarseness
        ):
            best = min(best, compare(steps, EARLY, exactly=True))
        return best.estimate
    best = last = compare(steps, NONE, exactly=True)
    if recurrent and best.undone > best.lost:
        return best.estimate  # what is undone is then known exactly
    for limit in (steps + 6, most_steps):
        doubt = max(last.undone, last.lost)
        if doubt > 100 * max(last.distance, coarseness) and (recurrent or last.undone > last.lost):
            last = compare(limit, free_shift)
            best = min(best, last)
    return best.estimate
