"""What the residual tells of the error of G.

Write Res = down + local G + up G^2 and U = local + up G for the computed G, and X for the exact
solution. Then -U (X - G) - up (X - G) X = Res, so where X has row sums of at most c,

    |X - G| 1 <= inverse(-U - c up) |Res| 1.

That matrix holds mean passage times, and is singular for a null recurrent chain. The bound ignores
that errors of both signs cancel on the way, so it can be loose.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._gate import ROUNDOFF
from .._types import Floats
from ..blocks.operations import Block, dense
from ..engines.arithmetic import Arithmetic
from ..errors import OutOfRangeError, SingularMatrixError
from ..hmatrix.norms import EXACT_AREA, largest_row_sum
from ..markov.jumps import JumpChain
from ..native.arrays import largest, least, plus_product, visits
from ..native.tree import Tree

# Forming the residual rounds, and this much of it may have gone unseen.
_UNSEEN = 16 * ROUNDOFF
# The bound is of first order: it counts below this size, and gets this margin for the rest.
_FIRST_ORDER, _MARGIN = 0.01, 1.1


class DenseFacts(NamedTuple):
    """What the check of a dense G found on its way, and the stationary numbers can use."""

    chain: JumpChain
    g: Floats
    up: Floats
    # local + up G, and inverse(-U - up).
    moves: Floats
    all_visits: Floats
    # A bound on the error of each row of G.
    errors: Floats


class Evidence(NamedTuple):
    residual_rows: Floats
    bound: float
    # No honest estimate is below this, as an error e leaves a residual of at most 4 e.
    least: float
    dense: DenseFacts | None = None


def u_matrix(chain: JumpChain, g: Tree, ar: Arithmetic) -> Tree:
    """local + up G for the jump chain."""
    return ar.sum(ar.matrix(chain.local), ar.matrix(chain.up) @ g)


def examine(chain: JumpChain, g: Tree, ar: Arithmetic) -> Evidence:
    ar = ar.finest
    u = u_matrix(chain, g, ar)
    rows = ar.sum(ar.matrix(chain.down), u @ g).abs_row_sums(EXACT_AREA, ar.workers)

    ones = np.ones(chain.size)
    largest_sum = float(ar.times(g, ones).max())
    # The exact row sums exceed the computed ones by no more than the error, which is checked below.
    most = min(1.0, largest_sum + (1 - largest_sum) / 10)
    try:
        falling = ar.factor(ar.sum(-u.given_up(), -most * ar.matrix(chain.up)).given_up())
        errors, times = ar.times(falling, np.stack([rows + _UNSEEN, ones], axis=1)).T
        bound = _MARGIN * float(np.abs(errors).max())
        # Positive times prove an M-matrix, unless they are so long that errors decide their sign.
        proven = times.min() > 0 and bound < _FIRST_ORDER
        proven = proven and (most == 1 or largest_sum + bound <= most)
    except (SingularMatrixError, OutOfRangeError):
        proven = False
    return Evidence(rows, bound if proven else math.inf, float(rows.max()) / 4)


def examine_dense(chain: JumpChain, tree: Tree, workers: int) -> Evidence | None:
    """As `examine` with c = 1, in plain arrays. None unless that proves a bound."""
    g, (down, local, up), ones = tree.to_dense(), map(dense, chain.blocks), np.ones(tree.size)
    try:
        moves = plus_product(local, up, g, workers)
        rows = np.abs(plus_product(down, moves, g, workers)) @ ones
        exits = chain.down_sums + chain.defect - up @ (g @ ones)
        all_visits = visits(moves + up, exits, workers)
    except (SingularMatrixError, OutOfRangeError):
        return None
    errors = all_visits @ (_MARGIN * (rows + _UNSEEN))
    if not (least(all_visits) >= 0 and (bound := largest(errors)) < _FIRST_ORDER):
        return None
    facts = DenseFacts(chain, g, up, moves, all_visits, errors)
    return Evidence(rows, bound, largest(rows) / 4, facts)


def residual_norm(
    blocks: tuple[Block, ...],
    g: Tree,
    ar: Arithmetic,
    scales: Floats,
    hints: Floats,
    *,
    discrete: bool,
) -> float:
    """The inf-norm of the residual's rows times `scales`, from products with vectors alone."""
    down, local, up = blocks

    def transposed(x: Floats) -> Floats:
        x = scales[:, np.newaxis] * x
        inner = ar.left_times(ar.left_times(x, up), g)
        inner += ar.left_times(x, local) - (x if discrete else 0)
        return ar.left_times(x, down) + ar.left_times(inner, g)

    return largest_row_sum(transposed, hints)
