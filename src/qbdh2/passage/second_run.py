"""The error of G, measured by runs at the finest threshold and with other rounding errors."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._gate import FINEST_EPS, ROUNDOFF
from ..engines.arithmetic import Arithmetic
from ..engines.core import CoreEngine
from ..errors import OutOfRangeError, SingularMatrixError
from ..hmatrix.norms import EXACT_AREA, probes
from ..markov.jumps import JumpChain
from ..markov.phases import Phases
from ..native.tree import Tree
from .run import Run, find_g, useful_steps
from .shift import EARLY, LATE, NONE, choose_shift

# A much finer run stands for the truth, within the first factor. Two runs of like accuracy agree
# by chance to 1 / n of their error about once in n times, so they get the second as well.
_FINER_MARGIN, _CHANCE_MARGIN = 4, 300
# A term this many times the measured distance is worth another run to remove.
_DOMINANT = 100
# The steps that quadratic convergence needs, from the first digit to the last.
_LAST_STEPS = 6


class Comparison(NamedTuple):
    estimate: float
    distance: float
    # What further steps would still have changed in the second run.
    remaining: float
    # What both runs may have truncated away: escapes from deep traps.
    truncated: float

    @property
    def of_distance(self) -> float:
        """The part of the estimate that rests on a measurement."""
        return self.estimate - self.remaining - self.truncated


def measure_error(
    chain: JumpChain, phases: Phases, g: Tree, run: Run, coarseness: float, ar: Arithmetic
) -> Comparison:
    """`coarseness` is the size of the errors that the first run committed, before amplification.

    The second runs have the leaves of `ar`.
    """
    ar = ar.finest
    rescaled = chain.rescaled(1 + 0.25 * probes(chain.size, 1)[:, 0])
    engine = CoreEngine("hodlr", FINEST_EPS, ar.leaf_size, ar.workers)
    was_dense = g.leaf_size == g.size
    loss_per_level = 0.0 if ar.leaf_size == g.size else FINEST_EPS * phases.truncation_risk
    recurrent = choose_shift(phases, forced=False) == LATE
    steps, most_steps = len(run.history), useful_steps(engine, g.size)
    g = g.embed(ar.leaf_size, FINEST_EPS, workers=ar.workers)

    def compare(limit: int, shift: str, *, exactly: bool = False) -> Comparison:
        own_phases = Phases(rescaled) if shift == EARLY else phases
        try:
            other, end = find_g(rescaled, own_phases, engine, limit, shift=shift, exactly=exactly)
            difference = ar.sum(g, -other)
        except (SingularMatrixError, OutOfRangeError):
            return Comparison(math.inf, math.inf, math.inf, math.inf)
        distance = float(difference.abs_row_sums(EXACT_AREA, ar.workers).max()) + 4 * ROUNDOFF
        remaining, truncated = (
            1.1 * end.remaining,
            loss_per_level * 2.0 ** min(len(end.history), 100),
        )
        # The early shift loses digits to rounding, whatever the threshold.
        likeness = 1.0 if was_dense or shift == EARLY else ROUNDOFF / max(coarseness, ROUNDOFF)
        margin = _FINER_MARGIN + _CHANCE_MARGIN * likeness
        return Comparison(margin * distance + remaining + truncated, distance, remaining, truncated)

    def is_inflated(found: Comparison) -> bool:
        return max(found.remaining, found.truncated) > _DOMINANT * max(found.distance, coarseness)

    free_shift = LATE if recurrent else NONE
    # A run with the same shift would share the shift's own errors.
    if run.shift != NONE:
        best = compare(most_steps, free_shift)
        if run.shift == EARLY and is_inflated(best):
            best = min(best, compare(steps, EARLY, exactly=True))
        return best
    best = last = compare(steps, NONE, exactly=True)
    if recurrent and best.remaining > best.truncated:
        return best  # what remains is then known exactly
    for limit in (steps + _LAST_STEPS, most_steps):
        if is_inflated(last) and (recurrent or last.remaining > last.truncated):
            last = compare(limit, free_shift)
            best = min(best, last)
    return best
