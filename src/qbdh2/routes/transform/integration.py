"""How many points a transform gets, and where their factors live."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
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
# The factors may take this share of the memory. A forecast aims at the second figure of that.
_SHARE_OF_MEMORY, _FULL = 0.86, 0.97
# An outer circle and its margin, over those of the middle one. The poles lie a little beyond the
# annulus, so these may add up to more than 2.
_OUTWARDS, _TO_POLES = 1.75, 0.5


class Integration:
    """A `client` that has been closed leaves the later questions to this process."""

    def __init__(self, crew: Crew, client: Any) -> None:
        self._crew, self._client = crew, client

    @property
    def _is_spread(self) -> bool:
        return self._client is not None and self._client.status == "running"

    def _share_of_memory(self, cut: Cut, count: int, *, when_halved: bool) -> float:
        """That the factors of so many points take, with their vectors."""
        plan = cut.pencil.plan
        memory = (self._is_spread and memory_of(self._client)) or memory_bytes()
        factors = (8 if when_halved else 16) * count * plan.values
        return (factors + 16 * (2 * plan.values + 8 * count * cut.size)) / (
            _SHARE_OF_MEMORY * memory
        )

    def most_growth(self, cut: Cut, known: Transform, tolerance: float) -> float:
        """The factor by which the phases may grow until a further solve fills the memory."""
        count = _point_count(_outer_circle(known.circle), known.gain, tolerance)
        growth = _FULL / self._share_of_memory(cut, count, when_halved=False)
        if is_halved(cut.pencil.plan, growth * count):
            growth = _FULL / self._share_of_memory(cut, count, when_halved=True)
        # The factors grow a little faster than the phases.
        return float(growth**0.88)

    def transform(
        self,
        cut: Cut,
        middle: Circle,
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

        # What a checked transform cannot answer is as a rule a far tail.
        circle = _outer_circle(middle) if last and last.change is not None else middle
        # A jump of many tiers makes as many ripples.
        longest = float(np.abs(cut.pencil.steps).max())
        most = max(int(_MOST_POINTS * max(longest / 4, 1)), _MOST_WORK // cut.pencil.plan.values)
        most = min(most, _MOST_FOR_FEW)
        gain = min(last.gain if last else _USUAL_GAIN, 2 * _USUAL_GAIN * circle.length / longest)
        count, accuracy = 0, tolerance or ROUGH / 10 / _OF_ITERATION
        while True:
            count = min(
                max(_point_count(circle, gain, tolerance or ROUGH), math.ceil(1.2 * count)), most
            )
            accuracy = max(_OF_ITERATION * accuracy, _FINEST)
            share = self._share_of_memory(cut, count, when_halved=is_halved(cut.pencil.plan, count))
            if share > 1:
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
                return replace(found, circle=middle, gain=gain), used()
            # Its use may have numbered new phases, and one thread must number them as two do.
            with suppress(Exception):
                used()
            if count == most:
                finding = f"two rules of {count} points on the circle differ by {found.error:.1e}"
                raise ConvergenceError(finding, None, 'use method="auto"')
            gain = max(circle.length * -math.log(min(found.error, 0.5)) / count / 1.1, gain / 2)


def _outer_circle(middle: Circle) -> Circle:
    """It sees the poles that make a far tail more sharply, at the price of a few more points."""
    return Circle(_OUTWARDS * middle.log_radius, _TO_POLES * middle.margin)


def _point_count(circle: Circle, gain: float, error: float) -> int:
    return max(math.ceil(circle.length * -math.log(error) / gain), _FEWEST_POINTS)
