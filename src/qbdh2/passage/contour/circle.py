"""The circle of integration, and the rules on it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ...sparse.pencil import LANES, Pencil, Rule

# The search runs over x = log |z|, which may be too small for |z| to differ from 1. These are the
# binary exponents of x that are tried, in rounds, while the norm of psi has no minimum among them.
_LADDER = ((0, -2, -5, -9), (-14, -20, -30, -45), (-65, -100, -150, -220), (-320, -460, -620, -800))
# The annulus counts as ended where the norm of psi has grown this far above its least. With a drift
# in the phases that happens long before the root.
_GROWTH = 4
# The ends are found to this many binary digits of x.
_RESOLUTION = 0.45
# 8 would put the nearest poles at the edge of the map's strip; a little less measures better.
_SPAN = 7.3
# Further terms of the map to the angles are below the roundoff.
_DECAY = 40


class Circle(NamedTuple):
    """psi is of moderate size within `margin` of this circle, measured in log |z|."""

    log_radius: float
    margin: float

    @property
    def length(self) -> float:
        """The span of log(angle) over which the points are spread evenly."""
        return math.log(_SPAN / self.margin)

    def rule(self, count: int, *, with_ends: bool = False) -> Rule:
        """The midpoint rule of `count` intervals, or the trapezoid rule, on the upper half."""
        places = np.arange(count + 1.0) if with_ends else np.arange(count) + 0.5
        angles, slopes = self._angles(places * (self.length / count))
        shares = slopes * (self.length / count / math.pi)
        if with_ends:
            shares[[0, -1]] /= 2
        less_one = np.expm1(self.log_radius + 1j * angles)
        return Rule(self.log_radius, angles, np.stack([shares + 0j, shares * less_one]))

    def _angles(self, t: Floats) -> tuple[Floats, Floats]:
        """A periodic map, with its slope, that takes (0, length) to (0, pi).

        It is twice Jacobi's amplitude, written as a sum of images so that nothing cancels. The
        nearest poles, at angles of about i margin, come to lie near t = i pi / 2.
        """
        terms = math.ceil(_DECAY / (2 * self.length)) + 1
        centres = self.length * (2 * np.arange(terms)[:, np.newaxis] + 1)
        with np.errstate(under="ignore"):
            near, far, middle = np.exp(t - centres), np.exp(-t - centres), np.exp(-2 * centres)
            angles = 4 * np.arctan(near * -np.expm1(-2 * t) / (1 + middle)).sum(axis=0)
            return angles, 4 * (near / (1 + near**2) + far / (1 + far**2)).sum(axis=0)


def find_circle(pencil: Pencil, sides: tuple[int, ...]) -> Circle | None:
    """`sides` has 1 if the annulus may reach outwards from |z| = 1, and -1 if inwards."""
    outer, inner = (_reach(pencil, side) if side in sides else 0.0 for side in (1, -1))
    return Circle((outer - inner) / 2, (outer + inner) / 2) if outer or inner else None


def _reach(pencil: Pencil, side: int) -> float:
    """The largest |x| within the annulus, or 0. The logarithm of the norm is convex in x."""
    norms: dict[float, float] = {}

    def measure(exponents: tuple[float, ...]) -> None:
        found = pencil.norms([side * 2.0**exponent for exponent in exponents])
        norms.update(zip(exponents, found.tolist(), strict=True))

    for rung in _LADDER:
        measure(rung)
        if math.inf > 2 * norms[rung[-1]] > min(norms[exponent] for exponent in rung[:-1]):
            break
    if math.isinf(min(norms.values())):
        return 0.0
    while True:
        limit = _GROWTH * min(norms.values())
        low = max(exponent for exponent, norm in norms.items() if norm <= limit)
        high = min((exponent for exponent in norms if exponent > low), default=low)
        if high - low <= _RESOLUTION:
            return float(2.0**low)
        measure(tuple(np.linspace(low, high, LANES + 2)[1:-1].tolist()))
