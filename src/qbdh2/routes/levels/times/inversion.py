"""Survival probabilities from their transform, by a Fourier series under a smooth window.

The times of one octave share a period and a line in the complex plane. The window is flat over a
passband and then falls like erfc, which damps the jump at t = 0 as a Gaussian would. It is widened
until the result stops changing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import erfc

from ...._types import Floats
from .law import Complexes, Law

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

Tolerance = Callable[[Floats], Floats]


def octave_of(t: float, *, discrete: bool) -> int:
    """k such that 2^(k-1) < t <= 2^k."""
    fraction, exponent = math.frexp(t + discrete)
    return exponent - (fraction == 0.5)


class Octave:
    def __init__(self, law: Law, octave: int) -> None:
        self._law, self._period = law, _PERIOD * 2.0**octave
        self._damping = -math.log(_ALIASING) / self._period
        self._terms: Complexes = np.empty(0, complex)
        self._noise: Floats = np.empty(0)
        rhythm = law.rhythm
        self._most_terms = max(_MOST_TERMS, _MOST_WORK // rhythm.size)
        # A mode that outlasts the octave is slower than Gershgorin's discs allow, and than the
        # longest cycle does. Such ripples may lie beyond a gap, where widening would not find them.
        self._ripples = 8 * math.sqrt(rhythm.fastest * 2.0**octave)
        if not law.is_discrete:
            self._ripples = min(self._ripples, 10 * rhythm.longest_cycle)

    def _extend(self, count: int) -> bool:
        law, known = self._law, len(self._terms)
        if count > known:
            s: Any = self._damping + 2j * math.pi * np.arange(known, count) / self._period
            argument = np.expm1(s) if law.is_discrete else s
            if (found := law.transform(argument)) is None:
                return False
            terms = found[0] * np.exp(s) if law.is_discrete else found[0]
            self._terms = np.r_[self._terms, terms]
            self._noise = np.r_[self._noise, found[1] / np.abs(argument)]
        return True

    def _sum(self, t: Floats, window: Floats) -> Floats:
        weights = window * self._terms[: len(window)]
        weights[0] /= 2
        turns = 2j * math.pi * np.arange(len(window)) / self._period
        parts = np.array_split(t, 1 + len(t) // _TIMES_AT_ONCE)
        sums = np.concatenate([(np.exp(np.outer(part, turns)) @ weights).real for part in parts])
        return np.asarray(2 * np.exp(self._damping * t) * sums / self._period)

    def _rounding(self, t: Floats, window: Floats) -> Floats:
        noise = window @ self._noise[: len(window)]
        return np.asarray(2 * np.exp(self._damping * t) * noise / self._period + _ALIASING)

    def survival(self, t: Floats, tolerance: Tolerance) -> tuple[Floats, Floats] | None:
        """The probabilities and their errors. None if the law has no transform."""
        is_covered = self._ripples <= self._most_terms
        passband = self._ripples if is_covered else 0
        # In discrete time the series ends by itself, halfway round the circle.
        whole = self._period / 2 + 1 if self._law.is_discrete else math.inf
        if whole <= (passband + 10 * _WIDTHS[-1] if is_covered else self._most_terms):
            window = np.r_[np.ones(int(whole) - 1), 0.5]
            return (
                (self._sum(t, window), self._rounding(t, window))
                if self._extend(int(whole))
                else None
            )

        around, previous, widths = np.outer(_NEARBY, t).ravel(), None, iter(_WIDTHS)
        while True:
            if (width := next(widths, None)) is None:
                width, passband = _WIDTHS[-1], 1.5 * passband + 2 * _WIDTHS[-1]
            count = int(min(passband + 10 * width, whole - 1))
            window = erfc((np.arange(count) - (count - 5 * width)) / width) / 2
            if not self._extend(count):
                return None
            values = self._sum(around, window).reshape(len(_NEARBY), -1)
            if previous is not None:
                change, noise = np.abs(values - previous).max(axis=0), self._rounding(t, window)
                is_settled = (change <= np.maximum(tolerance(values[0]), noise)).all()
                if is_settled or count > self._most_terms or count >= whole - 1:
                    break
            previous = values
        errors = change + noise
        if not is_covered:
            errors += self._unseen_ripples(t, window)
        return values[0], errors

    def _unseen_ripples(self, t: Floats, window: Floats) -> Floats:
        """A ripple is no higher than the probability of one of its own periods."""
        rhythm = self._law.rhythm
        longest = rhythm.longest_cycle if self._law.is_discrete else self._period / len(window)
        step = 0.01 * t
        return np.asarray(
            np.abs(self._sum(t - step, window) - self._sum(t + step, window)) / step * longest
        )
