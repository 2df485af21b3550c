"""The chances that a passage has ended by a time, read from the course of its absorbing chain."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ...errors import OutOfRangeError
from ..law import Chances, Query
from ..protocol import Evidence, Unresolved
from .course import Course
from .route import CourseRoute
from .span import Doubt
from .start import Process
from .target import TargetTable

# The evidence for an error of 1: of rounding, that a lower budget mends, and that it does not.
_ROUNDED = Evidence(1.0, 1.0, 1.0)
_LOST, _UNSETTLED = (Evidence(1.0, 1.0, 0.0, (Unresolved(1, 1, 1, own),)) for own in (True, False))


class _Part(NamedTuple):
    """`peaks` are the gauges of the largest vector before it."""

    begin: float
    length: float
    readings: Callable[[Floats], Floats]
    doubt: Doubt
    peaks: Floats


class ByTime:
    """A law for the times up to a horizon."""

    def __init__(self, course: Course, table: TargetTable, horizon: float) -> None:
        self._parts = []
        for begin, span, doubt, peak, _ in course.legs(np.zeros(0), horizon):
            gauges = table.gauges(span.truncation.states)
            peaks = peak @ gauges[: len(peak)]
            self._parts.append(_Part(begin, span.length, span.readings, doubt, peaks))
        _, weights, self._of_start = course.origin
        self._at_once = weights @ gauges[1 : len(weights) + 1]
        self._ends = np.array([part.begin + part.length for part in self._parts])
        self._is_over_early = self._ends[-1] < horizon * (1 - 1e-15)

    def moment(self, k: int) -> Evidence:
        raise OutOfRangeError("a course has a horizon")

    def chances(self, t: Floats, query: Query) -> Chances:
        which = np.minimum(self._ends.searchsorted(t), len(self._parts) - 1)
        readings, errors, gauge = np.zeros((len(t), 3)), np.zeros((3, len(t))), int(query.is_lower)
        for index in np.unique(which).tolist():
            (begin, length, read, doubt, peaks), own = self._parts[index], which == index
            readings[own] = read(np.minimum(t[own] - begin, length))
            errors[0, own] = (doubt.relative + doubt.of_peak) * readings[own, gauge]
            errors[0, own] += doubt.of_peak * peaks[gauge]
            errors[1:, own] = [[doubt.dropped], [doubt.unsettled]]
        errors[1] += readings[:, 2] + readings[:, 0] * (self._is_over_early & (t > self._ends[-1]))
        # At time 0 only the start can be wrong.
        relative, _, lost, unsettled = self._of_start
        readings[t == 0] = self._at_once
        errors[:, t == 0] = [[relative * self._at_once[gauge]], [lost], [unsettled]]
        values = np.minimum(readings[:, gauge], 1)
        return Chances(values, list(zip(errors, (_ROUNDED, _LOST, _UNSETTLED), strict=True)))


def passages_until(process: Process, rtol: float, horizon: float) -> CourseRoute[ByTime]:
    table = process.table
    assert isinstance(table, TargetTable)
    return CourseRoute(
        process,
        rtol,
        lambda course: ByTime(course, table, horizon),
        lambda truncation: table.gauges(truncation.states),
    )
