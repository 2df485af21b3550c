"""The laws of a passage time or a busy period, from the cheapest to the surest."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from itertools import dropwhile
from numbers import Integral
from typing import Any

import numpy as np

from .... import _gate
from ...._gate import FINEST_EPS, UNDERFLOW
from ...._types import Floats
from ....blocks.operations import times
from ....engines.arithmetic import Arithmetic
from ....engines.select import best_leaf_size, fits_densely
from ....errors import InvalidInputError, UndeterminedError
from ....markov.description import Description
from ....markov.rows import DISCRETE
from ..arrange import well_ordered
from ..attempt import Attempt, Estimate
from ..cuts import Cuts
from ..distribution import Distribution
from ..frame import Frame
from ..likely import likelihood
from ..regroup import layout_of
from ..remedies import Settings
from .hitting import DECISIVE_MOMENT, AtOnce, Hitting
from .law import Law
from .region import region

# Up to these sizes dense arithmetic comes first, for a transform and for moments.
_DENSE_TRANSFORM, _DENSE_MOMENTS = 130, 600
# Phases with these shares of the time are left out in turn: the last for rare events.
_TRIMS = (1e-18, 1e-45, 1e-100)


def _laws(
    description: Description,
    starts: dict[int, Floats],
    target: int,
    doubt: Callable[[int], float],
    settings: Settings,
) -> Iterator[Law]:
    """`starts` has weights by level, all on one side of the target; if several, next to it."""
    part, low = region(description, target, is_above=min(starts) > target)
    layout = layout_of(part, max(starts) - low + 1 if len(starts) > 1 else 1)
    start, run, _ = layout.locate(min(starts) - low)
    weights = np.zeros(layout.runs[run].chain.size)
    for level, own in starts.items():
        weights[layout.locate(level - low)[2]] = own
    whole = well_ordered(Frame.of(layout.runs, layout.slots), layout.runs, layout.slots)
    workers = _gate.thread_count(settings.workers)

    def law(frame: Frame, leaf_size: int, **options: Any) -> Hitting:
        if part.is_cut:
            strays = options.setdefault("strays", [np.zeros(frame.size)] * len(frame.runs))
            strays[-1] = strays[-1] + 1
            options["detour"] = max(options.get("detour", 1), float(part.top))
        ar = Arithmetic(FINEST_EPS, leaf_size, workers)
        is_discrete = description.time == DISCRETE
        return Hitting(
            frame,
            start,
            frame.on_slots(run, weights),
            ar,
            is_discrete,
            doubt,
            layout.group,
            **options,
        )

    def trimmed(least: int, most: int) -> Iterator[Hitting]:
        for share in _TRIMS if likely else ():
            (kept,) = (likely.shares > share).nonzero()
            if not (least < len(kept) <= min(most, 2 * size // 3) and fits_densely(len(kept))):
                continue
            frame = whole.selected(kept)
            if frame.on_slots(run, weights).sum() > 1 - 1e-12:
                leaks = [
                    frame.on_slots(r, whole.leaks(r, kept)) / own.chain.rates
                    for r, own in enumerate(frame.runs)
                ]
                is_small = len(kept) <= 2 * _DENSE_TRANSFORM
                yield law(
                    frame, len(kept), strays=leaks, detour=likely.detour, serves_transform=is_small
                )

    size = whole.size
    if size <= _DENSE_TRANSFORM:
        yield law(whole, size)
        return
    likely: Any = likelihood(whole)
    yield from trimmed(0, _DENSE_MOMENTS)
    if size <= _DENSE_MOMENTS:
        yield law(whole, size, serves_transform=False)
    leaf_size = best_leaf_size(whole.typical_blocks(), FINEST_EPS, may_be_dense=fits_densely(size))
    yield law(whole, leaf_size)
    yield from trimmed(_DENSE_MOMENTS, size)
    if leaf_size < size and fits_densely(size):
        yield law(whole, size, serves_transform=size <= _DENSE_MOMENTS)


class _Remembered:
    """The laws of an iterator, made on first need and the same on every pass."""

    def __init__(self, laws: Iterator[Law]) -> None:
        self._laws, self._known = laws, [next(laws)]

    def __call__(self) -> Iterator[Law]:
        index = 0
        while True:
            if index == len(self._known):
                if (law := next(self._laws, None)) is None:
                    return
                self._known.append(law)
            yield self._known[index]
            index += 1


def _start_vector(description: Description, level: int, phase: Hashable) -> Floats:
    if (index := description.index_at(level)) is None:
        raise InvalidInputError(
            f"start is in level {level}, but the last level is {description.top}"
        )
    stretch, labels = description.stretches[index], description.labels
    names = range(stretch.size) if labels is None else [labels[k] for k in stretch.phases]
    if phase not in names or (labels is None and not isinstance(phase, Integral)):
        known = f"0 to {stretch.size - 1}" if labels is None else "those that the rules reach"
        raise InvalidInputError(f"level {level} has no phase {phase!r}; its phases are {known}")
    vector = np.zeros(stretch.size)
    vector[list(names).index(phase)] = 1
    return vector


def passage(
    descriptions: Callable[[], Iterator[Description]],
    start: tuple[int, Hashable],
    target: int,
    settings: Settings,
) -> Callable[[], Iterator[Law]]:
    """`descriptions` gives the chain, or ever higher cuts of it."""

    def laws() -> Iterator[Law]:
        for description in descriptions():
            starts = {start[0]: _start_vector(description, *start)}
            if target > description.top:
                raise InvalidInputError(
                    f"target is {target}, but the last level is {description.top}"
                )
            if target == start[0]:
                yield AtOnce()
                return
            yield from _laws(description, starts, target, lambda _: 0.0, settings)
            if target > start[0] or not description.is_cut:
                return

    return _Remembered(laws())


def _doubt(distribution: Distribution, attempt: Attempt, k: int) -> float:
    """Moment k of a busy period is about as sensitive to its start as that of the level is."""
    rate = attempt.estimate([distribution.layout.rises_from_zero()], distribution.rtol / 4)
    return rate.relative_error + distribution.moment_of(k, attempt).relative_error


def _busy_laws(distribution: Distribution, settings: Settings) -> Iterator[Law]:
    description, rtol = distribution.layout.description, distribution.rtol
    rises = {k: block for k, block in description.stretches[0].moves.items() if k > 0}
    best = distribution.best(
        lambda a: Estimate(1, 2 * _doubt(distribution, a, DECISIVE_MOMENT), 1), 0, 0
    )[1]
    for attempt in dropwhile(lambda earlier: earlier is not best, distribution.attempts):
        empty = attempt.solved.level(0)[distribution.layout.locate(0)[2]]
        starts = {k: times(block, empty, transpose=True) for k, block in rises.items()}
        if (rate := sum(weights.sum() for weights in starts.values())) <= UNDERFLOW:
            raise UndeterminedError("the chain never, or almost never, rises from level 0")
        doubt = cache(partial(_doubt, distribution, attempt))
        yield from _laws(description, {k: w / rate for k, w in starts.items()}, 0, doubt, settings)
        if doubt(2 * DECISIVE_MOMENT) < rtol / 4:
            return


def busy_period(cuts: Cuts) -> Callable[[], Iterator[Law]]:
    return _Remembered(law for cut in cuts for law in _busy_laws(cut, cuts.settings))
