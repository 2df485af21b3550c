"""Blocks of any sign: scale their rows, and run the reduction on them to its end."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..engines.base import Factors
from ..errors import OutOfRangeError, SingularMatrixError
from ..hmatrix.norms import probes
from .history import Recorder, StepRecord
from .step import Reduction, solution_bound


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
