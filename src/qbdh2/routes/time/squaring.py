"""The dense matrix of a short time, squared again and again. It never subtracts."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..._gate import ROUNDOFF
from ..._types import Floats, Mask
from .span import Doubt, Span, Task
from .uniformization import TAIL_SHARE, most_steps, step_weights

# Products of entries above this are not subnormal, and so not slow.
_FAINT, _FAINTEST = 1e-150, 1e-305


def squarings(rate: float, length: float) -> int:
    return max(math.frexp(rate)[1] + math.frexp(length)[1], 1)


class _Slot:
    """A time of a power of 2, in which a state makes less than one move on average."""

    def __init__(self, task: Task) -> None:
        own, self._is_discrete = task.truncation.generator, task.is_discrete
        self.length = 1.0 if task.is_discrete else 2.0 ** -math.frexp(task.truncation.fastest)[1]
        self._moves = csr_array(
            (own.rates * self.length, own.sources, own.starts), (len(own.totals),) * 2
        )
        self._stays = task.truncation.stays(1 / self.length)[:, np.newaxis]
        self.tail = max(TAIL_SHARE * task.budget * min(self.length / task.length, 1), _FAINTEST)
        self._steps = np.arange(2.0 if task.is_discrete else most_steps(1.0, self.tail) + 1.0)

    def after(self, columns: Floats, times: Floats, *, is_cumulative: bool = False) -> Floats:
        """Each column after its own time, which is at most the slot's."""
        weights = step_weights(
            times / self.length,
            self._steps,
            is_discrete=self._is_discrete,
            is_cumulative=is_cumulative,
        )
        total = columns * weights[:, -1]
        for weight in weights.T[-2::-1]:
            total = self._moves @ total + self._stays * total + columns * weight
        return np.asarray(total * self.length if is_cumulative else total)


def _has_digit(times: Floats, value: float) -> Mask:
    return np.asarray(np.fmod(times, 2 * value) >= value)


def squared(task: Task, most_lost: float) -> Span:
    slot, size, start = _Slot(task), task.truncation.size, task.vector
    faint = min(max(slot.tail / size, _FAINTEST), _FAINT)
    times, column = np.r_[task.offsets, task.length], start[:, np.newaxis]

    def within_slot(own: Floats, *, is_cumulative: bool = False) -> Floats:
        return slot.after(column, np.fmod(own, slot.length), is_cumulative=is_cumulative)

    wanted, end = within_slot(times, is_cumulative=task.is_cumulative), within_slot(times[-1:])
    matrix, value = slot.after(np.eye(size), np.full(1, slot.length)), slot.length
    integral = slot.after(column, np.full(1, value), is_cumulative=True) * task.is_cumulative
    powers, length, count = list[Floats](), task.length, 0
    while value <= length:
        # Sums that are off by rounding would be doubled by each squaring.
        matrix /= matrix.sum(axis=0)
        matrix[matrix < faint] = 0
        powers += [matrix] if task.gauges else []
        chosen, count = _has_digit(times, value), count + 1
        wanted[:, chosen] = matrix @ wanted[:, chosen] + integral
        end = matrix @ end if chosen[-1] else end
        if 2 * value <= length and _lost_in_twice(matrix, start) > most_lost:
            length, end, times = value, matrix @ column, times[times < value]
            last = integral if task.is_cumulative else end
            repeats = np.count_nonzero(task.offsets == value) + 1
            wanted = np.column_stack([wanted[:, : len(times)], *[last] * repeats])
        task.tick(value)
        if (value := 2 * value) <= length:
            integral, matrix = integral + matrix @ integral, matrix @ matrix
    dropped = (slot.tail * (not task.is_discrete) + faint * size) * (2 + length / slot.length)
    doubt = Doubt(ROUNDOFF * (size + 50) * (count + 1), dropped=dropped)
    read = _reader(task, slot.length, powers, within_slot)
    return Span(length, task.truncation, end[:, 0], wanted.T, read, doubt)


def _lost_in_twice(matrix: Floats, start: Floats) -> float:
    """Without what was lost before, beside which it could vanish."""
    after = matrix[:, 1:] @ start[1:]
    return float(matrix[0] @ after)


def _reader(
    task: Task, shortest: float, powers: list[Floats], within_slot: Callable[[Floats], Floats]
) -> Callable[[Floats], Floats]:
    def read(offsets: Floats) -> Floats:
        assert task.gauges is not None
        columns = within_slot(offsets)
        for k, matrix in enumerate(powers):
            chosen = _has_digit(offsets, math.ldexp(shortest, k))
            columns[:, chosen] = matrix @ columns[:, chosen]
        return np.asarray(columns.T @ task.gauges(task.truncation))

    return read
