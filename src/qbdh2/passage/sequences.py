"""Cyclic reduction on a Markov chain, where every iterate has a meaning that can be checked.

After h steps the blocks describe the chain watched on every 2^h-th level. Their rows still sum to
minus the defect, and resetting the diagonal from that, as the GTH algorithm does, stops rounding
and truncation errors from acting as a leak that doubles with each step.
"""

from __future__ import annotations

import numpy as np

from .._gate import UNDERFLOW
from .._types import Floats, Indices
from ..engines.base import Engine, Factors
from ..engines.select import load_block
from ..errors import OutOfRangeError, SingularMatrixError
from ..markov.jumps import JumpChain
from ..reduction.step import Reduction, solution_bound
from .shift import plus_outer

# Exit probabilities that leave [0, 1] by this much show that errors have taken over.
_BREAKDOWN = 1e-2


class BreakdownError(ArithmeticError):
    pass


class MarkovReduction:
    def __init__(self, chain: JumpChain, engine: Engine, *, for_g_alone: bool = True) -> None:
        """For G alone, the smaller of down and up need be no more accurate than the larger."""
        self._share = 0.5 if for_g_alone else 0.0
        self.engine, self._chain = engine, chain
        self.reduction = Reduction(engine, *(load_block(engine, block) for block in chain.blocks))
        self._ones = np.ones((chain.size, 1))
        # Columns: the row sums of down and of up, and the defect.
        self._exits = np.stack([chain.down_sums, chain.up_sums, chain.defect], axis=1)
        # hat @ 1 is minus this and the row sums of up.
        self._hat_exits = chain.down_sums + chain.defect
        self._chances = self._exits
        # The steps begun, which between the halves of a step is one more than those ended.
        self.steps = 0
        self._leaks = bool(chain.defect.any())

    def begin_step(self) -> None:
        """Find the next row sums of down and up, without those matrices."""
        engine, reduction = self.engine, self.reduction
        reduction.row_sums = -self._exits.sum(axis=1)
        try:
            chances = reduction.sojourn(self._exits)
            # The chances of the three exits are nonnegative and sum to 1.
            lost = np.abs(np.abs(chances).sum(axis=1) - 1)
            if lost.max() > _BREAKDOWN:
                raise BreakdownError(self._chain.phase(int(lost.argmax())))
        except (SingularMatrixError, OutOfRangeError, BreakdownError) as error:
            if reduction.steps:
                raise BreakdownError from error
            place = error.args if isinstance(error, BreakdownError) else ()
            start = f"phase {place[0]}" if place else "some phase"
            raise SingularMatrixError(
                f"the local block is singular to working precision: from {start} the level never "
                "changes",
                "give that phase a way up or down, or remove it",
                place=place,
            ) from None
        self._chances = chances
        self.steps += 1
        reduction.ratio_scale = self._share * float(chances[:, :2].max())
        if self._leaks:
            falls, rises = (engine.apply(a, chances[:, 2:]) for a in (reduction.down, reduction.up))
            self._hat_exits = self._hat_exits + rises[:, 0]
            self._exits[:, 2:] += falls + rises
        self._exits[:, :1] = engine.apply(reduction.down, chances[:, :1])
        self._exits[:, 1:2] = engine.apply(reduction.up, chances[:, 1:2])

    def end_step(self) -> None:
        engine, reduction = self.engine, self.reduction
        reduction.block_scale = self._share * float(self._exits[:, :2].max())
        try:
            reduction.step(frees_local=True)
        except (SingularMatrixError, OutOfRangeError) as error:
            raise BreakdownError from error
        self._exits[:, :1] = engine.apply(reduction.down, self._ones)
        self._exits[:, 1:2] = engine.apply(reduction.up, self._ones)
        excess = engine.apply(reduction.local, self._ones)[:, 0] + self._exits.sum(axis=1)
        engine.add_to_diagonal(reduction.local, -excess)

    @property
    def norms(self) -> tuple[float, float]:
        down, up, _ = np.abs(self._exits).max(axis=0).tolist()
        return down, up

    def land(self, landing: Floats) -> None:
        """End between the halves of a step, as all falls from now on end in this distribution."""
        rises = self._exits[:, 1].copy()
        self.reduction.next_hat = plus_outer(self.engine, self.reduction.next_hat, rises, landing)
        self._exits[:, 1] = 0

    def unfinished(self, labels: Indices) -> Floats:
        """Between the halves of a step: a vector x such that inverse(-hat) @ x bounds the error.

        That error is inverse(-hat) @ up @ G^(2^h + 1), so up need vanish only where G^(2^h)
        does not.
        """
        rises = self._exits[:, 1:2]
        bounds = _return_bounds(self._chances, labels) if self.steps else [1.0]
        if len(bounds) == 1:
            return np.abs(rises) * float(bounds[0]) ** 2
        weighted = self.engine.apply(self.reduction.up, np.asarray(bounds)[labels, np.newaxis] ** 2)
        return np.abs(self.engine.apply(self.reduction.up, self.reduction.sojourn(weighted)))

    def entries_are_settled(self, unfinished: Floats, *, landing: bool, tolerance: float) -> bool:
        """Between the halves of a dense step: whether the rest is negligible in every entry of hat.

        Each row of G^(2^h) mixes the rows of S down, the last leg of a long fall.
        """
        engine, reduction = self.engine, self.reduction
        legs, hat = (engine.store(a).to_dense() for a in (reduction.below, reduction.next_hat))
        sums = legs.sum(axis=1, keepdims=True)
        legs = legs[sums[:, 0] > 0] / sums[sums[:, 0] > 0]
        most = legs.max(axis=0, initial=0)
        least = np.minimum(legs.min(axis=0, initial=1), most) * landing
        np.fill_diagonal(hat, np.inf)
        with np.errstate(under="ignore"):
            doubt = unfinished * (most - least)
            return bool((doubt <= tolerance * (hat + unfinished * least) + UNDERFLOW).all())

    def total_chances(self, factors: Factors) -> Floats:
        """The chances of falling, rising and leaking, added up by the factors of hat.

        They should come to 1. Where the level rarely changes, hat is nearly singular, and most of
        the rounding error of G is a factor on each row that this reveals.
        """
        return -self.engine.solve(factors, self._hat_exits[:, None] + self._exits[:, 1:2])[:, 0]

    def ending(self, unfinished: Floats) -> tuple[Factors, float]:
        """The factors of hat with its row sums restored, and the error of stopping here."""
        engine, reduction = self.engine, self.reduction
        hat = reduction.next_hat if self.steps > reduction.steps else reduction.hat
        reduction.drop_unfinished_step()
        row_sums = -self._hat_exits - self._exits[:, 1]
        if self.steps:
            engine.add_to_diagonal(hat, row_sums - engine.apply(hat, self._ones)[:, 0])
        try:
            factors = engine.factor(hat, row_sums)
            return factors, float(np.abs(engine.solve(factors, unfinished)).max())
        except (SingularMatrixError, OutOfRangeError):
            raise SingularMatrixError(
                "local + up G is singular to working precision: from some phase the chain stays "
                "within a few levels for ever; give that phase a way out, or remove it"
            ) from None


def _return_bounds(chances: Floats, labels: Indices) -> list[float] | Floats:
    """Bound the probability of ever falling 2^h levels, for each closed class of phases."""
    if not labels.any():
        below, above, _ = np.abs(chances).max(axis=0).tolist()
        return [min(solution_bound(below, above), 1.0)]
    # The last row stands for the phases outside the closed classes, which may reach any other.
    worst = np.zeros((labels.max() + 2, 2))
    np.maximum.at(worst, labels, chances[:, :2])
    worst[-1] = worst.max(axis=0)
    return np.asarray(np.minimum(np.vectorize(solution_bound)(*worst.T), 1.0))
