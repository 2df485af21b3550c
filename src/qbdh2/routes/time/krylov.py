"""Shift-and-invert Arnoldi, for spans that are long beside the fastest move.

With M = inverse(I - h Q), Arnoldi's process gives V M = H V + e v, where the rows of V are
orthonormal, e is 0 but for its last entry, and v is the next row. The vector at time s is taken as
y(s) V, where y' = y A and A = (I - inverse(H)) / h. With r(s) = y(s) inverse(H) e, an integration
by parts shows that its error at time t is, up to its sign,

    r(t) v  -  r(0) v exp(t Q)  +  the integral of (r / h - r') v exp((t - s) Q) ds.

As exp(s Q) is stochastic, that is bounded whatever the eigenvalues of Q, so a fast cycle cannot go
unseen. The bound is small only if the start is smooth, and so a span is at most a few times as long
as the time before it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._gate import ROUNDOFF
from ..._types import Floats
from ...hmatrix.norms import random_signs

USUAL_STEPS, MOST_STEPS = 32, 72
# Steps beyond convergence bring eigenvalues of rounding alone, so the first few are all checked.
_CHECKED, _CHECK_EVERY = 4, 3
_TERMS = 11
_CANCELLED = 0.05
# The rounding errors of y are measured by changing H by this much, relatively.
_NUDGE, _MARGIN = 4 * ROUNDOFF, 8
# The span, in units of the shift h; and the times at which it is looked at.
SHIFTS, _SAMPLES = 12, 32


def _exponential(a: Floats, time: float, is_discrete: bool) -> Floats:
    """exp(time a), or (I + a) ** time, less the identity, whose digits would crowd out a's.

    It takes sums and products alone, so that tiny entries keep their digits, as in Padé's method
    they do not.
    """
    if is_discrete:
        total, digits = np.zeros_like(a), bin(int(time))[2:]
    else:
        halvings = max(math.frexp(time * np.abs(a).sum(axis=1).max())[1] + 3, 0)
        short, digits = a * math.ldexp(time, -halvings), "0" * halvings
        total = short / _TERMS
        for k in range(_TERMS - 1, 0, -1):
            total = (short + total @ short) / k
    for digit in digits:
        total = 2 * total + total @ total
        if digit == "1":
            total = total + a + total @ a
    return total


class Projection(NamedTuple):
    """A, y at some times up to the span's end, and by each the sum of the factors of v.

    y times the `residual` is r.
    """

    a: Floats
    residual: Floats
    times: Floats
    samples: Floats
    bounds: Floats

    @classmethod
    def of(cls, hessenberg: Floats, length: float, is_discrete: bool) -> Projection:
        count, shift = len(hessenberg), length / SHIFTS
        inverse = np.linalg.inv(hessenberg[:, :count])
        a, residual = (np.eye(count) - inverse) / shift, inverse[:, -1] * hessenberg[-1, -1]
        stride = length / _SAMPLES
        # Times that double show the fast modes, and then even ones the slow.
        halvings = max(math.frexp(stride * np.abs(a).sum(axis=1).max())[1], 0)
        if is_discrete:
            halvings = min(halvings, max(math.frexp(stride)[1] - 1, 0))
        time = stride / 2**halvings
        time = math.ceil(time) if is_discrete else time
        change = _exponential(a, time, is_discrete)
        times, samples = [0.0], [np.eye(count)[0]]
        for _ in range(halvings):
            times.append(time)
            samples.append(samples[0] + change[0])
            time, change = 2 * time, 2 * change + change @ change
        y = samples[0]
        for k in range(1, _SAMPLES + 1):
            times.append(k * time)
            samples.append(y := y + y @ change)
        rows = np.array(samples)
        r, slopes = np.abs(rows @ residual), np.abs(rows @ (residual / shift - a @ residual))
        integrals = np.r_[0, (np.maximum(slopes[1:], slopes[:-1]) * np.diff(times)).cumsum()]
        bounds = r[0] + np.maximum.accumulate(r) + integrals
        return cls(
            a, residual, np.array(times, float), rows, np.where(bounds >= 0, bounds, math.inf)
        )

    def summed(self, flows: Floats) -> Floats:
        """The integrals of flows that are given at the `times`."""
        return np.asarray(np.r_[0, ((flows[1:] + flows[:-1]) / 2 * np.diff(self.times)).cumsum()])

    def at(self, offsets: Floats, is_discrete: bool, is_cumulative: bool = False) -> Floats:
        """y, or its integral, which a further row of A gathers."""
        count = len(self.a)
        a = np.zeros((count + 1, count + 1))
        a[1:, 1:], a[0, 1] = self.a, 1 / self.times[-1]
        rows = [_exponential(a, time, is_discrete)[:2, 1:] for time in offsets.tolist()]
        both = np.reshape(rows, (len(offsets), 2, count))
        if is_cumulative:
            return np.asarray(both[:, 0] * self.times[-1])
        return np.asarray(both[:, 1] + np.eye(count)[0])


class Basis:
    """For a span of this `length`. `weights` are those of the inner product."""

    def __init__(
        self,
        start: Floats,
        times_m: Callable[[Floats], Floats],
        length: float,
        is_discrete: bool,
        weights: Floats | None = None,
    ) -> None:
        self._times_m, self._weights = times_m, weights
        self._length, self._is_discrete = length, is_discrete
        self.rows = np.empty((MOST_STEPS + 1, len(start)))
        self.hessenberg, self.count = np.zeros((MOST_STEPS, MOST_STEPS + 1)), 0
        start = start / (total := np.abs(start).sum())
        self.rows[0] = start / (norm := math.sqrt(start @ self._weighted(start)))
        self.norm = float(total * norm)

    def _weighted(self, row: Floats) -> Floats:
        return row if self._weights is None else row * self._weights

    def _extend(self) -> bool:
        """Whether there is a further row."""
        known, entries = self.rows[: self.count + 1], self.hessenberg[self.count]
        row = self._times_m(known[-1])
        # The bound does not rest on orthogonality, so one pass will do unless most of it cancels.
        for _ in range(2):
            parts = known @ self._weighted(row)
            row -= parts @ known
            entries[: len(known)] += parts
            if (norm := math.sqrt(row @ self._weighted(row))) > _CANCELLED * np.abs(parts).max():
                break
        entries[len(known)] = norm
        self.rows[len(known)], self.count = row / norm if norm else 0, len(known)
        return bool(norm) and self.count < min(MOST_STEPS, len(row))

    def best(
        self, size_of: Callable[[Floats], float], budget: float, tick: Callable[[], object]
    ) -> tuple[float, Projection | None]:
        """Steps until the errors are within the budget. Their least size, and its projection."""
        best: tuple[float, Projection | None] = math.inf, None
        while True:
            is_last, count = not self._extend(), self.count
            tick()
            if not is_last and count > _CHECKED and count % _CHECK_EVERY:
                continue
            hessenberg = self.hessenberg[:count, : count + 1]
            try:
                found = Projection.of(hessenberg, self._length, self._is_discrete)
            except (np.linalg.LinAlgError, ValueError, OverflowError):
                found = None
            if found is not None and found.bounds[-1] < math.inf:
                size = size_of(self.norm * found.bounds[-1] * np.abs(self.rows[count]))
                best = (size, found) if size < best[0] else best
                # Further steps cannot undo the rounding of the earlier ones.
                is_last |= size <= budget or found.bounds[-1] < ROUNDOFF / 100
            if is_last:
                return best

    def leaks(self, found: Projection, flows: Floats) -> Floats:
        """The factors of y in the flow that is lost, from the flows of the rows and of v.

        However small r v is, over a long time it may carry all that flow.
        """
        return np.asarray(self.norm * (flows[:-1] + found.residual * flows[-1]))

    def errors(self, found: Projection, last: int) -> Floats:
        """Of each entry, with rounding, up to the `last` of the times."""
        count, shift, some = len(found.a), self._length / SHIFTS, [last // 2, last]
        signs = random_signs(count * count).reshape(count, count)
        inverse = np.linalg.inv(self.hessenberg[:count, :count] * (1 + _NUDGE * signs))
        other = found._replace(a=(np.eye(count) - inverse) / shift)
        changes = np.abs(other.at(found.times[some], self._is_discrete) - found.samples[some])
        sizes = np.abs(found.samples[: last + 1]).max(axis=0)
        rounding = _MARGIN * changes.max(axis=0) + 4 * ROUNDOFF * sizes
        errors = found.bounds[last] * np.abs(self.rows[count])
        for size, row in zip(rounding, self.rows[:count], strict=True):
            errors += size * np.abs(row)
        return np.asarray(self.norm * errors)
