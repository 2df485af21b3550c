"""How many points a transform gets, and where their factors live."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._machine import memory_bytes
from ..._types import Floats
from ...errors import ConvergenceError, TooLargeError
from ...passage.contour.circle import Circle
from .cluster import SpreadPoints, memory_of
from .crew import Crew, Result
from .cut import Cut
from .fixed_point import ROUGH, FixedPoint, Transform
from .points import LocalPoints, Points, Rule, is_halved

# The logarithm of the error falls by this much for each point on a unit of the circle's length.
_USUAL_GAIN = 7.8
# The points are limited to the second figure, or to more for few phases or long jumps.
_FEWEST_POINTS, _MOST_POINTS, _MOST_WORK, _MOST_FOR_FEW = 4, 128, 2_000_000, 4096
# The fixed point's residual is this share of the tolerance, or at least the second figure.
_OF_ITERATION, _FINEST = 1 / 50, 1e-14
_SHARE_OF_MEMORY = 0.85
# A circle keeps at least this share of the annulus outside it.
_LEAST_MARGIN = 1 / 8


class Integration:
    """A `client` that has been closed leaves the later questions to this process."""

    def __init__(self, crew: Crew, client: Any) -> None:
        self._crew, self._client = crew, client

    @property
    def _is_spread(self) -> bool:
        return self._client is not None and self._client.status == "running"

    def share_of_memory(self, cut: Cut, count: int) -> float:
        """That the factors of so many points take, with their vectors."""
        plan = cut.pencil.plan
        memory = (self._is_spread and memory_of(self._client)) or memory_bytes()
        factors = (8 if is_halved(plan, count) else 16) * count * plan.values
        return (factors + 16 * (2 * plan.values + 8 * count * cut.size)) / (
            _SHARE_OF_MEMORY * memory
        )

    def transform(
        self,
        cut: Cut,
        circle: Circle,
        last: Transform | None,
        guess: Floats,
        tolerance: float | None,
        use: Callable[[Transform], Result],
    ) -> tuple[Transform, Result]:
        """With as many points as its check asks for, or rough with no tolerance; and its `use`.

        That needs only the first rule, so it may go on beside the check.
        """
        crew = self._crew
        prepare = crew.meanwhile(partial(cut.prepare, crew.workers))

        def points_of(rule: Rule, kept: bool) -> Points:
            if tolerance and self._is_spread:
                points: Points = SpreadPoints(self._client, cut.pencil, rule, kept)
            else:
                points = LocalPoints(cut.pencil, rule, crew, kept)
            prepare()
            return points

        circle = circle_after(last, circle)
        # A jump of many tiers makes as many ripples.
        longest = float(np.abs(cut.pencil.steps).max())
        most = max(int(_MOST_POINTS * max(longest / 4, 1)), _MOST_WORK // cut.pencil.plan.values)
        most = min(most, _MOST_FOR_FEW)
        gain = min(last.gain if last else _USUAL_GAIN, 2 * _USUAL_GAIN * circle.length / longest)
        count, accuracy = 0, tolerance or ROUGH / 10 / _OF_ITERATION
        while True:
            count = min(
                max(point_count(circle, gain, tolerance or ROUGH), math.ceil(1.2 * count)), most
            )
            accuracy = max(_OF_ITERATION * accuracy, _FINEST)
            if (share := self.share_of_memory(cut, count)) > 1:
                raise TooLargeError(
                    f"the factors of {cut.size:,} phases at {count} points need {share:.1f} times "
                    "the memory that there is",
                    "spread them over a Dask cluster with client=",
                )
            fixed = FixedPoint(cut, circle, count, points_of, guess + 1e-300, accuracy)
            used = crew.meanwhile(partial(use, fixed.unchecked))
            found = fixed.checked() if tolerance else fixed.unchecked
            del fixed  # with its factors
            if not tolerance or found.is_within(tolerance):
                cut.release()
                return replace(found, gain=gain), used()
            if count == most:
                finding = f"two rules of {count} points on the circle differ by {found.error:.1e}"
                raise ConvergenceError(finding, None, 'use method="auto"')
            gain = max(circle.length * -math.log(min(found.error, 0.5)) / count / 1.1, gain / 2)


def circle_after(last: Transform | None, circle: Circle) -> Circle:
    """What a checked transform cannot answer is as a rule a far tail, which the poles make.

    So the next circle lies halfway to them, at the price of a few more points.
    """
    if last is None or last.change is None:
        return circle
    margin = circle.log_end * max(last.circle.margin / last.circle.log_end / 2, _LEAST_MARGIN)
    return Circle(circle.log_end - margin, margin)


def point_count(circle: Circle, gain: float, error: float) -> int:
    return max(math.ceil(circle.length * -math.log(error) / gain), _FEWEST_POINTS)
