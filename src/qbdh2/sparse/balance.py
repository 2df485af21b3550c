"""The stationary visits of a sparse jump chain: by elimination if that is cheap, or multigrid."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._gate import ROUNDOFF
from .._types import Floats
from ..errors import SingularMatrixError
from ..native.fronts import Factors, Plan, plan_within
from ..native.multigrid import SparseChain, correction, relaxed

# As in the core: rarer states count as this rare.
FEWEST_VISITS = 1e-250
# Every state leaks this share of its jumps, which keeps all numbers within the range of doubles.
LEAK = 1e-290
# Elimination comes first up to these operations: for each move, or in all. It is the last resort
# up to the third figure, which takes about two minutes.
_CHEAP_FOR_A_MOVE, _CHEAP, _AFFORDABLE = 4000, 2e8, 3e12
# Where the way back takes more jumps, cycles are slower, and elimination may cost more: by the cube
# root of their ratio, up to the second figure, or the third if the jumps are in doubt.
_USUAL_JUMPS, _FOR_STIFF, _FOR_DOUBT = 5e3, 30, 4
# A region is apart if it is left once in so many returns to the likeliest state.
_APART, _MOST_REGIONS = 1e8, 4
# A guess serves as the scale of the equations once a cycle changes it by less than this factor.
_SETTLED, _MOST_RELAXATIONS = 2.5, 40
# A bound on the errors of a correction says nothing above this.
_USABLE = 0.1
# The error at which a solve that serves only for a forecast may end.
_ROUGH = 0.02
_ROUGH_CYCLES, _CYCLES, _MOST_CORRECTIONS = 20, 80, 6


class Balance(NamedTuple):
    """The largest of the `visits` is 1, and `errors` bounds the relative error of each.

    `jumps` counts those since the chain was last in its likeliest state. An elimination also counts
    them since it was last in the `nearest` likely region, and gives the `operations` of its plan.
    """

    visits: Floats
    jumps: Floats
    errors: Floats
    nearest: Floats | None = None
    operations: float = 0.0

    @property
    def is_eliminated(self) -> bool:
        return self.nearest is not None

    @property
    def error(self) -> float:
        """The mean over the visits."""
        return float(self.errors @ self.visits / self.visits.sum())


class Approach(NamedTuple):
    """The `plan` if elimination is cheap, with its usual cost raised by the `allowance`."""

    plan: Plan | None
    allowance: float


def approach_to(chain: SparseChain, before: Balance | None) -> Approach:
    """It depends on where the moves lead, and not on their chances.

    `before` is the balance of a smaller part of the same chain, and tells which method suits it.
    """
    jumps = np.nan_to_num(before.jumps.max()) if before else 0
    most = _FOR_STIFF if before and before.error < math.inf else _FOR_DOUBT
    allowance = float(np.clip(np.cbrt(jumps / _USUAL_JUMPS), 1, most))
    may_be_cheap = before is None or before.is_eliminated or allowance == most
    plan = _plan(chain, allowance * _cheap_operations(chain)) if may_be_cheap else None
    return Approach(plan, allowance)


class Balancer:
    def __init__(self, workers: int, tick: Callable[[], object] = lambda: None) -> None:
        self._workers, self.tick = workers, tick

    def balance(
        self,
        chain: SparseChain,
        guess: Floats,
        tolerance: float | None,
        approach: Approach | None = None,
    ) -> Balance:
        """With no tolerance it is good to a few percent as a rule, and its error may be unknown."""
        plan, allowance = approach or approach_to(chain, None)
        if plan:
            return _eliminated(chain, guess, plan, self._workers)
        visits = self._relaxed(chain, guess)
        if tolerance is None:
            cycles = int(min(allowance**1.5, 4) * _ROUGH_CYCLES)
            return self._corrected(chain, visits, _ROUGH, cycles)
        found = self._corrected(chain, visits, tolerance, _CYCLES)
        most = _FOR_STIFF * allowance * _cheap_operations(chain)
        if math.isinf(found.error) and (plan := _plan(chain, most)):
            return _eliminated(chain, found.visits, plan, self._workers)
        return self.sharpened(chain, found, tolerance)

    def sharpened(
        self, chain: SparseChain, found: Balance, tolerance: float, *, everywhere: bool = False
    ) -> Balance:
        for turn in range(_MOST_CORRECTIONS):
            error = found.errors.max() if everywhere else found.error
            if error <= max(tolerance, 2 * _rounding(chain)):
                return found
            is_lost = turn and math.isinf(found.error)
            if is_lost and turn == 2 and (plan := _plan(chain, _AFFORDABLE)):
                return _eliminated(chain, found.visits, plan, self._workers)
            visits = self._relaxed(chain, found.visits) if is_lost else found.visits
            found = self._corrected(chain, visits, tolerance, _CYCLES * (1 + turn // 2))
        return found

    def _relaxed(self, chain: SparseChain, visits: Floats) -> Floats:
        visits = _normalized(visits)
        for _ in range(_MOST_RELAXATIONS):
            self.tick()
            before, visits = visits, relaxed(chain, visits)
            # The few states at which a cycle may be erratic are left to the correction.
            changes = np.abs(np.log(visits[::7] / before[::7]))
            if np.mean(changes > math.log(_SETTLED)) < 0.02:
                break
        return visits

    def _corrected(
        self, chain: SparseChain, visits: Floats, tolerance: float, cycles: int
    ) -> Balance:
        self.tick()
        try:
            found = correction(
                chain, visits, int(visits.argmax()), tolerance / 1.5, cycles, self._workers
            )
        except SingularMatrixError:
            return Balance(visits, np.full(chain.size, np.nan), np.full(chain.size, np.inf))
        factors, errors = 1 + np.nan_to_num(found.change, copy=False), np.full(chain.size, np.inf)
        bound = found.imbalance * found.jumps / found.certainty
        if found.certainty > 0 and bound.max() < _USABLE:
            # A factor that is lost in its error is replaced by the largest that it may be.
            factors = np.maximum(factors, bound)
            errors = bound / factors + _rounding(chain)
        else:
            factors = factors.clip(0.1, 1e6)
        return Balance(_normalized(visits * factors), found.jumps, errors)


def cheaply_eliminated(chain: SparseChain) -> Balance | None:
    plan = _plan(chain, _cheap_operations(chain))
    return _eliminated(chain, np.ones(chain.size), plan, 1) if plan else None


def _cheap_operations(chain: SparseChain) -> float:
    return max(_CHEAP, _CHEAP_FOR_A_MOVE * len(chain.sources))


def _rounding(chain: SparseChain) -> float:
    """A probability is a product of about as many rounded rates as it takes moves to reach it."""
    return ROUNDOFF * (32 + min(chain.size, 32 * math.sqrt(chain.size)))


def _normalized(visits: Floats) -> Floats:
    return np.asarray(np.maximum(visits / visits.max(), FEWEST_VISITS))


def _plan(chain: SparseChain, operations: float) -> Plan | None:
    return plan_within(chain.size, chain.sources, chain.targets, operations)


def _eliminated(chain: SparseChain, guess: Floats, plan: Plan, workers: int) -> Balance:
    """Between two visits to an anchor, which is moved if it turns out to be rare."""

    def factored(anchor: np.intp) -> tuple[Factors, Floats]:
        start = (np.arange(chain.size) == anchor).astype(float)
        return Factors(plan, chain.chances, start + LEAK, workers), start

    visits = guess
    for _ in range(3):
        factors, start = factored(visits.argmax())
        if (visits := factors.solve(start, from_left=True)).max() < 1000:
            break
    errors = np.full(chain.size, _rounding(chain) if LEAK * visits.sum() < ROUNDOFF else np.inf)
    visits = _normalized(visits)
    nearest = jumps = factors.solve(visits, from_left=True) / visits
    # In another likely region the jumps are so many that their differences are lost.
    for _ in range(_MOST_REGIONS):
        if not (is_apart := nearest > _APART * visits.sum()).any():
            break
        anchor = np.where(is_apart, visits, 0).argmax()
        if (
            visits[anchor]
            < visits[chain.sources[chain.starts[anchor] : chain.starts[anchor + 1]]].max()
        ):
            break  # no region, but the top of a barrier
        nearest = np.minimum(nearest, factored(anchor)[0].solve(visits, from_left=True) / visits)
    return Balance(visits, jumps, errors, nearest, plan.operations)
