"""The time until a customer is among the first `servers`, or for 0 of them until it leaves."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ...._gate import ROUNDOFF, UNDERFLOW
from ...._lazy import lazy
from ...._types import Floats
from ....blocks.operations import plus, row_sums, scale_rows
from ....errors import OutOfRangeError, SingularMatrixError
from ....markov.description import Description
from ...inversion import Inversions
from ...law import DECISIVE_TAIL, Chances, Complexes, Query, Rhythm
from ...little import Little
from ...protocol import Evidence
from ...rewards import Reward
from ...tails import first_level_with_tail
from ..attempt import LevelAttempt
from ..solved import Solved
from ..solved_attempts import SolvedAttempt
from .arrivals import Arrivals
from .service import Service, service_above
from .shifted import Family, Shifted, applied

# The share that the terms leave out is measured on one side of the product alone.
_MARGIN = 10
# The highest levels of a finite chain are left out as far as they could add this share.
_NEGLIGIBLE = 1e-18
_SMALL = 32


class Stay(Little):
    _attempt: LevelAttempt

    def __init__(self, attempt: LevelAttempt, servers: int, progress: bool) -> None:
        super().__init__(attempt, servers, progress)
        self._description = attempt.description
        self._arrivals: dict[float, Arrivals] = {}
        self._families: dict[tuple[bool, float], Family] = {}
        self._inversions = Inversions(self)

    @property
    def _longest_rise(self) -> int:
        return self._description.longest_jump

    def _later_chances(self, t: Floats, query: Query) -> Chances:
        return self._inversions.chances(t, query)

    @property
    def _solved(self) -> Solved:
        if not isinstance(self._attempt, SolvedAttempt):
            raise OutOfRangeError("the direct way gives only the mean")
        return self._attempt.solved

    @lazy
    def _service(self) -> Service:
        return service_above(self._description, self._servers)

    @lazy
    def _grouped(self) -> Service:
        return self._service.grouped(self._attempt.layout.group)

    def _arrivals_above(self, tail: float) -> Arrivals:
        """Those at the levels with a larger tail, or all where the levels have no end."""
        end = self._description.top
        if end < math.inf:
            end = first_level_with_tail(self._attempt, tail)
        if end not in self._arrivals:
            parts = self._attempt.layout, self._solved, self._service
            self._arrivals[end] = Arrivals(*parts, self._servers, end)
        return self._arrivals[end]

    def _family(self, is_grouped: bool, gap: float) -> Family:
        """-(stay + (1 - gap) fall), as a generator's block."""
        if (is_grouped, gap) not in self._families:
            stay, fall, _ = self._grouped if is_grouped else self._service
            rates = plus(stay, scale_rows(fall, np.full(stay.shape[0], 1 - gap)))
            family = Family(rates, gap * row_sums(fall), self._solved.ar.workers)
            self._families[is_grouped, gap] = family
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
        for weights in self._shown(arrivals.listed):
            values = solver(False, 1.0)(applied(self._service.fall, values))
            total = total + applied(weights, values)
            latest.append(values)
        terms = arrivals.terms(power)[0]
        if terms:
            values = np.stack(list(latest), axis=1).reshape(-1, start.shape[1])
        for gap, own, following, left in self._shown(terms):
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

    def moment(self, k: int) -> Evidence:
        if k == 1 or self._description.top <= self._servers:
            return self._little
        # This raises unless the blocks fix the distribution, even if the mean underflows.
        if self._service and not self._little.value:
            return self._little
        try:
            return self._higher_moment(k)
        except SingularMatrixError:
            raise OutOfRangeError("from some phase a departure is too rare") from None

    def _higher_moment(self, k: int) -> Evidence:
        """Transforms are taken as series in -s, whose coefficients are moments over factorials."""
        size, noises = self._service.size, [ROUNDOFF]

        @cache
        def solver(is_grouped: bool, gap: float) -> Callable[[Floats], Floats]:
            family = self._family(is_grouped, gap)
            # The listed positions may be many, and a few phases are quickest with their inverse.
            is_small = not is_grouped and gap == 1 and size <= _SMALL and family.is_exact
            shifted = Shifted(family, np.zeros(size if is_small else 1))
            once = shifted.solve(np.eye(size)).dot if is_small else shifted.solve

            def solve(b: Floats) -> Floats:
                x, column = np.empty_like(b), 0
                for j in range(k + 1):
                    x[:, j : j + 1] = column = once(b[:, j : j + 1] + column)
                noises.append(float(shifted.noise[0]))
                return x

            return solve

        start = np.outer(np.ones(size), np.arange(k + 1) == 0)
        departure = solver(False, 1.0)(applied(self._service.fall, start))
        mean, top = self._little.value, np.float64(self._description.top)
        # Each customer present adds moment k - 1 of what is left of its time.
        longest = k * top * departure[:, 1].max()
        share = (mean / longest) ** (k - 1) * mean * self._throughput.value / (k * top)
        arrivals = self._arrivals_above(float(_NEGLIGIBLE * share))
        series = self._total(arrivals, k, start, solver) / (arrivals.waiting + arrivals.at_once)
        if not 0 <= (value := float(series[k]) * math.factorial(k)) < math.inf:
            raise OutOfRangeError("the moment overflows")
        relative = k * abs(series[1] / mean - 1) + _MARGIN * arrivals.terms(k)[1] + k * sum(noises)
        slowness = departure[:, k - 1] / departure[:, k - 1].max()
        present = Reward(k, self._servers + 1, weights=partial(self._by_phase, slowness))
        found = Evidence(value, value, float(relative * value))
        return found.plus_relative_errors(self._attempt.evidence(present))

    def _by_phase(self, values: Floats, description: Description, index: int) -> Floats:
        places = self._service.phases.searchsorted(description.stretches[index].phases)
        return values.take(places, mode="clip")

    @lazy
    def _for_probabilities(self) -> Arrivals:
        fastest = float(row_sums(self._service.fall).max())
        return self._arrivals_above(_NEGLIGIBLE * self._throughput.value / max(fastest, UNDERFLOW))

    @lazy
    def positive(self) -> float:
        if self._description.top <= self._servers:
            return 0.0
        arrivals = self._for_probabilities
        return arrivals.waiting / (arrivals.waiting + arrivals.at_once)

    @lazy
    def rhythm(self) -> Rhythm:
        service = self._service
        fastest = float(np.max(row_sums(service.stay) + row_sums(service.fall)))
        return Rhythm.of([service.stay, service.fall], fastest, discrete=False)

    def transform(self, s: Complexes) -> tuple[Complexes, Floats]:
        arrivals = self._for_probabilities
        batch = self._family(arrivals.group > 1, 1 / 4).batch
        try:
            parts = [self._transform(arrivals, s[i : i + batch]) for i in range(0, len(s), batch)]
        except SingularMatrixError:
            raise OutOfRangeError("from some phase a departure is too rare") from None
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

    @lazy
    def sensitivity(self) -> Evidence:
        return self._sensitivity(DECISIVE_TAIL)

    def missed(self, horizon: float) -> Evidence:
        left_over = self._for_probabilities.terms(0)[1] if self.positive else 0.0
        return Evidence(1.0, 1.0, _MARGIN * left_over)
