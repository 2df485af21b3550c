"""The rungs of a course: each cut has a lower budget, and the second effort never subtracts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from typing import Generic, TypeVar

import numpy as np

from ..._types import Floats, Indices
from ...errors import QbdError, TooLargeError
from ..protocol import Rung
from .course import Course
from .start import Process
from .truncation import Truncation

Made = TypeVar("Made")

# What a span may lose, for each cut, as a share of rtol.
BUDGETS = (1e-3, 1e-8, 1e-14, 1e-23, 1e-36, 1e-52, 1e-70, 1e-110, 1e-180, 1e-292)
# In seconds, as costs.py reckons them: for a first answer, and at least for a closer one. Less is
# spent on numbers below SMALLEST, which need only be right beside that.
PATIENCE, _FOR_CLOSER, _FOR_DEEPER = 3600.0, 20.0, 0.3
SMALLEST, _DEEPEST_PROMISED = 1e-60, 6
_APART = 4


def groups_of(times: Floats) -> Iterator[Indices]:
    """The places of those that are answered together, the latest first. Negative ones have none.

    An early time may have a tiny probability, whose cost should not be that of the latest.
    """
    order = np.argsort(-times, kind="stable")[: np.count_nonzero(times >= 0)]
    while len(order):
        count = np.count_nonzero(times[order] >= times[order[0]] / _APART)
        yield order[:count]
        order = order[count:]


def budget_of(cut: int, rtol: float) -> float:
    return max(BUDGETS[cut] * min(rtol, 1e-3), 1e-298)


class CourseRoute(Generic[Made]):
    """`follow` makes an attempt of a course."""

    name, efforts = "time", 2

    def __init__(
        self,
        process: Process,
        rtol: float,
        follow: Callable[[Course], Made],
        gauges: Callable[[Truncation], Floats] | None = None,
    ) -> None:
        self._process, self._rtol, self._follow = process, rtol, follow
        self._patience, self._gauges = PATIENCE, gauges
        self._made: dict[Rung, tuple[Course, Made]] = {}
        self._refused: dict[Rung, tuple[Course, QbdError]] = {}

    def with_patience(self, patience: float) -> CourseRoute[Made]:
        """The two share what either has finished."""
        other = copy(self)
        vars(other).update(_patience=patience, _refused={})
        return other

    def has_cut(self, cut: int) -> bool:
        if cut >= len(BUDGETS):
            return False
        course, below = self._outcome(Rung(cut - 1))
        return not course.obstacle and not isinstance(below, QbdError)

    def attempt(self, rung: Rung) -> Made | QbdError | None:
        if rung.is_sharp or (rung.effort and not self._outcome(Rung(rung.cut))[0].has_subtracted):
            return None
        return self._outcome(rung)[1]

    def _outcome(self, rung: Rung) -> tuple[Course, Made | QbdError]:
        # With most states listed anyway, a lower budget costs the second effort little more.
        if rung.effort and self._outcome(Rung(rung.cut))[0].is_whole:
            rung = Rung(max(rung.cut, _DEEPEST_PROMISED), 1)
        if rung not in self._made and rung not in self._refused:
            patience = self._patience
            if rung != Rung(0):
                least = _FOR_CLOSER if rung.cut <= _DEEPEST_PROMISED else _FOR_DEEPER
                patience = min(max(least, least * self._outcome(Rung(0))[0].spent), patience)
            budget = budget_of(rung.cut, self._rtol)
            course = Course(self._process, rung, budget, patience, self._gauges)
            try:
                self._made[rung] = course, self._follow(course)
            except TooLargeError as error:
                self._refused[rung] = course, error.with_traceback(None)
        return self._refused.get(rung) or self._made[rung]
