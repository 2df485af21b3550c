"""What each method is asked for, and what it gives."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..._types import Floats
from .truncation import Truncation


class Task(NamedTuple):
    """To follow `vector` for this `length` of time, or until it has lost the `budget`.

    The vectors at the `offsets` are wanted, or if `is_cumulative` their integrals. `gauges` gives a
    column for each sum of probabilities that is wanted at any time.
    """

    truncation: Truncation
    vector: Floats
    length: float
    budget: float
    offsets: Floats
    is_discrete: bool
    is_cumulative: bool
    gauges: Callable[[Truncation], Floats] | None
    tick: Callable[[float], object]
    workers: int


class Doubt(NamedTuple):
    """Errors in proportion to each probability, and to its largest value so far.

    `dropped` and `unsettled` are errors of all probabilities together. A lower budget mends the
    first, and only another method the second.
    """

    relative: float = 0.0
    of_peak: float = 0.0
    dropped: float = 0.0
    unsettled: float = 0.0

    def plus(self, other: Doubt) -> Doubt:
        return Doubt._make(a + b for a, b in zip(self, other, strict=True))


class Span(NamedTuple):
    """`wanted` has a row for each offset up to the `length`, and then one for the length itself.

    `readings` gives the task's gauges at any offsets.
    """

    length: float
    truncation: Truncation
    end: Floats
    wanted: Floats
    readings: Callable[[Floats], Floats]
    doubt: Doubt
    solves: int = 0
