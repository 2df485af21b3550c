"""The mean of any function of the state, from the probabilities of whole levels.

It is summed over ranges of levels that double, until a bound on the rest is negligible. That bound
is a power of the level that lies above the function at levels ever further apart. Each range is
checked by a reward of random signs, as large in each phase as the function is there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._gate import UNDERFLOW
from .._types import Floats
from ..errors import QbdError
from ..hmatrix.norms import random_signs
from ..markov.description import Description
from .functions import BATCH, StateFunction
from .protocol import ByLevels, Evidence, Unresolved
from .rewards import Reward
from .tails import first_level_with_tail

_NEGLIGIBLE = 1e-14
# Only an f that has been this large is infinite by overflow, rather than in truth.
_HUGE = 1e200
# The function is called for at most this many states.
_MOST_STATES = 200_000_000
# Up to so many calls, f is feared to be as large between the far levels as anywhere below, and
# one that grows fast is followed until the probabilities underflow, or to a cut of this height.
_THOROUGH_STATES, _THOROUGH_CUT = 10_000_000, 4096
# The far levels, as multiples of the first that is not summed; and the highest power fitted there.
_FAR, _HIGHEST_POWER = 1.5 ** np.arange(18), 20
# The rest is first looked at from this level on.
_FIRST_LOOK = 16
# The first levels of a range that hold less than this share of it do not stand for it.
_SLIGHT = 1e-3
# For terms that fall like a power, and not geometrically.
_MARGIN = 4


class DivergenceError(QbdError):
    """Its argument is the level up to which the terms do not fall."""


@dataclass
class _Range:
    """`largest` has the most that |f| is in each phase, by stretch. `terms` are |f| p by level.

    If it `overflows`, f is infinite at the level where it stops.
    """

    start: int
    stop: int
    value: float = 0.0
    calls: int = 0
    overflows: bool = False
    largest: dict[int, Floats] = field(default_factory=dict)
    terms: list[tuple[int, int, float]] = field(default_factory=list)

    @property
    def size(self) -> float:
        return sum(term for _, _, term in self.terms)

    @property
    def peak(self) -> float:
        return max((float(own.max()) for own in self.largest.values()), default=0.0)


def average(attempt: ByLevels, f: StateFunction) -> Evidence:
    description, ranges = attempt.description, [_summed(attempt, f, 0, 1)]
    while True:
        start, size = ranges[-1].stop, sum(own.size for own in ranges)
        if ranges[-1].overflows:
            if max(own.peak for own in ranges) < _HUGE:
                return Evidence(math.inf, math.inf)
            far, rest = None, _extrapolated(attempt, f, start)
            break
        calls = sum(own.calls for own in ranges)
        is_last = start > description.top or calls > _MOST_STATES / 2
        if is_last or start >= _FIRST_LOOK:
            is_thorough = calls < _THOROUGH_STATES or not size
            least = (max(own.peak for own in ranges) or 1.0) if is_thorough else 0.0
            far = _far_bound(description, f, start, least)
            has_underflowed = (
                attempt.mean(Reward(start=int(min(start, description.top)))) <= UNDERFLOW
            )
            if far:
                rest = far[1] * attempt.mean(far[0])
            elif has_underflowed:
                rest = _extrapolated(attempt, f, first_level_with_tail(attempt, UNDERFLOW))
            elif is_thorough and not (description.is_cut and start > _THOROUGH_CUT):
                rest = math.inf  # what outgrows every power may yet overtake terms that fall
            else:
                rest = _extrapolated(attempt, f, int(min(start, description.top + 1)))
            if is_last or has_underflowed or (size and rest <= _NEGLIGIBLE * size):
                break
        ranges.append(_summed(attempt, f, start, 2 * start))

    is_at_cut = description.is_cut and start > description.top and not ranges[-1].overflows
    if not far and math.isinf(rest) and not is_at_cut:
        raise DivergenceError(str(start))
    found = _checked(attempt, ranges, Evidence(sum(own.value for own in ranges), size))
    if far:
        found = found.plus_errors(attempt.evidence(far[0]), far[1])
    return found.plus_errors(Evidence(0, 0, 0, (Unresolved(1.0, rest, 1.0, is_at_cut),)))


def _summed(attempt: ByLevels, f: StateFunction, start: int, stop: int) -> _Range:
    found, description = _Range(start, stop), attempt.description
    for index, all_levels, all_rows in attempt.states(start, stop):
        count = max(BATCH // all_rows.shape[1], 1)
        for i in range(0, len(all_levels), count):
            levels, rows = all_levels[i : i + count], all_rows[i : i + count]
            values = f(description, description.stretches[index], levels)
            if (is_infinite := (np.isinf(values) & (rows > 0)).any(axis=1)).any():
                return replace(
                    _summed(attempt, f, start, int(levels[is_infinite][0])), overflows=True
                )
            values = np.where(np.isinf(values), 0, values)
            sizes, terms = np.abs(values), values * rows
            found.value, found.calls = found.value + float(terms.sum()), found.calls + values.size
            found.largest[index] = np.maximum(found.largest.get(index, 0), sizes.max(axis=0))
            if (is_used := sizes.any(axis=1)).any():
                by_level, levels = np.abs(terms).sum(axis=1)[is_used], levels[is_used]
                first = levels[np.argmax(by_level.cumsum() >= _SLIGHT * by_level.sum())]
                found.terms.append((int(first), int(levels[-1]), float(by_level.sum())))
    return found


def _far_bound(
    description: Description, f: StateFunction, start: int, least: float
) -> tuple[Reward, float] | None:
    """A reward and a factor for the levels from `start`. None if f outgrows every power."""
    if start > description.top and not description.is_cut:
        return Reward(start=start), 0.0
    top = min(math.inf if description.is_cut else description.top, 2**62)
    levels = np.unique(np.minimum(start * _FAR, top).astype(np.int64))
    levels = np.unique(
        np.minimum(levels[:, np.newaxis] + np.arange(description.cycle or 1)[:8], top)
    )
    sizes = np.zeros(len(levels))
    for i, level in enumerate(levels.astype(np.int64)):
        try:
            values = f(description, description.stretch_at(int(level)), np.array([level]))
        except Exception:
            if level <= description.top < math.inf:
                raise
            continue  # so far up, f need not be defined; it is asked again if that level matters
        sizes[i] = np.abs(values).max(initial=0)
    half, last = sizes[: len(sizes) // 2 + 1].max(), sizes.max()
    power = 0.0
    if last > half > 0:
        power = np.log(last / half) / np.log(levels[-1] / levels[len(sizes) // 2])
    if not (power <= _HIGHEST_POWER and last < math.inf):
        return None
    reward = Reward(math.ceil(power - 0.05), start)
    # Between two samples, f may be as large as at the higher.
    sizes[:-1] = np.maximum(sizes[:-1], sizes[1:])
    sizes[0] = max(sizes[0], least)
    return reward, float(np.max(sizes / levels ** float(reward.power)))


def _extrapolated(attempt: ByLevels, f: StateFunction, stop: int) -> float:
    """The terms from `stop` on, judged by those a little below, which no cut disturbs."""
    width = max(stop // 16, 1)
    before, last = (
        _summed(attempt, f, max(stop - k * width, 0), stop - (k - 1) * width).size for k in (3, 2)
    )
    if last > 0.99 * before:
        return math.inf
    return last and _MARGIN * last / (before / last - 1)


def _checked(attempt: ByLevels, ranges: list[_Range], found: Evidence) -> Evidence:
    used = [own for own in ranges if own.terms]
    if not used:
        return found
    highest = max(last for _, last, _ in used[-1].terms)
    if (of_any := attempt.level(highest).evidence) is not None:
        largest = max(own.peak for own in used)
        hidden = (
            part._replace(reward=part.reward * (found.size if part.is_cut else largest))
            for part in of_any.unresolved
        )
        return found._replace(imbalance=of_any.imbalance * found.size, unresolved=tuple(hidden))
    for own in used:
        weighty = [term for term in own.terms if term[2] >= _SLIGHT * own.size / len(own.terms)]
        start, stop = min(term[0] for term in weighty), max(term[1] for term in own.terms) + 1
        probe = attempt.evidence(Reward(0, start, stop, partial(_with_signs, own.largest)))
        share = min(2 * own.size / probe.size, 1) if own.size and probe.size else 1
        found = found.plus_errors(probe, 2 * share)
    return found


def _with_signs(largest: dict[int, Floats], _: Description, index: int) -> Floats:
    if index not in largest:
        return np.zeros(1)
    return np.asarray(largest[index] * random_signs(len(largest[index])))
