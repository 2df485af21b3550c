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
from typing import NamedTuple

import numpy as np

from ..._gate import ROUNDOFF
from ..._types import Floats
from ...hmatrix.norms import random_signs
from ...native.fronts import Factors, Plan
from .span import Doubt, Span, Task

USUAL_STEPS, MOST_STEPS = 32, 72
# Steps beyond convergence bring eigenvalues of rounding alone, so the first few are all checked.
_CHECKED, _CHECK_EVERY = 4, 3
_TERMS = 11
_SPREADING, _CANCELLED = 30, 0.05
# The rounding errors of y are measured by changing H by this much, relatively.
_NUDGE, _MARGIN = 4 * ROUNDOFF, 8
# The span, in units of the shift h; and the times at which it is looked at.
_SHIFTS, _SAMPLES = 12, 32
# Errors of this share of each probability do not count against the budget. Budgets below rounding
# are for small probabilities, and can be met only with the second.
_NEGLIGIBLE, _TOLERABLE = 1e-13, 1e-10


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


class _Projection(NamedTuple):
    """A, y at some times up to the span's end, and by each the sum of the factors of v."""

    a: Floats
    times: Floats
    samples: Floats
    bounds: Floats

    @classmethod
    def of(cls, hessenberg: Floats, shift: float, task: Task) -> _Projection:
        count = len(hessenberg)
        inverse = np.linalg.inv(hessenberg[:, :count])
        a, residual = (np.eye(count) - inverse) / shift, inverse[:, -1] * hessenberg[-1, -1]
        stride = task.length / _SAMPLES
        # Times that double show the fast modes, and then even ones the slow.
        halvings = max(math.frexp(stride * np.abs(a).sum(axis=1).max())[1], 0)
        if task.is_discrete:
            halvings = min(halvings, max(math.frexp(stride)[1] - 1, 0))
        time = stride / 2**halvings
        time = math.ceil(time) if task.is_discrete else time
        change = _exponential(a, time, task.is_discrete)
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
        return cls(a, np.array(times, float), rows, np.where(bounds >= 0, bounds, math.inf))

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


class _Basis:
    """Of the states alone, without the lost probability."""

    def __init__(self, task: Task, plan: Plan) -> None:
        own, self.shift = task.truncation.generator, task.length / _SHIFTS
        rates, sums = own.rates[own.starts[1] :], 1 / self.shift + own.losses[1:]
        self._factors = Factors(plan, rates, sums, task.workers)
        self.rows = np.empty((MOST_STEPS + 1, plan.size))
        self.hessenberg, self.count = np.zeros((MOST_STEPS, MOST_STEPS + 1)), 0
        total = task.vector[1:].sum()
        start = task.vector[1:] / total
        self._weights = self._emphasis(start, task.budget) if task.budget < ROUNDOFF else None
        self.rows[0] = start / (norm := math.sqrt(start @ self._weighted(start)))
        self.norm = float(total * norm)

    def _emphasis(self, start: Floats, budget: float) -> Floats | None:
        """Weights that keep the digits of rare states, but do not suit a chain that spreads."""
        usual = start + max(budget, 1e-150) / len(start)
        later = self._times_m(start)
        return 1 / (usual + later) if (later < _SPREADING * usual).all() else None

    def _times_m(self, row: Floats) -> Floats:
        later = self._factors.solve(row, from_left=True)
        later /= self.shift
        return later

    def _weighted(self, row: Floats) -> Floats:
        return row if self._weights is None else row * self._weights

    def extend(self) -> bool:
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


def _shares(errors: Floats, start: Floats, share: float) -> tuple[float, float]:
    """The errors as a share of the start, up to the given one, and what is left beyond that."""
    if beyond := float(np.maximum(errors - share * start, 0).sum()):
        return share, beyond
    return float(np.max(errors / start, initial=0, where=start > 0)), 0.0


