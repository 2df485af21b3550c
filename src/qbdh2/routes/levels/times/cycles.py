"""How long the cycles of states can be that make a passage time's distribution ripple."""

from __future__ import annotations

import math

import numpy as np

from ....engines.arithmetic import Arithmetic
from ....errors import OutOfRangeError, SingularMatrixError
from ....markov.jumps import JumpChain
from ...law import Rhythm
from ..frame import Frame

# This keeps a phase regular from which the level never changes.
_FAINT_DRAIN = 1e-12


def rhythm_of(frame: Frame, ar: Arithmetic, *, discrete: bool) -> Rhythm:
    """A cycle through the levels needs a boundary to turn at, and phases that keep the direction.

    A server that waits for a threshold, and then empties the queue, is one.
    """
    chains = [run.chain for run in frame.runs]
    fastest = max(float(chain.rates.max()) for chain in chains)
    rhythm = Rhythm.of([b for chain in chains for b in chain.blocks], fastest, discrete=discrete)
    finite = [run for run in frame.runs if run.length < math.inf]
    if frame.size == 1 or (count := sum(run.length for run in finite)) <= 2:
        return rhythm
    carried = np.array([_carried(run.chain, count, ar) for run in finite])
    order = np.argsort(-carried)
    levels = np.minimum(carried[order], np.cumsum([float(finite[r].length) for r in order])).max()
    through_levels = math.floor(levels) * max(rhythm.longest_cycle, 2) * (levels > 2)
    return rhythm._replace(longest_cycle=int(rhythm.longest_cycle + through_levels))


def _carried(chain: JumpChain, count: float, ar: Arithmetic) -> float:
    """By how many levels the phase can change where the chain is, some `count` changes later."""
    drain = (chain.up_sums + chain.down_sums) / (4 * count) + _FAINT_DRAIN
    try:
        factors = ar.factor(ar.sum(*(-ar.matrix(block) for block in chain.blocks)), drain)
        shifts = ar.times(factors, chain.up_sums - chain.down_sums)[chain.defect < 1]
    except (SingularMatrixError, OutOfRangeError):
        return math.inf
    return float(np.ptp(shifts)) if len(shifts) else 0.0
