"""Trapezoid rules of twice the points, until their images settle."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._gate import ROUNDOFF
from ..._types import Floats
from ...errors import ConvergenceError
from ...sparse.pencil import LANES, Pencil, Rule
from .circle import Circle

# Rounding leaves errors of about this share of the images' size.
_NOISE = 8 * ROUNDOFF
# Changes count as falling geometrically once they are below this share of the images' size.
_ASYMPTOTIC = 1e-4
# A rule is given up early only if it would need this many times the intervals allowed.
_PATIENCE = 1.5


class UnsuitedError(ConvergenceError):
    """The contour method cannot serve this model."""

    def __init__(self, cause: str = "") -> None:
        super().__init__(cause)


class Quadrature:
    """The present trapezoid rule, its `images` of the probes, and a `sketch` of each point.

    H0 counts the visits to a level. The work ends as soon as it shows more than `most_visits`.
    """

    def __init__(
        self,
        pencil: Pencil,
        circle: Circle,
        probes: Floats,
        sketch_rows: int,
        workers: int,
        most_visits: float = math.inf,
    ) -> None:
        self._circle, self._most_visits = circle, most_visits
        self._probe = partial(pencil.probe, x=probes, workers=workers, sketch_rows=sketch_rows)
        # With the ends, the points of the first rule fill their lanes.
        self.intervals = LANES * math.ceil(circle.length / LANES) - 1
        self.rule = circle.rule(self.intervals, with_ends=True)
        self.images, self.sketch = self._probe(self.rule)
        self._changes: list[float] = []

    @property
    def size(self) -> float:
        return float(np.abs(self.images).max())

    @property
    def error(self) -> float:
        """Each doubling squares the factor by which the one before reduced the error."""
        if len(self._changes) < 2 or not self._changes[-1] <= _ASYMPTOTIC * self.size:
            return math.inf
        before, last = self._changes[-2:]
        # Rounding changes the drift a little at each point, and H0 goes as its inverse. That error
        # has equal rows, which G does not see.
        if before / 10 < last <= _NOISE * self.size**2:
            return 0.0
        return last * min(last / before, 1) ** 2 if before else last

    def double(self) -> tuple[float, float]:
        """Returns how much the images of K and of H0 changed."""
        middles = self._circle.rule(self.intervals)
        images, sketch = self._probe(middles)
        if not np.isfinite(images).all():
            raise UnsuitedError("the integrand overflows on the circle")
        change = (images - self.images) / 2
        self.images += change
        self.intervals *= 2
        self.sketch = np.concatenate([self.sketch, sketch])
        angles, weights = (
            np.r_[self.rule.angles, middles.angles],
            (self.rule.weights, middles.weights),
        )
        self.rule = Rule(middles.log_radius, angles, np.hstack(weights) / 2)
        of_h0, of_k = np.abs(change).max(axis=(1, 2)).tolist()
        self._changes.append(max(of_h0, of_k))
        return of_k, of_h0

    def refine(self, tolerance: float, most: int, tick: Callable[[float, float], object]) -> None:
        """Double until the error is within the tolerance or the noise, in `most` intervals."""
        while self.error > (goal := max(tolerance, _NOISE * self.size)):
            if 2 * self.intervals > most or self._is_hopeless(goal, most):
                raise UnsuitedError(
                    f"the integral does not settle in {most:,} points. The integrand oscillates, "
                    "as it does where the level drifts up in a long stretch of the phases and down "
                    "elsewhere"
                )
            tick(*self.double())
            if self._changes[-1] < self.size / 10 and self.size > self._most_visits:
                raise UnsuitedError(
                    f"it returns to a level about {self.size:.0e} times, and sums of that size "
                    "would leave G too few digits"
                )

    def _is_hopeless(self, goal: float, most: int) -> bool:
        """The digits grow about as the intervals do, and the last change shows those of half."""
        if len(self._changes) < 2:
            return False
        share = self.intervals / 2 / (_PATIENCE * most)
        return bool(self._changes[-1] > self.size * (goal / self.size) ** share)

    def shorter_rule(self, tolerance: float, fewer_than: int) -> Rule | None:
        """A midpoint rule that meets the tolerance, if the rate seen so far promises one."""
        before, last = self._changes[-2:]
        goal, half = max(tolerance, _NOISE * self.size), self.intervals / 2
        if not 0 < last < before:
            return None
        count = half + half / 2 * math.log(last / goal) / math.log(before / last)
        if (count := LANES * max(math.ceil(count / LANES), 1)) >= min(fewer_than, self.intervals):
            return None
        rule = self._circle.rule(count)
        return rule if np.abs(self._probe(rule)[0] - self.images).max() <= goal else None

    def independent_rule(self) -> Rule:
        """About as accurate as the present one, and none of those that came before."""
        return self._circle.rule(self.intervals)
