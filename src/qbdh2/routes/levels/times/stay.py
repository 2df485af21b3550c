"""The time until a customer is among the first `servers`, or for 0 of them until it leaves."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ...._gate import ROUNDOFF, UNDERFLOW
from ...._lazy import lazy
from ...._types import Floats
from ....blocks.operations import plus, row_sums, scale_rows
from ....errors import OutOfRangeError, SingularMatrixError, UndeterminedError
from ....markov.rows import DISCRETE
from ..attempt import Attempt, Estimate
from ..distribution import Distribution
from .arrivals import Arrivals
from .law import Complexes, Rhythm
from .service import Service, service_above
from .shifted import Family, Shifted, applied

# With this tail right to rtol, smaller probabilities are within their absolute tolerance.
_DECISIVE_TAIL = 1e-5
# The share that the terms leave out is measured on one side of the product alone.
_MARGIN = 10


class Stay:
    is_discrete = False

    def __init__(self, distribution: Distribution, servers: int) -> None:
        if distribution.layout.description.time == DISCRETE:
            raise UndeterminedError(
                "in discrete time an arrival and a departure in one step hide in local, so the "
                "blocks fix neither a customer's time nor even the rate of arrivals",
                "divide the mean level by the rate that you know",
            )
        self._distribution, self._servers = distribution, servers
        self._nobody_waits = distribution.layout.top <= servers
        self._arrivals: dict[Attempt, Arrivals] = {}
        self._families: dict[tuple[bool, float], Family] = {}

    @lazy
    def _service(self) -> Service:
        return service_above(self._distribution.layout.description, self._servers)

    @lazy
    def _grouped(self) -> Service:
        return self._service.grouped(self._distribution.layout.group)

    def _arrivals_of(self, attempt: Attempt) -> Arrivals:
        if attempt not in self._arrivals:
            self._arrivals[attempt] = Arrivals(
                self._distribution, attempt.solved, self._service, self._servers
            )
        return self._arrivals[attempt]

    def _family(self, is_grouped: bool, gap: float) -> Family:
        """-(stay + (1 - gap) fall), as a generator's block."""
        if (is_grouped, gap) not in self._families:
            stay, fall, _ = self._grouped if is_grouped else self._service
            rates = plus(stay, scale_rows(fall, np.full(stay.shape[0], 1 - gap)))
            workers = next(iter(self._distribution.attempts)).solved.ar.workers
            self._families[is_grouped, gap] = Family(rates, gap * row_sums(fall), workers)
        return self._families[is_grouped, gap]

    def _total(
        self,
        arrivals: Arrivals,
        power: int,
        start: Any,
        solver: Callable[[bool, float], Callable[[Any], Any]],
    ) -> Any:
        """The arrivals that wait, each times the transform of its departures.

        `start` is that of no departure, and `solver` inverts a family's matrix on such arrays.
        """
        total, values, latest = 0 * start[0], start, deque[Any](maxlen=arrivals.group)
        for weights in arrivals.listed:
            values = solver(False, 1.0)(applied(self._service.fall, values))
            total = total + applied(weights, values)
            latest.append(values)
        terms = arrivals.terms(power)[0]
        if terms:
            values = np.stack(list(latest), axis=1).reshape(-1, start.shape[1])
        for gap, own, following, left in terms:
            later = solver(arrivals.group > 1, gap)(applied(self._grouped.fall, values))
            total = total + applied(own, values) + applied((1 - gap) * own + following, later)
            # In place, as fresh arrays of this size cost more than the arithmetic.
            values *= gap - 1
            later *= gap * (2 - gap)
            values += later
            # At high frequencies the departures' side dies out first.
            if (
                not power
                and left < math.inf
                and left * np.abs(values).max() < ROUNDOFF * arrivals.waiting
            ):
                break
        return total

    @lazy
    def _throughput(self) -> Estimate:
        if not (found := self._distribution.throughput()).value:
            raise UndeterminedError("no customer is ever admitted, so none has a time")
        return found

    def _mean(self, attempt: Attempt) -> Estimate:
        """By Little's law."""
        distribution, rate = self._distribution, self._throughput
        rewards = (
            distribution.layout.excess(self._servers)
            if self._servers
            else distribution.layout.moment(1)
        )
        count = attempt.estimate(rewards, distribution.rtol / 4)
        mean = max(count.value, 0) / rate.value
        return Estimate(mean, (count.error + mean * rate.error) / rate.value, mean)

    @lazy
    def _little(self) -> Estimate:
        return self._distribution.best(self._mean, 1, 1 / self._throughput.value)[0]

    def _moment(self, k: int, attempt: Attempt) -> Estimate:
        """Transforms are taken as series in -s, whose coefficients are moments over factorials."""
        distribution, arrivals = self._distribution, self._arrivals_of(attempt)
        solvers = cache(lambda is_grouped, gap: Shifted(self._family(is_grouped, gap), np.zeros(1)))
        noises = [ROUNDOFF]

        def solver(is_grouped: bool, gap: float) -> Callable[[Floats], Floats]:
            def solve(b: Floats) -> Floats:
                shifted, x = solvers(is_grouped, gap), np.zeros_like(b)
                for j in range(k + 1):
                    x[:, j : j + 1] = shifted.solve(b[:, j : j + 1] + x[:, max(j - 1, 0), None])
                noises.append(float(shifted.noise[0]))
                return x

            return solve

        start = np.outer(np.ones(self._service.size), np.arange(k + 1) == 0)
        series = self._total(arrivals, k, start, solver) / (arrivals.waiting + arrivals.at_once)
        value = float(series[k]) * math.factorial(k)
        # The time is about as sensitive as the queue that it leaves behind.
        levels = [
            attempt.estimate(distribution.layout.tail(self._servers + 1), distribution.rtol),
            distribution.moment_of(k, attempt),
        ]
        relative = sum(level.relative_error for level in levels)
        relative += k * abs(series[1] / max(self._little.value, UNDERFLOW) - 1)
        relative += _MARGIN * arrivals.terms(k)[1] + k * sum(noises)
        return Estimate(value, float(relative * abs(value)) if relative >= 0 else math.inf, value)

    def moment(self, k: int, rtol: float) -> Estimate | None:
        if k == 1 or self._nobody_waits:
            return self._little
        # This raises unless the blocks fix the distribution, even if the mean underflows.
        if self._service and not self._little.value:
            return self._little
        found = self._distribution.best(lambda attempt: self._moment(k, attempt), 0, 0)[0]
        return found if math.isfinite(found.value) else None

    @lazy
    def _for_probabilities(self) -> tuple[Arrivals, float]:
        """The arrivals, and the relative error of the distribution that they come from."""
        _ = self._service, self._throughput
        tail, attempt = self._distribution.last_tail_above(_DECISIVE_TAIL)
        relative = tail.relative_error + self._throughput.relative_error
        return self._arrivals_of(attempt), relative

    @lazy
    def positive(self) -> float:
        if self._nobody_waits:
            return 0.0
        arrivals = self._for_probabilities[0]
        return arrivals.waiting / (arrivals.waiting + arrivals.at_once)

    @lazy
    def rhythm(self) -> Rhythm:
        service = self._service
        fastest = float(np.max(row_sums(service.stay) + row_sums(service.fall)))
        return Rhythm.of([service.stay, service.fall], fastest, discrete=False)

    def transform(self, s: Complexes) -> tuple[Complexes, Floats] | None:
        arrivals = self._for_probabilities[0]
        batch = self._family(arrivals.group > 1, 1 / 4).batch
        try:
            parts = [self._transform(arrivals, s[i : i + batch]) for i in range(0, len(s), batch)]
        except (SingularMatrixError, OutOfRangeError):
            return None
        totals, noise = map(np.concatenate, zip(*parts, strict=True))
        return (arrivals.waiting - totals) / (arrivals.waiting + arrivals.at_once) / s, noise

    def _transform(self, arrivals: Arrivals, s: Complexes) -> tuple[Complexes, Floats]:
        made: dict[tuple[bool, float], Shifted] = {}

        def solver(is_grouped: bool, gap: float) -> Callable[[Any], Any]:
            if (is_grouped, gap) not in made:
                made[is_grouped, gap] = Shifted(self._family(is_grouped, gap), s)
            return made[is_grouped, gap].solve

        total = self._total(arrivals, 0, np.ones((self._service.size, len(s)), complex), solver)
        # The errors of successive solves add up like a random walk.
        solves = math.sqrt(len(arrivals.listed) + len(arrivals.terms(0)[0]))
        noise = np.max([shifted.noise for shifted in made.values()], axis=0)
        return total, self.positive * solves * (noise + ROUNDOFF)

    def bias(self, survival: Floats) -> Floats:
        arrivals, relative = self._for_probabilities
        unsure = np.maximum(np.minimum(survival, 1 - survival), _DECISIVE_TAIL)
        return np.asarray(relative * unsure + _MARGIN * arrivals.terms(0)[1])