def projected(task: Task, plan: Plan, most_lost: float) -> Span | None:
    """None if it does not settle, as when the chain moves almost like clockwork."""
    basis, start = _Basis(task, plan), task.vector[1:]
    share = _NEGLIGIBLE if task.budget > ROUNDOFF else _TOLERABLE
    best: tuple[float, _Projection] | None = None
    while True:
        is_last = not basis.extend()
        task.tick(0.0)
        count = basis.count
        if not is_last and count > _CHECKED and count % _CHECK_EVERY:
            continue
        try:
            found = _Projection.of(basis.hessenberg[:count, : count + 1], basis.shift, task)
        except (np.linalg.LinAlgError, ValueError, OverflowError):
            found = None
        if found is not None and found.bounds[-1] < math.inf:
            errors = basis.norm * found.bounds[-1] * np.abs(basis.rows[count])
            beyond = _shares(errors, start, share)[1]
            best = (beyond, found) if best is None or beyond < best[0] else best
            # Further steps cannot undo the rounding of the earlier ones.
            is_last |= beyond <= task.budget or found.bounds[-1] < ROUNDOFF / 100
        if is_last:
            is_settled = best is not None and best[0] <= max(task.budget, _TOLERABLE)
            return _span(task, basis, best[1], share, most_lost) if best and is_settled else None


def _rounding(task: Task, basis: _Basis, found: _Projection, last: int) -> Floats:
    """For each row of the basis, the error of its factor up to the `last` of the times."""
    count = len(found.a)
    signs = random_signs(count * count).reshape(count, count)
    inverse = np.linalg.inv(basis.hessenberg[:count, :count] * (1 + _NUDGE * signs))
    other, some = found._replace(a=(np.eye(count) - inverse) / basis.shift), [last // 2, last]
    changes = np.abs(other.at(found.times[some], task.is_discrete) - found.samples[some])
    sizes = np.abs(found.samples[: last + 1]).max(axis=0)
    return np.asarray(_MARGIN * changes.max(axis=0) + 4 * ROUNDOFF * sizes)


def _span(task: Task, basis: _Basis, found: _Projection, share: float, most_lost: float) -> Span:
    truncation, count, is_discrete = task.truncation, len(found.a), task.is_discrete
    rows, losses = basis.rows[:count], truncation.generator.losses[1:]
    leaks = basis.norm * (rows @ losses)
    flows = np.abs(found.samples @ leaks)
    lost = np.r_[0, ((flows[1:] + flows[:-1]) / 2 * np.diff(found.times)).cumsum()]
    # An edge that leaks leaves a kink, which the next span would have to resolve.
    is_sound = np.logical_and.accumulate(lost + flows * task.length / _SHIFTS <= most_lost)
    last = len(lost) - 1 if lost[-1] <= most_lost else max(int(is_sound.sum()) - 1, 0)
    length = task.length if last + 1 == len(lost) else min(found.times[last], task.length)

    def vectors(offsets: Floats, images: Floats, is_cumulative: bool = False) -> Floats:
        """The lost probability, and then the images of the others."""
        sums = found.at(offsets, is_discrete, is_cumulative=True)
        own = sums if is_cumulative else found.at(offsets, is_discrete)
        # The loss only grows, so its last value bounds its mean.
        outside = (task.vector[0] + np.abs(sums @ leaks)) * (offsets if is_cumulative else 1)
        return np.column_stack([outside, np.maximum(basis.norm * own @ images, 0)])

    offsets = np.r_[task.offsets[task.offsets <= length], length]
    wanted = vectors(offsets, rows, task.is_cumulative)
    end = vectors(offsets[-1:], rows)[0] if task.is_cumulative else wanted[-1]
    errors = found.bounds[last] * np.abs(basis.rows[count])
    for size, row in zip(_rounding(task, basis, found, last), rows, strict=True):
        errors += size * np.abs(row)
    of_peak, beyond = _shares(basis.norm * errors, task.vector[1:], share)
    of_peak += ROUNDOFF * count
    is_met = beyond <= 2 * task.budget or share < _TOLERABLE
    doubt = Doubt(0.0, of_peak, beyond * is_met, beyond * (not is_met))
    gauges = task.gauges(truncation) if task.gauges else np.zeros((truncation.size, 1))
    images, on_lost = rows @ gauges[1:], gauges[0]

    def read(offsets: Floats) -> Floats:
        both = found.at(offsets, is_discrete), found.at(offsets, is_discrete, is_cumulative=True)
        outside = lost_before + np.abs(both[1] @ leaks)
        return np.asarray(np.maximum(norm * both[0] @ images, 0) + np.outer(outside, on_lost))

    norm, lost_before = basis.norm, float(task.vector[0])
    return Span(length, truncation, end, wanted, read, doubt, basis.count)
