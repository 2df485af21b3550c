"""The generating function of a cut, at the points of two rules."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ..._gate import ROUNDOFF
from ..._lazy import lazy
from ..._types import Floats
from ...errors import ConvergenceError
from ...passage.contour.circle import Circle
from ..law import Complexes
from .cut import Cut
from .points import Points, Rule, coefficients, is_halved

# The error of a transform that is not checked.
ROUGH = 3e-3
# The second rule's correction only measures an error, and needs no more accuracy than this.
_OF_CORRECTION = 0.03
_MOST_ITERATIONS, _RAREST = 150, 1e-20

PointsOf = Callable[[Rule, bool], Points]


@dataclass(frozen=True, eq=False)
class Transform:
    """`head` has the times in the lower states and the lowest tiers, in a unit of their own.

    `values` has the generating function of all tiers, first at the `count` points of one rule and
    then at those of the other. `change` is what the second rule would change in the head and at the
    first points, by solving the fixed point anew. `rounding` is the relative noise of the values.
    The `circle` is the one in the middle of the annulus, and the points may lie further out.
    """

    circle: Circle
    count: int
    rule: Rule
    head: Floats
    values: Complexes
    rounding: float
    change: tuple[Floats, Complexes] | None = None
    # By how much the logarithm of its error fell for each point on a unit of the circle's length.
    gain: float = 0.0

    def is_within(self, tolerance: float) -> bool:
        return self.error <= max(tolerance, 2 * self.rounding)

    def sums(self, values: Complexes) -> Floats:
        """Over all tiers, by the first rule."""
        log_z, weights = (own[: self.count] for own in self.rule)
        return np.asarray((weights / -np.expm1(-log_z) @ values[: self.count]).real)

    @lazy
    def error(self) -> float:
        """Relative, and typical of a mean."""
        if self.change is None:
            return math.inf
        head, values = self.change
        shifts = np.abs(values).sum(axis=1) / np.abs(self.values[: self.count]).sum(axis=1)
        found = max(float(shifts.max()), float(np.abs(head).sum() / np.abs(self.head).sum()))
        return found + self.rounding if found < math.inf else math.inf


class FixedPoint:
    """The visits of the lowest tiers by the first rule, from a rough `guess`."""

    def __init__(
        self,
        cut: Cut,
        circle: Circle,
        count: int,
        points_of: PointsOf,
        guess: Floats,
        tolerance: float,
    ) -> None:
        self._cut, self._points_of = cut, points_of
        self._shape, self._guess = guess.shape, guess.ravel() / guess.sum()
        self._points = points_of(rule := Rule.on(circle, count), True)
        self._visits = self._solved(self._guess, tolerance)
        self._sources = cut.sources(self._visits)
        # The sources cancel near z = 1, and so does the residual of a solve that is refined.
        rounding = (
            ROUNDOFF * (1 + 1 / circle.margin) * (200 if is_halved(cut.pencil.plan, count) else 10)
        )
        values = cut.in_time(self._points.values(self._sources))
        self.unchecked = Transform(circle, count, rule, cut.times(self._visits), values, rounding)

    def checked(self) -> Transform:
        cut, found, visits = self._cut, self.unchecked, self._visits
        other = Rule.on(found.circle, found.count, with_ends=True)
        values = self._points_of(other, False).values(self._sources)
        imbalance = coefficients(other, values, cut.depth) - visits
        change = self._solved(imbalance.ravel(), _OF_CORRECTION)
        # Flow that the second rule loses or makes is no change of scale, but an error.
        change += np.abs(imbalance.sum()) * visits
        return replace(
            found,
            rule=Rule._make(map(np.concatenate, zip(found.rule, other, strict=True))),
            values=np.concatenate([found.values, cut.in_time(values)]),
            change=(cut.times(change), cut.in_time(self._points.values(cut.sources(change)))),
        )

    def _solved(self, b: Floats, accuracy: float) -> Floats:
        # In this norm the rare phases count, and a reversible chain is symmetric.
        scales = np.sqrt(np.maximum(self._guess, _RAREST * self._guess.max()))

        def unbalanced(scaled: Floats) -> Floats:
            x = scaled * scales
            image = self._points.lowest_tiers(self._cut.sources(x.reshape(self._shape))).ravel()
            # The last term fixes the scale, which a fixed point leaves free.
            return np.asarray((x - image + x.sum() * self._guess) / scales)

        operator: Any = LinearOperator((len(b),) * 2, unbalanced, dtype=float)
        residuals: list[float] = []
        x = gmres(
            operator,
            b / scales,
            rtol=accuracy,
            restart=_MOST_ITERATIONS,
            maxiter=1,
            callback=residuals.append,
            callback_type="pr_norm",
        )[0]
        if len(residuals) == _MOST_ITERATIONS and not residuals[-1] <= accuracy:
            raise ConvergenceError(
                f"the lowest levels do not settle in {_MOST_ITERATIONS} iterations",
                None,
                'use method="auto"',
            )
        return np.asarray(x * scales).reshape(self._shape)
