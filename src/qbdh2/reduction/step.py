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

from .._types import Floats
from ..engines.base import Engine, Factors, Matrix


class Reduction:
    """The four sequences. Each matrix is let go as soon as its successor exists.

    A step has two halves, `advance_hat` and then `advance_rest`. The last needs only the first.
    """

    def __init__(
        self, engine: Engine, down: Matrix, local: Matrix, up: Matrix, hat: Matrix = None
    ) -> None:
        self.engine = engine
        self.down, self.local, self.up = down, local, up
        self.hat = local if hat is None else hat
        self.steps = 0
        # The largest rank that the current step has met.
        self.rank = 0
        # The norms of S down and S up in the last balanced step.
        self.ratios = (math.inf, math.inf)
        self._factors: Factors = None
        # S down, between the halves of a step.
        self.below: Matrix = None
        self._old_hat: Matrix = None

    @property
    def factors(self) -> Factors:
        """Those of `local`."""
        if self._factors is None:
            self._factors = self.engine.factor(self.local)
        return self._factors

    def sojourn(self, x: Floats) -> Floats:
        """S @ x."""
        return -self.engine.solve(self.factors, x)

    def advance_hat(self) -> None:
        engine = self.engine
        self.below = engine.divide(self.factors, self.down, -1.0)
        hat = engine.combine([(1.0, self.hat, None), (1.0, self.up, self.below)])
        self._old_hat, self.hat = self.hat, hat
        self.steps += 1
        self.rank = max(engine.rank(self.below), engine.rank(hat))

    def advance_rest(self, *, balance: bool = False) -> None:
        """`balance` trades a power of two between `down` and `up`, so that neither overflows."""
        engine = self.engine
        above = engine.divide(self.factors, self.up, -1.0)
        below, self.below, self._factors = self.below, None, None
        trade = 1.0
        if balance:
            self.ratios = (engine.norm(below), engine.norm(above))
            trade = balancing_factor(*self.ratios) ** 2

        # up S down is the change in hat, which spares a product.
        terms = [(1.0, self.local, None), (1.0, self.hat, None), (-1.0, self._old_hat, None)]
        self.local = engine.combine([*terms, (1.0, self.down, above)])
        self._old_hat = None
        del terms
        self.down = engine.combine([(trade, self.down, below)])
        del below
        self.up = engine.combine([(1 / trade, self.up, above)])
        self.rank = max(self.rank, *map(engine.rank, (above, self.down, self.local, self.up)))

    def step(self, *, balance: bool = False) -> None:
        self.advance_hat()
        self.advance_rest(balance=balance)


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
