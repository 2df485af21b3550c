"""A dense run on a stable chain, with each step one call to the core.

It is the run of run.py with a late shift, without the overhead that would outweigh small blocks.
"""

from __future__ import annotations

from itertools import islice

import numpy as np

from .._gate import ROUNDOFF
from ..blocks.operations import dense
from ..engines.base import Engine
from ..errors import OutOfRangeError, SingularMatrixError
from ..markov.jumps import JumpChain
from ..native.arrays import dense_steps, plus_product, visits
from ..native.tree import Tree
from ..reduction.history import Recorder
from .run import Run
from .shift import LATE, NONE


def find_dense_g(chain: JumpChain, engine: Engine, limit: int) -> tuple[Tree, Run] | None:
    """None unless every entry settles within `limit` steps. The general run then tells why."""
    down, local, up = map(dense, chain.blocks)
    blocks, workers = np.array([down, local, up, local]), engine.workers
    recorder = Recorder(progress=False)
    try:
        for norms in islice(dense_steps(blocks, 10 * max(engine.eps, ROUNDOFF), workers), limit):
            recorder.record(*norms, 0)
        if len(recorder.history) == limit:
            return None
        stay = visits(blocks[3], chain.down_sums, workers)
        del blocks
        g = plus_product(np.zeros(stay.shape), stay, down, workers)
    except (SingularMatrixError, OutOfRangeError):
        return None
    g /= g.sum(axis=1, keepdims=True)
    shift = LATE if norms[1] > engine.eps else NONE
    run = Run(engine.name, shift, tuple(recorder.history), 0.0, finished=True, broke_down=False)
    return Tree.from_dense(g, chain.size, engine.eps, workers), run
