"""The paper's sequences, step by step, in the chain's own units."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..engines.base import Engine, Matrix
from ..errors import ConvergenceError
from ..hmatrix.matrix import HMatrix, from_tree
from ..markov.jumps import JumpChain
from .sequences import BreakdownError, MarkovReduction


class State(NamedTuple):
    """The paper's four sequences after `step` steps. local_hat starts from local - I, or local."""

    step: int
    down: HMatrix
    local: HMatrix
    up: HMatrix
    local_hat: HMatrix


def iterate(chain: JumpChain, engine: Engine, *, discrete: bool) -> Iterator[State]:
    sequences = MarkovReduction(chain, engine, for_g_alone=False)
    reduction = sequences.reduction

    def in_own_units(matrix: Matrix, *, plus_identity: bool = False) -> HMatrix:
        tree = engine.store(matrix).scaled(chain.rates, workers=engine.workers)
        if plus_identity:
            tree.add_to_diagonal(np.ones(chain.size))
        return from_tree(tree, engine.eps, chain.order)

    while True:
        local = in_own_units(reduction.local, plus_identity=discrete)
        down, up, hat = map(in_own_units, (reduction.down, reduction.up, reduction.hat))
        yield State(reduction.steps, down, local, up, hat)
        try:
            with engine.running():
                sequences.begin_step()
                sequences.end_step()
        except BreakdownError:
            raise ConvergenceError(
                f"after step {reduction.steps}, truncation and rounding errors have taken over"
            ) from None
