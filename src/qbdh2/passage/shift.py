"""The shift: a rank-one change that takes the root at 1 out of the way.

Made early, it changes the blocks, and hat still tends to local + up G. A recurrent chain can also
take it late, which keeps the iterates local and nonnegative: the error after h steps is that of
leaving up @ G^(2^h) out of hat, and G^(2^h) becomes a matrix of equal rows just as fast as the
shifted reduction converges.
"""

from __future__ import annotations

import numpy as np

from .._types import Floats
from ..blocks.operations import times
from ..engines.base import Engine, Matrix
from ..engines.select import load_block
from ..errors import QbdError
from ..hmatrix.norms import probes
from ..markov.jumps import JumpChain
from ..markov.phases import SUBSTOCHASTIC, TRANSIENT, Phases
from ..native.tree import Tree
from ..reduction.step import Reduction

NONE, EARLY, LATE = "none", "early", "late"


def choose_shift(phases: Phases, *, forced: bool) -> str:
    try:
        recurrence = phases.recurrence
    except QbdError:
        return NONE
    # Only a stochastic chain has the root at 1, and reducible phases have it several times.
    if recurrence == SUBSTOCHASTIC or phases.count > 1:
        return NONE
    if forced:
        return EARLY
    if recurrence != TRANSIENT:
        return LATE
    # The gap at 1 is about the relative drift, and the next one at least about 1 / diameter.
    return EARLY if phases.relative_drift < min(0.2 / phases.diameter, 0.02) else NONE


def plus_outer(engine: Engine, matrix: Matrix, left: Floats, right: Floats) -> Matrix:
    outer = Tree.from_lowrank(left[:, None], right[:, None], engine.leaf_size, engine.workers)
    return engine.combine([(1.0, matrix, None), (1.0, engine.load(outer), None)])


def shifted_reduction(chain: JumpChain, phases: Phases, engine: Engine) -> Reduction:
    down, local, up = (load_block(engine, block) for block in chain.blocks)
    if phases.relative_drift <= 0:
        uniform = np.full(chain.size, 1 / chain.size)
        down = plus_outer(engine, down, -chain.down_sums, uniform)
        local = plus_outer(engine, local, chain.up_sums, uniform)
    else:
        rises, falls = (
            times(block, phases.visits, engine.workers, transpose=True)
            for block in (chain.up, chain.down)
        )
        up = plus_outer(engine, up, -np.ones(chain.size), rises)
        local = plus_outer(engine, local, np.ones(chain.size), falls)
    return Reduction(engine, down, local, up)


class Landing:
    """Watches S down, the last leg of every long fall, for its rows to become proportional."""

    def __init__(self, reduction: Reduction, size: int) -> None:
        self._reduction = reduction
        self._probes = np.column_stack([np.ones(size), probes(size, 3)])

    def spread(self) -> float:
        images = self._reduction.engine.apply(self._reduction.below, self._probes)
        sums = images[:, :1]
        best = int(sums.argmax())
        # Rows that are all tiny prove nothing by agreeing.
        if not sums[best, 0] > 0.25:
            return 1.0
        return float(np.abs(images - sums * (images[best] / sums[best])).max())

    def distribution(self) -> Floats:
        engine = self._reduction.engine
        below = engine.store(self._reduction.below)
        columns = below.apply(np.ones(below.size), engine.workers, transpose=True)
        return np.asarray(columns / columns.sum())
