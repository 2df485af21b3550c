"""R = up inverse(-U), in the chain's own units."""

from __future__ import annotations

import numpy as np

from .._gate import UNDERFLOW
from ..native.tree import Tree
from .evidence import u_matrix
from .result import FirstPassage
from .shift import LATE, choose_shift


def rate_matrix(passage: FirstPassage) -> Tree:
    chain, g, ar = passage.chain, passage.g, passage.arithmetic
    ones, rates = np.ones(chain.size), chain.rates / chain.rates.max()
    u, up = u_matrix(chain, g, ar), ar.matrix(chain.up)
    if g.leaf_size == g.size:
        is_stochastic = passage.run.finished and choose_shift(passage.phases, forced=False) == LATE
        escapes = np.maximum(1 - ar.times(g, ones), 0) * (not is_stochastic)
        exits = chain.down_sums + chain.defect + ar.times(up, escapes)
        inverse = ar.sum(ar.factor(u, -exits) @ Tree.from_diagonal(-ones, g.size))
        return ar.scaled(ar.sum(up @ inverse), rates, 1 / rates)
    # The core divides from the left, so this finds the transpose. Scaling the jump chain's R would
    # magnify what was truncated, so the rates go in first, and each row is brought to size 1.
    factors = ar.factor(ar.scaled(u, None, rates, transpose=True))
    del u
    sizes = np.abs(ar.times(up, ar.left_times(ones, factors)))
    sizes = np.where(sizes > UNDERFLOW, sizes, 1)
    evened = ar.sum(-(factors @ ar.scaled(up, None, 1 / sizes, transpose=True)))
    return ar.scaled(evened, rates * sizes, transpose=True)
