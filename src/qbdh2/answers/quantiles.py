"""The search for the time at which a probability passes a given one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy.optimize import brentq

from ..checks.error import Estimate
from ..routes.inversion import HIGHEST_EXPONENT, exponent_of

# The relative accuracy of a first look.
_ROUGH = 0.01
# A quantile is located this closely, relatively, which is finer than its probability fixes it.
_RESOLUTION = 1e-13
# In discrete time a probability within this share of p has reached it.
_TIE = 1e-10
# From a time to twice that, a tail that changes by less than this shows no trend yet.
_CHANGING = 1.05
# Past this many ranges beyond the guess, it is worth asking whether the time ever comes.
_DOUBTFUL = 8


class Chance(NamedTuple):
    """`at` gives P(T <= t) if `is_lower`, or else P(T > t), from a horizon and a tolerance."""

    at: Callable[[float, float, float], Estimate]
    p: float
    is_lower: bool
    is_discrete: bool

    def excess(self, t: float, horizon: float, *, roughly: bool = False) -> float:
        """Above 1 before the quantile. Most times are clearly early or late, at a first look."""
        found = self.at(t, horizon, _ROUGH * self.p * roughly)
        if roughly and abs(found.value - self.p) <= _ROUGH * self.p + 10 * found.error:
            found = self.at(t, horizon, 0)
        above, below = (self.p, found.value) if self.is_lower else (found.value, self.p)
        return min(above / max(below, 1e-300), 1e300) / (1 + _TIE * self.is_discrete)

    def is_near(self, t: float) -> bool:
        found = self.at(t, t, _ROUGH * self.p)
        return abs(found.value - self.p) <= found.error

    def error(self, t: float, horizon: float, found: Estimate) -> float:
        """Of the quantile t, from that of its probability and the slope there."""
        step = 1.0 if self.is_discrete else 1e-3 * t
        before = self.at(t - step, horizon, 0)
        if self.is_discrete:
            return float(any(abs(own.value - self.p) < own.error for own in (before, found)))
        slope = abs(found.value - before.value) / step
        return 2 * found.error / slope + _RESOLUTION * t if slope else math.inf


def first_time(chance: Chance, likely: Callable[[], float]) -> tuple[float, float]:
    """The quantile, and the horizon by which it was found."""
    if chance.excess(0.0, 0.0) <= 1:
        return 0.0, 0.0
    if not chance.p:
        return math.inf, math.inf
    guess = likely() * (1 if chance.is_lower else max(-math.log(chance.p), 0.1))
    if (
        ends := _bracket(chance, exponent_of(guess if 0 < guess < math.inf else 1, discrete=False))
    ) is None:
        return math.inf, math.inf
    (low, high), horizon = ends, ends[1]
    if low < high and not chance.is_discrete:
        high = brentq(
            lambda t: math.log(max(chance.excess(t, horizon), 1e-300)),
            low,
            high,
            xtol=1e-300,
            rtol=_RESOLUTION,
        )
    while chance.is_discrete and high - low > max(1, _RESOLUTION * high):
        middle = (low + high) // 2
        low, high = (middle, high) if chance.excess(middle, horizon) > 1 else (low, middle)
    return float(high), horizon


def _bracket(chance: Chance, exponent: int) -> tuple[float, float] | None:
    """The ends of the range 2^(k-1) to 2^k in which the excess passes 1, if it does."""
    discrete, first, is_sure = chance.is_discrete, exponent, False

    def ends(k: int) -> tuple[float, float]:
        # Both lie within that range, so that they cost no other's terms.
        return (2.0 ** (k - 1), 2.0**k - 1) if discrete else (2.0 ** (k - 1) * (1 + 1e-15), 2.0**k)

    below, above, stride = (0 if discrete else -HIGHEST_EXPONENT), HIGHEST_EXPONENT, 1
    while above - below > 1:
        exponent = exponent if below < exponent < above else (below + above) // 2
        low, high = ends(exponent)
        if (last := chance.excess(high, high, roughly=True)) > 1:
            below, exponent = exponent, exponent + (stride + 1) // 2
            # Each range is costly, so aim where an exponential tail would pass, if it is falling.
            if (ratio := chance.excess(low, high, roughly=True) / last) > _CHANGING:
                aim = high + (high - low) * math.log(last) / math.log(ratio)
                aimed = exponent_of(aim, discrete=False)
                exponent = max(aimed, below + 1) if ratio > 2.5 else max(exponent, aimed)
            elif not is_sure and exponent > first + _DOUBTFUL:
                if chance.excess(math.inf, math.inf, roughly=True) > 1:
                    return None
                is_sure = True
        elif chance.excess(low, high, roughly=True) > 1:
            return low, high
        else:
            above, exponent = exponent, exponent - stride
        stride *= 2
    return None if above == HIGHEST_EXPONENT else (ends(above)[0],) * 2
