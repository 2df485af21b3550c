"""The step of cyclic reduction for down + local X + up X^2 = 0: equation (1) of the paper.

Here `local` is the paper's A0 - I. With S the inverse of -local, one step is

    hat   += up S down
    local += up S down + down S up
    down   = down S down
    up     = up S up

and inverse(-hat) @ (the first down) tends to the solution of least spectral radius.
"""

from __future__ import annotations

import math

from .._lazy import lazy
from .._types import Floats
from ..engines.base import Engine, Factors, Matrix


class Reduction:
    """The four sequences. Each matrix is made when first needed, and let go as soon as it can be.

    A run's last step needs only `next_hat`, at a third of the cost.
    """

    def __init__(self, engine: Engine, down: Matrix, local: Matrix, up: Matrix) -> None:
        self.engine = engine
        self.down, self.local, self.up, self.hat = down, local, up, local
        self.steps = 0
        # The largest rank that the current step has met.
        self.rank = 0
        # The norms of S down and S up in the last balanced step.
        self.ratios = (math.inf, math.inf)
        # Where set, S down and S up are accurate only relative to the first, and the next down and
        # up to the second. That saves rank in the one that is dying out.
        self.ratio_scale = self.block_scale = 0.0
        # Those of `local`, which a Markov chain knows without adding it up.
        self.row_sums: Floats | None = None

    @lazy
    def factors(self) -> Factors:
        """Those of `local`."""
        return self.engine.factor(self.local, self.row_sums)

    def sojourn(self, x: Floats) -> Floats:
        """S @ x."""
        return -self.engine.solve(self.factors, x)

    @lazy
    def below(self) -> Matrix:
        """S down."""
        below = self.engine.divide(self.factors, self.down, -1.0, self.ratio_scale)
        self.rank = self.engine.rank(below)
        return below

    @lazy
    def next_hat(self) -> Matrix:
        below = self.below
        self._forget("factors")
        hat = self.engine.combine([(1.0, self.hat, None), (1.0, self.up, below)])
        self.rank = max(self.rank, self.engine.rank(hat))
        return hat

    def drop_unfinished_step(self) -> None:
        """Let go of what only the rest of this step would have needed."""
        self._forget("below", "factors")

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)

    def step(self, *, balance: bool = False, frees_local: bool = False) -> None:
        """`balance` trades a power of two between `down` and `up`, so that neither overflows.

        `frees_local` spares the memory of one matrix, for a caller that holds no earlier `local`.
        """
        engine, below = self.engine, self.below
        above = engine.divide(self.factors, self.up, -1.0, self.ratio_scale)
        self._forget("factors")
        trade = 1.0
        if balance:
            self.ratios = (engine.norm(below), engine.norm(above))
            trade = balancing_factor(*self.ratios) ** 2

        hat = self.next_hat
        self.rank = max(self.rank, engine.rank(above))
        local = engine.given_up(self.local) if frees_local and self.steps else self.local
        # up S down is the change in hat, which spares a product.
        terms = [(1.0, local, None), (1.0, hat, None), (-1.0, self.hat, None)]
        self.local = engine.combine([*terms, (1.0, self.down, above)])
        self.hat = hat
        del local, terms
        self.up = engine.combine([(1 / trade, self.up, engine.given_up(above))], self.block_scale)
        self.down = engine.combine([(trade, self.down, below)], self.block_scale)
        self.rank = max(self.rank, *map(engine.rank, (self.down, self.local, self.up)))
        self._forget("below", "next_hat")
        self.steps += 1


def balancing_factor(down_norm: float, up_norm: float) -> float:
    """A power of two c for which c * down_norm is near up_norm / c."""
    if not (down_norm and up_norm):
        return 1.0
    exponent = (math.frexp(up_norm)[1] - math.frexp(down_norm)[1]) // 2
    return math.ldexp(1.0, max(-500, min(exponent, 500)))


def solution_bound(below: float, above: float) -> float:
    """Bound the norm of the minimal Z = B + A Z^2, from those of B and A; inf if there is none."""
    discriminant = 1 - 4 * below * above
    return 2 * below / (1 + math.sqrt(discriminant)) if discriminant >= 0 else math.inf
