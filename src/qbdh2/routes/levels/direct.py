"""The common numbers of a dense QBD, straight from G and the bound on its error.

Each number is a sum of products of nonnegative vectors and inverses, in the notation of
levels/endless.py. If row i of a matrix A is off by at most d[i] in all, then to first order
x inverse(A) v is off by at most (x inverse(A) . d) max(inverse(A) v). These bounds cost little, and
are loose for stiff chains and far tails, whose numbers are then left to the general attempts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._gate import ROUNDOFF, UNDERFLOW
from ..._lazy import lazy
from ..._types import Floats
from ...errors import OutOfRangeError, SingularMatrixError
from ...native.arrays import largest, plus_product, visits
from ...passage.evidence import DenseFacts
from .attempt import Estimate
from .solved import binomial_coefficients

# Beyond this level the general attempts are the quicker, as they leap.
LONGEST_WALK = 256
# For the terms of second order.
_MARGIN = 2
# The bounds grow with the time to reach the pinned state, so one this unlikely is exchanged.
_UNLIKELY_PIN = 1e-2


class LevelZero(NamedTuple):
    """Its moves in the user's units, and the falls into it as chances; None if they are `down`."""

    local: Floats
    up: Floats
    fall: Floats | None


class Direct:
    """Raises SingularMatrixError or OutOfRangeError where level 0 does not balance."""

    def __init__(self, facts: DenseFacts, zero: LevelZero, workers: int) -> None:
        self._facts, self._workers = facts, workers
        rounding = 2 * ROUNDOFF * (4 + math.sqrt(len(facts.g) + len(zero.local)))
        self._doubt = facts.up @ facts.errors + rounding
        self._holding = 1 / facts.chain.rates
        g, errors = facts.g, facts.errors
        if zero.fall is not None:
            g = plus_product(np.zeros(zero.fall.shape), self._stay, zero.fall, workers)
            errors = self._stay @ self._doubt
        # Level 0 keeps its rates, so its vector is of time and not of jumps.
        moves = plus_product(zero.local, zero.up, g, workers)
        moves.flat[:: len(moves) + 1] = 0
        speeds = moves @ np.ones(len(moves)) + zero.up @ np.ones(len(g))
        self._zero, self._pinned = _balance(moves, speeds, workers)
        self._rise = zero.up
        self._zero_doubt = float(self._zero @ (2 * (zero.up @ errors) + rounding * speeds))
        self._inflow = self._zero @ zero.up
        self._all_levels = self._inflow @ facts.all_visits
        self._walks: dict[str, list[Floats]] = {}
        self._times = facts.all_visits @ self._holding
        self._total = float(self._zero.sum() + self._inflow @ self._times)
        error = self._error_at_zero(self._times, 1.0) + self._error_in(
            self._all_levels, self._times
        )
        self.relative_error = error / self._total + rounding

    @lazy
    def _stay(self) -> Floats:
        return visits(self._facts.moves, self._facts.chain.down_sums, self._workers)

    def _error_in(self, vector: Floats, value: Floats) -> float:
        return float(vector @ self._doubt) * largest(value)

    def _error_at_zero(self, value: Floats, own: float = 0.0) -> float:
        """`value` is earned on entering level 1, and `own` per unit of time in level 0."""
        return self._zero_doubt * largest(self._pinned @ (self._rise @ value + own))

    def _estimate(self, value: float, error: float) -> Estimate:
        error = _MARGIN * (error + value * self.relative_error) / self._total
        value /= self._total
        is_in_range = UNDERFLOW < value < math.inf
        return Estimate(value, error, value) if is_in_range else Estimate(value, math.inf, 0.0)

    def moment(self, k: int) -> Estimate:
        all_visits, up, sums = self._facts.all_visits, self._facts.up, [self._all_levels]
        while len(sums) <= k:
            sums.append(sums[-1] @ up @ all_visits)
        coefficients = binomial_coefficients(k, 1)
        value = coefficients[k] * self._times
        error = self._error_in(sums[k], value)
        for j in reversed(range(k)):
            value = coefficients[j] * self._times + all_visits @ (up @ value)
            error += self._error_in(sums[j], value)
        return self._estimate(float(self._inflow @ value), error + self._error_at_zero(value))

    def _walk(self, name: str, first: Floats, step: Callable[[Floats], Floats], n: int) -> Floats:
        """The first n terms, as rows. Threads share the known ones, which so never change."""
        terms = list(self._walks.get(name, [first]))
        while len(terms) < n:
            terms.append(step(terms[-1]))
        self._walks[name] = terms
        return np.array(terms[:n])

    def _vectors(self, n: int) -> Floats:
        """Those of levels 1 to n."""
        stay, up = self._stay, self._facts.up
        return self._walk("vectors", self._inflow @ stay, lambda x: x @ up @ stay, n)

    def _values(self, name: str, last: Floats, n: int) -> Floats:
        """Row d: what is earned on entering the level d below one where that is `last`."""
        return self._walk(name, last, lambda value: self._stay @ (self._facts.up @ value), n)

    def tail(self, n: int) -> Estimate:
        values, inflow, error = self._values("tail", self._times, n), self._inflow, 0.0
        if n > 1:
            below = self._vectors(n - 1)
            inflow = below[-1] @ self._facts.up
            error = float(below @ self._doubt @ values.max(axis=1)[:0:-1])
        error += self._error_in(inflow @ self._facts.all_visits, self._times)
        return self._estimate(float(inflow @ self._times), error + self._error_at_zero(values[-1]))

    def levels(self, count: int) -> tuple[list[Floats], Floats]:
        """The probabilities in each of the first levels, and the 1-norms of their errors."""
        vectors, errors = [self._zero], np.full(count, self._error_at_zero(0 * self._times, 1.0))
        if n := count - 1:
            above, values = self._vectors(n), self._values("level", self._stay @ self._holding, n)
            errors[1:] = np.convolve(above @ self._doubt, values.max(axis=1))[:n]
            errors[1:] += self._zero_doubt * (self._pinned @ (self._rise @ values.T)).max(axis=0)
            vectors += list(above * self._holding)
        errors += self.relative_error * np.array([x.sum() for x in vectors])
        return [x / self._total for x in vectors], _MARGIN * errors / self._total


def _balance(moves: Floats, speeds: Floats, workers: int) -> tuple[Floats, Floats]:
    """The stationary vector, and the times spent in each state until a likely one is drained."""
    pin = 0
    for _ in range(2):
        drain = np.zeros(len(moves))
        drain[pin] = speeds[pin]
        times = visits(moves, drain, workers)
        vector = times[pin] * speeds[pin]
        jumps = vector * speeds
        if jumps[pin] >= _UNLIKELY_PIN * jumps[likeliest := int(jumps.argmax())]:
            break
        pin = likeliest
    return vector, times


def direct_solution(facts: DenseFacts, zero: LevelZero, rtol: float, workers: int) -> Direct | None:
    """None unless it has the total probability right."""
    try:
        direct = Direct(facts, zero, workers)
    except (SingularMatrixError, OutOfRangeError):
        return None
    return direct if _MARGIN * direct.relative_error <= rtol else None
