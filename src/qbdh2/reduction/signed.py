"""Blocks of any sign: scale their rows, and run the reduction on them to its end."""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np

from .._gate import FINEST_EPS
from .._types import Floats
from ..engines.base import Factors
from ..errors import OutOfRangeError, SingularMatrixError
from ..hmatrix.blocks import Block, row_sums, scale_rows
from ..hmatrix.matrix import HMatrix
from ..hmatrix.native import Tree
from ..hmatrix.norms import EXACT_AREA, probes
from .history import Recorder, StepRecord
from .step import Reduction, solution_bound


def row_sizes(block: Block, workers: int | None = None) -> Floats:
    """The row sums of |block|; for an HMatrix, a close upper bound."""
    with np.errstate(over="ignore"):
        if isinstance(block, HMatrix):
            sizes = block._tree.abs_row_sums(EXACT_AREA, workers)
        else:
            sizes = row_sums(cast(Block, abs(block)))
    if not np.isfinite(sizes).all():
        raise OutOfRangeError("the row sums of a block overflow double precision; rescale it")
    return sizes


def shift_rows(block: Block, exponents: Floats) -> Block:
    """Multiply row i by 2 ** exponents[i], for whole exponents that bring the rows to like size."""
    extreme = np.abs(exponents).max() > 500
    # The power may lie outside the range of doubles even though the result does not.
    while exponents.any():
        part = np.clip(exponents, -1000, 1000)
        with np.errstate(under="ignore", over="ignore"):
            block = scale_rows(block, np.ldexp(1.0, part.astype(np.intc)))
        exponents = exponents - part
    if extreme and isinstance(block, HMatrix):
        # Its low-rank factors are now huge and tiny, and the tiny one would underflow in products.
        return HMatrix._wrap(Tree.combine([(1.0, block._tree, None)], FINEST_EPS), block.eps)
    return block


class Outcome(NamedTuple):
    """The end of a run. The solution is inverse(-hat) @ down, and `factors` are those of hat."""

    factors: Factors
    history: tuple[StepRecord, ...]
    # How much further steps would still change the solution, relative to its norm.
    remaining: float
    finished: bool
    broke_down: bool


def run_signed(
    reduction: Reduction, size: int, limit: int, *, exactly: bool, progress: bool
) -> Outcome:
    """Take `limit` steps if `exactly`, and otherwise stop as soon as the rest is below eps.

    Raises SingularMatrixError if not even the current hat has an inverse.
    """
    engine = reduction.engine
    remaining, broke_down = math.inf, False
    factors = None
    with Recorder(progress, limit if exactly else None) as recorder:
        while reduction.steps < limit and (exactly or remaining > engine.eps):
            factors, remaining, hat = None, math.inf, reduction.hat
            try:
                reduction.step(balance=True)
                norms = engine.norm(reduction.down), engine.norm(reduction.up)
            except (SingularMatrixError, OutOfRangeError):
                reduction.hat, broke_down = hat, True
                break
            del hat
            recorder.record(*norms, reduction.rank)
            # The next equation's solution is the square of this one's, and the error of the
            # iterate is inverse(hat) @ up @ that. Trading between down and up leaves this alone.
            below, above = reduction.ratios
            bound = solution_bound(below, above)
            coupling = (bound * above) ** 2 if math.isfinite(bound) else math.inf
            if coupling <= 100 * engine.eps or reduction.steps == limit:
                factors = engine.factor(reduction.hat)
                remaining = coupling * _amplification(reduction, factors, size) if coupling else 0.0
    if factors is None:
        factors = engine.factor(reduction.hat)
    history = tuple(recorder.history)
    return Outcome(factors, history, remaining, remaining <= engine.eps, broke_down)


def _amplification(reduction: Reduction, factors: Factors, size: int) -> float:
    """An estimate, not below 1, of the norm of inverse(hat) @ local."""
    engine = reduction.engine
    x = np.sign(probes(size, 3))
    x[:, 0] = 1
    return max(1.0, float(np.abs(engine.solve(factors, engine.apply(reduction.local, x))).max()))
