"""From the start to a horizon in spans, each by the cheapest method that suits it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._lazy import lazy
from ..._types import Floats
from ...errors import TooLargeError
from ...native.fronts import Plan, plan_within
from ...native.listing import States
from ...reduction.history import progress_bar
from ..protocol import Rung
from . import costs
from .arnoldi import projected
from .krylov import MOST_STEPS, USUAL_STEPS
from .span import Doubt, Span, Task
from .squaring import squared
from .start import Process
from .truncation import Lister, Truncation
from .uniformization import uniformized

# A span of Arnoldi's is at most this many times as long as the time before it.
REACH = 7.0
# One solve settles a chain that has come to rest. Its reach is then squared, as far as from this.
_REACH_AT_REST = 1e150
# Uniformization goes on for this many steps before the choice is made again: at least, and at most.
_FEWEST_STEPS, _MOST_STEPS = 300, 20_000
# Once a faster state has turned up, the rate of uniformization leaves this much room for more.
_HEADROOM = 1.25
# The states are multiplied by no less and no more, when a span of fixed states has lost its budget.
_LEAST_GROWTH, _MOST_GROWTH = 1.3, 5.0
_USUAL_POWER, _SPARE = 0.75, 1.15
# Arnoldi's method must be this much cheaper, as a small probability may need another after all.
_HANDICAP = 1.5
_HOPELESS_LOSS = 1e-2
_TICKS = 1000


class Leg(NamedTuple):
    """A span from the time `begin`, the doubts up to its end, and the largest vector before it."""

    begin: float
    span: Span
    doubt: Doubt
    peak: Floats
    tick: Callable[[float], object]


class Course:
    """At effort 0 it may subtract. TooLargeError if it would take more than about `patience` s.

    The first of the `gauges` is the probability that still matters, and once that is negligible
    the course ends early.
    """

    def __init__(
        self,
        process: Process,
        rung: Rung,
        budget: float,
        patience: float,
        gauges: Callable[[Truncation], Floats] | None = None,
    ) -> None:
        self._process, self.rung, self.budget = process, rung, budget
        self._patience, self._gauges = patience, gauges
        self._reach, self._headroom, self._asked = REACH, 1.0, 0.0
        self._plan: tuple[Truncation, Plan | None] | None = None
        self._too_wide, self._solves = math.inf, USUAL_STEPS
        self._exhausted: list[tuple[float, int]] = []
        self.spent, self.has_subtracted, self.is_whole = 0.0, False, False
        self.obstacle: str | None = None

    @lazy
    def origin(self) -> tuple[States, Floats, Doubt]:
        states, weights, doubt = self._process.origin(self.rung, self.budget)
        self.has_subtracted = doubt.of_peak > 0
        return states, weights, doubt._replace(of_peak=0, unsettled=doubt.unsettled + doubt.of_peak)

    def legs(self, times: Floats, horizon: float, is_cumulative: bool = False) -> Iterator[Leg]:
        """The `times` ascend, and each is wanted from the first span that reaches it."""
        process, now, shown = self._process, 0.0, 0
        with progress_bar(process.progress, "time", "‰") as bar:

            def tick(offset: float = 0.0) -> None:
                nonlocal shown
                if process.progress and horizon:
                    before, shown = shown, max(shown, int((now + offset) / horizon * _TICKS))
                    bar(_TICKS - shown, shown - before)

            lister = Lister(process.table, tick)
            states, weights, doubt = self.origin
            truncation = lister.around(states, weights)
            vector, peak = truncation.padded(np.r_[0, weights]), np.zeros(1)
            options = process.is_discrete, is_cumulative, self._gauges, tick, process.workers
            while True:
                task = Task(truncation, vector, horizon - now, self.budget, times - now, *options)
                span = self._span(task, now, lister)
                if isinstance(span, Span) and (span.length or not task.length):
                    if span.doubt.of_peak:
                        peak = np.maximum(span.truncation.padded(peak), vector)
                    if lister.obstacle and span.end[0] > _HOPELESS_LOSS:
                        raise TooLargeError(f"by time {now + span.length:g} {lister.obstacle}")
                    doubt = doubt.plus(span.doubt)
                    yield Leg(now, span, doubt, peak, tick)
                    now, times = now + span.length, times[len(span.wanted) - 1 :]
                    vector = span.end
                    if span.length == task.length or self._left(span.truncation, vector) < 1:
                        break
                truncation = span if isinstance(span, Truncation) else span.truncation
                if isinstance(span, Span) and span.length < self._asked:
                    factor = self._growth(truncation, now, horizon)
                    truncation = lister.widened(truncation, vector, factor) or truncation
                vector = truncation.padded(vector)
            self.obstacle, last = lister.obstacle, span.truncation
            self.is_whole = last.is_closed or 2 * last.size > process.table.space.state_count
            tick(horizon - now)

    def _left(self, truncation: Truncation, vector: Floats) -> float:
        """The probability that still matters, in budgets."""
        alive = 1.0 if self._gauges is None else float(vector @ self._gauges(truncation)[:, 0])
        return alive / self.budget

    def _growth(self, truncation: Truncation, now: float, horizon: float) -> float:
        """The states that a time needs are taken to grow as a power of it."""
        is_again = any(time == now for time, _ in self._exhausted)
        self._exhausted.append((now, truncation.size))
        if not now or is_again:
            return 2.0
        power = _USUAL_POWER
        # Times that are close together would give it poorly.
        if earlier := [own for own in self._exhausted if 0 < 3 * own[0] < now]:
            power = math.log(truncation.size / earlier[-1][1]) / math.log(now / earlier[-1][0])
        needed = math.log(_SPARE) + min(power, 4) * math.log(horizon / now)
        return max(math.exp(needed / math.ceil(needed / math.log(_MOST_GROWTH))), _LEAST_GROWTH)

    def _span(self, task: Task, now: float, lister: Lister) -> Span | Truncation:
        """Or only a truncation, on which to choose again."""
        truncation, left = task.truncation, task.length
        most_lost = math.inf if lister.obstacle else self.budget
        rate = 1.0 if task.is_discrete else self._headroom * truncation.fastest or 1 / (left or 1)
        by_squares = costs.of_squaring(truncation, rate, left, len(task.offsets), bool(task.gauges))
        length = min(self._reach * now, left)
        length = math.floor(length) if task.is_discrete else length
        if length and not self.rung.effort:
            spans = max(math.log1p(left / now) / math.log1p(self._reach), 1)
            rival = min(costs.of_uniformization(truncation, rate, length), by_squares / spans)
            is_tight = length * (task.vector @ truncation.generator.losses) > most_lost
            if is_tight and _HANDICAP * costs.of_arnoldi(truncation, self._solves) < rival:
                factor = self._growth(truncation, now, now + left)
                return lister.widened(truncation, task.vector, factor) or truncation
            if plan := self._plan_within(truncation, rival / _HANDICAP):
                cost = costs.of_arnoldi(truncation, self._solves, plan.values, plan.operations)
                if _HANDICAP * cost < rival:
                    self._spend(cost, spans * cost, task, now)
                    return self._projected(self._shortened(task, length), plan, now, most_lost)
        # Arnoldi's method needs a first span by another, and may then be the cheapest by far.
        others = costs.of_uniformization(truncation, rate, left)
        if not self.rung.effort and rate * now < 100 * _FEWEST_STEPS:
            spans = math.log1p(rate * left / _FEWEST_STEPS) / math.log1p(REACH)
            others = min(others, spans * costs.of_arnoldi(truncation, self._solves))
        if by_squares < others and (now or truncation.is_closed):
            self._spend(by_squares, by_squares, task, now)
            return squared(self._shortened(task, left), most_lost)
        length = min(max(self._reach * now, _FEWEST_STEPS / rate), _MOST_STEPS / rate)
        length = left if left < 3 * length else math.ceil(length) if task.is_discrete else length
        self._spend(
            costs.of_uniformization(truncation, rate, length), min(others, by_squares), task, now
        )
        self._reach = min(1.2 * self._reach, REACH)
        span = uniformized(self._shortened(task, length), lister, rate)
        if isinstance(span, Truncation):
            self._headroom = _HEADROOM
        return span

    def _projected(self, task: Task, plan: Plan, now: float, most_lost: float) -> Span | Truncation:
        """Spans are shortened when they settle slowly, until uniformization is the cheaper."""
        span = projected(task, plan, most_lost)
        self.has_subtracted |= span is not None
        self._solves = max(span.solves, USUAL_STEPS) if span else MOST_STEPS
        is_slow = self._solves == MOST_STEPS
        if span and span.solves == 1:
            self._reach = max(self._reach, min(span.length / now, _REACH_AT_REST) ** 2)
        else:
            self._reach = task.length / now / 4 if is_slow else min(1.5 * self._reach, REACH)
        return span or task.truncation

    def _shortened(self, task: Task, length: float) -> Task:
        self._asked = length
        return task._replace(length=length, offsets=task.offsets[task.offsets <= length])

    def _plan_within(self, truncation: Truncation, seconds: float) -> Plan | None:
        if costs.of_arnoldi(truncation, self._solves) > seconds:
            return None
        if self._plan is None or self._plan[0] is not truncation or self._plan[1] is None:
            own, inner = truncation.generator, slice(truncation.generator.starts[1], None)
            pattern = truncation.size - 1, own.sources[inner] - 1, own.targets[inner] - 1
            operations = seconds / costs.DENSE / 2
            # A search that has failed is repeated only for a far larger allowance.
            if self._plan and self._plan[1] is None and operations < 4 * self._too_wide:
                return None
            self._plan, self._too_wide = (truncation, plan_within(*pattern, operations)), operations
        return self._plan[1]

    def _spend(self, cost: float, to_the_end: float, task: Task, now: float) -> None:
        alive = self._left(task.truncation, task.vector) * self.budget
        if 0 < alive < 1 and now:
            # At its rate so far, a passage may be over before the horizon.
            to_the_end *= min(now * math.log(self.budget) / math.log(alive) / task.length, 1)
        is_foreseen = self.spent > self._patience / 50 or now + self._asked == now > 0
        if self.spent + (max(cost, to_the_end) if is_foreseen else cost) > self._patience:
            raise TooLargeError(
                f"by time {now:g} the chain has reached {task.truncation.size:,} states, and to "
                f"follow them until {now + task.length:g} would take too long",
                "ask for an earlier time",
            )
        self.spent += cost
