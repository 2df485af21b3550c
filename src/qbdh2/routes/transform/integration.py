"""How many points a transform gets, and where their factors live."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._machine import memory_bytes
from ..._types import Floats
from ...errors import ConvergenceError, TooLargeError
from ...passage.contour.circle import Circle
from . import fixed_point
from .cluster import SpreadPoints, memory_of
from .cut import Cut
from .fixed_point import ROUGH, Transform
from .points import LocalPoints, Points, Rule, is_halved

# The logarithm of the error falls by this much for each point on a unit of the circle's length.
_USUAL_GAIN = 7.8
# The points are limited to the second figure, or to more for few phases or long jumps.
_FEWEST_POINTS, _MOST_POINTS, _MOST_WORK, _MOST_FOR_FEW = 4, 128, 2_000_000, 4096
# The fixed point's residual is this share of the tolerance, or at least the second figure.
_OF_ITERATION, _FINEST = 1 / 50, 1e-14
_SHARE_OF_MEMORY = 0.85


class Integration:
    """A `client` that has been closed leaves the later questions to this process."""

    def __init__(self, workers: int, client: Any) -> None:
        self._workers, self._client = workers, client
        self.tick: Callable[[], object] = lambda: None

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
    ) -> Transform:
        """With as many points as its check asks for. With no tolerance it is rough."""

        def points_of(rule: Rule, kept: bool) -> Points:
            if tolerance and self._is_spread:
                return SpreadPoints(self._client, cut.pencil, rule, kept)
            return LocalPoints(cut.pencil, rule, self._workers, kept, self.tick)

        cut.prepare(self._workers)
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
            found = fixed_point.solve(
                cut, circle, count, points_of, guess + 1e-300, accuracy, checked=bool(tolerance)
            )
            if not tolerance or found.is_within(tolerance):
                cut.release()
                return replace(found, gain=gain)
            if count == most:
                finding = f"two rules of {count} points on the circle differ by {found.error:.1e}"
                raise ConvergenceError(finding, None, 'use method="auto"')
            gain = max(circle.length * -math.log(min(found.error, 0.5)) / count / 1.1, gain / 2)


def point_count(circle: Circle, gain: float, error: float) -> int:
    return max(math.ceil(circle.length * -math.log(error) / gain), _FEWEST_POINTS)
