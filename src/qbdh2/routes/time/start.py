"""The distribution that a course begins with, and the chain that it follows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np

from ..._machine import MAX_SIZE
from ..._types import Floats, Indices
from ...markov.description import Description
from ...native.listing import States
from ..protocol import Rung
from ..states.space import Numbers
from ..states.table import Table
from .span import Doubt


class Start(NamedTuple):
    """Distinct states, each with the place of its phase in the `labels`.

    Here the doubt `of_peak` is already an error of all weights together.
    """

    levels: Indices
    places: Numbers
    labels: Sequence[Hashable]
    weights: Floats
    doubt: Doubt = Doubt()


Phases = Callable[[Start], Numbers]


def phases_in(description: Description, start: Start) -> Numbers:
    """As a BlockSpace numbers them, with -1 for states that the description lacks."""
    if description.labels is None:
        numbers = [int(own) if isinstance(own, Integral) else -1 for own in start.labels]
        numbers = [own if 0 <= own < MAX_SIZE else -1 for own in numbers]
    else:
        known = {label: place for place, label in enumerate(description.labels)}
        numbers = [known.get(own, -1) for own in start.labels]
    phases, order = np.array(numbers)[start.places], np.argsort(start.levels, kind="stable")
    levels, firsts = np.unique(start.levels[order], return_index=True)
    for level, own in zip(levels.tolist(), np.split(order, firsts[1:]), strict=True):
        there = description.stretch_at(level).phases if level <= description.top else ()
        phases[own[~np.isin(phases[own], there)]] = -1
    return phases


class Repeats(NamedTuple):
    """The levels recur without end, as a Fold takes it."""

    first: int
    period: int
    is_claimed: bool


class Process(NamedTuple):
    """`start` is closer at higher rungs, and `phases` numbers its own, with -1 for unknown ones."""

    table: Table
    start: Callable[[Rung], Start]
    phases: Phases
    is_discrete: bool
    workers: int = 1
    progress: bool = False
    repeats: Repeats | None = None

    def origin(self, rung: Rung, negligible: float) -> tuple[States, Floats, Doubt]:
        """Without the least likely states, as far as they are negligible together."""
        start = self.start(rung)
        phases, weights = self.phases(start), start.weights
        rising = np.argsort(weights, kind="stable")
        is_kept = np.empty(len(weights), bool)
        is_kept[rising] = weights[rising].cumsum() > negligible
        is_known = phases >= 0
        dropped, unknown = (float(weights[own].sum()) for own in (is_known & ~is_kept, ~is_known))
        is_kept &= is_known
        states = self.table.listing.find(start.levels[is_kept], phases[is_kept])
        return states, weights[is_kept], start.doubt.plus(Doubt(0.0, 0.0, dropped, unknown))
