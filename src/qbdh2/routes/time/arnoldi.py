"""A span on listed states by Arnoldi's method, with one sparse factorization."""

from __future__ import annotations

import numpy as np

from ..._gate import ROUNDOFF
from ..._types import Floats
from ...native.fronts import Factors, Plan
from .krylov import SHIFTS, Basis, Projection
from .span import Doubt, Span, Task

_SPREADING = 30
# Errors of this share of each probability do not count against the budget. Budgets below rounding
# are for small probabilities, and can be met only with the second.
_NEGLIGIBLE, _TOLERABLE = 1e-13, 1e-10


def _basis(task: Task, plan: Plan) -> Basis:
    """Of the states alone, without the lost probability."""
    own, shift, weights = task.truncation.generator, task.length / SHIFTS, None
    factors = Factors(plan, own.rates[own.starts[1] :], 1 / shift + own.losses[1:], task.workers)

    def times_m(row: Floats) -> Floats:
        later = factors.solve(row, from_left=True)
        later /= shift
        return later

    if task.budget < ROUNDOFF:
        # These weights keep the digits of rare states, but do not suit a chain that spreads.
        start = task.vector[1:] / task.vector[1:].sum()
        usual, later = start + max(task.budget, 1e-150) / len(start), times_m(start)
        weights = 1 / (usual + later) if (later < _SPREADING * usual).all() else None
    return Basis(task.vector[1:], times_m, task.length, task.is_discrete, weights)


def _shares(errors: Floats, start: Floats, share: float) -> tuple[float, float]:
    """The errors as a share of the start, up to the given one, and what is left beyond that."""
    if beyond := float(np.maximum(errors - share * start, 0).sum()):
        return share, beyond
    return float(np.max(errors / start, initial=0, where=start > 0)), 0.0


def projected(task: Task, plan: Plan, most_lost: float) -> Span | None:
    """None if it does not settle, as when the chain moves almost like clockwork."""
    basis, start = _basis(task, plan), task.vector[1:]
    share = _NEGLIGIBLE if task.budget > ROUNDOFF else _TOLERABLE
    beyond, found = basis.best(
        lambda errors: _shares(errors, start, share)[1], task.budget, lambda: task.tick(0.0)
    )
    is_settled = beyond <= max(task.budget, _TOLERABLE)
    return _span(task, basis, found, share, most_lost) if found and is_settled else None


def _span(task: Task, basis: Basis, found: Projection, share: float, most_lost: float) -> Span:
    truncation, count, is_discrete = task.truncation, len(found.a), task.is_discrete
    rows, losses = basis.rows[:count], truncation.generator.losses[1:]
    leaks = basis.leaks(found, basis.rows[: count + 1] @ losses)
    flows = np.abs(found.samples @ leaks)
    lost = found.summed(flows)
    # An edge that leaks leaves a kink, which the next span would have to resolve.
    is_sound = np.logical_and.accumulate(lost + flows * task.length / SHIFTS <= most_lost)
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
    of_peak, beyond = _shares(basis.errors(found, last), task.vector[1:], share)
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
