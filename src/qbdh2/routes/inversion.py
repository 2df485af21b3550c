"""Survival probabilities from their transform, by a Fourier series under a smooth window.

The times from 2^(k-1) to 2^k share a period and a line in the complex plane. The window is flat
over a passband and then falls like erfc, which damps the jump at t = 0 as a Gaussian would. It is
widened until the result stops changing. Ripples may lie beyond a gap, where widening would not find
them, so the passband covers all frequencies at which the chain could still be ringing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from scipy.special import erfc

from .._lazy import lazy
from .._types import Floats
from ..errors import OutOfRangeError
from .law import DECISIVE_TAIL, Chances, Complexes, Query, Transformed
from .protocol import Evidence

# The period, in units of the octave's end. Damping leaves this much of the following periods, and
# magnifies errors by its sixth root.
_PERIOD, _ALIASING = 6, 1e-12
# The widths of the first windows, in terms. Each falls from 1 to 0 over ten widths.
_WIDTHS = (9, 12, 15, 18, 21)
# The terms of a series are limited to this many, or to more for few phases.
_MOST_TERMS, _MOST_WORK = 4096, 400_000
# Two windows also have to agree at these multiples of t, lest they do so at a point of symmetry.
_NEARBY = np.array([1, 0.97, 1.03])
_TIMES_AT_ONCE = 64
# Doubles can hold both a time and its reciprocal up to this exponent.
HIGHEST_EXPONENT = 900
_TOO_MUCH_MISSED = 1e-3

Tolerance = Callable[[Floats], Floats]


def exponent_of(t: float, *, discrete: bool) -> int:
    """k such that 2^(k-1) < t <= 2^k."""
    fraction, exponent = math.frexp(t + discrete)
    return exponent - (fraction == 0.5)


class _Terms:
    """Those of the series on one side of a frequency, which is in turns for each step."""

    def __init__(self, law: Transformed, period: float, centre: Fraction, side: int) -> None:
        self._law, self._period, self._centre, self._side = law, period, centre, side
        self._damping = -math.log(_ALIASING) / period
        self._known: tuple[Complexes, Floats] = np.empty(0, complex), np.empty(0)

    def _first(self, count: int) -> tuple[Complexes, Floats]:
        law, (terms, noise) = self._law, self._known
        if count > len(terms):
            turns = float(self._centre) + self._side * np.arange(len(terms), count) / self._period
            s: Any = self._damping + 2j * math.pi * turns
            argument = np.expm1(s) if law.is_discrete else s
            more, errors = law.transform(argument)
            terms = np.r_[terms, more * np.exp(s) if law.is_discrete else more]
            self._known = terms, noise = terms, np.r_[noise, errors / np.abs(argument)]
        return terms[:count], noise[:count]

    def sum(self, t: Floats, window: Floats) -> tuple[Floats, Floats]:
        """Their part of the probabilities, and its rounding error."""
        (terms, noise), centre = self._first(len(window)), self._centre
        weights = window * terms
        weights[0] /= 2
        turns = 2j * math.pi * self._side * np.arange(len(window)) / self._period
        parts = np.array_split(t, 1 + len(t) // _TIMES_AT_ONCE)
        sums = np.concatenate([np.exp(np.outer(part, turns)) @ weights for part in parts])
        sums *= np.exp(2j * math.pi * float(centre) * (t % centre.denominator))
        scale = 2 * np.exp(self._damping * t) / self._period
        return scale * sums.real, scale * (window @ noise)


class Inversion:
    """For the times with one exponent."""

    def __init__(self, law: Transformed, exponent: int) -> None:
        self._law, self._period, rhythm = law, _PERIOD * 2.0**exponent, law.rhythm
        self._most_terms = max(_MOST_TERMS, _MOST_WORK // rhythm.size)
        self._slow = _Terms(law, self._period, Fraction(0), 1)
        # A mode that lasts so long is slower than Gershgorin's discs allow, and than the longest
        # cycle does. In discrete time the second holds around each rational frequency.
        self._fastest = 8 * math.sqrt(rhythm.fastest * 2.0**exponent)
        self._passband = min(self._fastest, 10 * rhythm.longest_cycle)

    @lazy
    def _periodic(self) -> list[_Terms] | None:
        """Around the frequencies of a discrete chain's cycles. None if they are too many."""
        longest, period = self._law.rhythm.longest_cycle, self._period
        if not self._law.is_discrete or self._fastest < period / longest:
            return []
        count = self._passband + 10 * _WIDTHS[-1]
        if count * longest**2 > min(3 * self._most_terms, period / 2):
            return None
        centres = {Fraction(p, q) for q in range(2, longest + 1) for p in range(1, q // 2 + 1)}
        sides = [(c, side) for c in sorted(centres) for side in (-1, 1) if side < 0 or 2 * c < 1]
        return [_Terms(self._law, period, *own) for own in sides]

    def survival(self, t: Floats, tolerance: Tolerance) -> tuple[Floats, Floats]:
        """The probabilities and their errors."""
        is_covered = self._passband <= self._most_terms and self._periodic == []
        passband = self._passband if is_covered else 0
        # In discrete time the series ends by itself, halfway round the circle.
        whole = self._period / 2 + 1 if self._law.is_discrete else math.inf
        if whole <= (passband + 10 * _WIDTHS[-1] if is_covered else self._most_terms):
            values, noise = self._slow.sum(t, np.r_[np.ones(int(whole) - 1), 0.5])
            return values, noise + _ALIASING
        if not is_covered and self._fastest <= self._most_terms:
            is_covered, passband = True, self._fastest
        values, errors, window = self._settled([self._slow], passband, t, tolerance, whole - 1)
        if is_covered:
            return values, errors
        errors = errors + self._unseen_ripples(t, window)
        if self._periodic and (errors > tolerance(values)).any():
            apart = self._period / 2 / self._law.rhythm.longest_cycle**2
            series = [self._slow, *self._periodic]
            return self._settled(series, self._passband, t, tolerance, apart)[:2]
        return values, errors

    def _settled(
        self, series: list[_Terms], passband: float, t: Floats, tolerance: Tolerance, most: float
    ) -> tuple[Floats, Floats, Floats]:
        """The probabilities, their errors, and the window of at most `most` terms."""
        around, previous, widths = np.outer(_NEARBY, t).ravel(), None, iter(_WIDTHS)
        if len(series) > 1:
            around = around.round()
        while True:
            if (width := next(widths, None)) is None:
                width, passband = _WIDTHS[-1], 1.5 * passband + 2 * _WIDTHS[-1]
            count = int(min(passband + 10 * width, most))
            window = erfc((np.arange(count) - (count - 5 * width)) / width) / 2
            sums = np.sum([terms.sum(around, window) for terms in series], axis=0)
            values, noises = sums.reshape(2, len(_NEARBY), -1)
            if previous is not None:
                change, noise = np.abs(values - previous).max(axis=0), noises[0] + _ALIASING
                is_settled = (change <= np.maximum(tolerance(values[0]), noise)).all()
                if is_settled or count * len(series) > self._most_terms or count > most - 1:
                    return values[0], change + noise, window
            previous = values

    def _unseen_ripples(self, t: Floats, window: Floats) -> Floats:
        """A ripple is no higher than the probability of one of its own periods."""
        law, longest, step = self._law, self._period / len(window), 0.01 * t
        if law.is_discrete:
            longest = min(longest, law.rhythm.longest_cycle)
        before, after = (self._slow.sum(t + shift, window)[0] for shift in (-step, step))
        return np.asarray(np.abs(before - after) / step * longest)


class Inversions:
    """The probabilities of a law, at any times."""

    def __init__(self, law: Transformed) -> None:
        self._law, self._by_exponent = law, dict[int, Inversion]()

    def chances(self, t: Floats, query: Query) -> Chances:
        law, clipped = self._law, np.clip(t, 2.0**-HIGHEST_EXPONENT, 2.0**HIGHEST_EXPONENT)
        exponents = np.array([exponent_of(own, discrete=law.is_discrete) for own in clipped])
        survival, noise = np.full(len(t), law.positive), np.zeros(len(t))
        errors = [(noise, Evidence(1.0, 1.0, 1.0))]

        def aim(values: Floats) -> Floats:
            return query.aim(1 - values if query.is_lower else values)

        for exponent in np.unique(exponents[t > 0]).tolist():
            own, missed = (exponents == exponent) & (t > 0), law.missed(2.0**exponent)
            errors.append((1.0 * own, missed))
            # The inversion is costly, and cannot mend what is missed already.
            flows = sum(part.flow * part.time for part in missed.unresolved)
            if law.positive and missed.imbalance + flows < _TOO_MUCH_MISSED:
                if exponent not in self._by_exponent:
                    self._by_exponent[exponent] = Inversion(law, exponent)
                values, noise[own] = self._by_exponent[exponent].survival(clipped[own], aim)
                survival[own] = np.clip(values, 0, law.positive)
        if not np.isfinite(survival).all():
            raise OutOfRangeError
        unsure = np.maximum(np.minimum(survival, 1 - survival), DECISIVE_TAIL)
        if (is_unsure := (t > 0) | (law.positive < 1)).any():
            errors.append((unsure * is_unsure, law.sensitivity))
        return Chances(1 - survival if query.is_lower else survival, errors)
