"""The time until a chain first reaches a level, from a distribution of states."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import stirling2

from ... import _gate
from ..._gate import FINEST_EPS, UNDERFLOW
from ..._lazy import lazy
from ..._types import Floats
from ...engines.select import best_leaf_size, fits_densely
from ...errors import InvalidInputError, OutOfRangeError, SingularMatrixError, UndeterminedError
from ...hmatrix.arithmetic import Arithmetic
from ...hmatrix.blocks import times
from ...levels.description import Description
from ...levels.frame import Frame
from ...markov.phases import Phases
from ...markov.rows import DISCRETE
from ..attempt import CHANCE_MARGIN, NUDGE, Estimate, nudged_frame, rounding
from ..cuts import Cuts
from ..likely import hides_phases, likelihood
from ..regroup import layout_of
from ..remedies import Settings
from .elimination import outcomes
from .law import Complexes, Law, Rhythm
from .region import region
from .rings import DensePoints, HierarchicalPoint, Ring, Series

# Up to these sizes dense arithmetic comes first, for a transform and for moments.
_DENSE_TRANSFORM, _DENSE_MOMENTS = 130, 600
# The entries of one dense matrix at all the points that are taken together.
_BATCH = 1 << 19
# Phases with these shares of the time are left out in turn: the last for rare events.
_TRIMS = (1e-18, 1e-45, 1e-100)
# A rate of stopping that nothing but a target out of reach can make likely.
_FAINT_STOP = 1e-250


@dataclass(eq=False)
class Hitting:
    """`weights` start the chain in the level `start` of a frame, whose defect is the target.

    `strays` are the chances of moves that the frame does not follow, for each run. `detour` bounds
    the factor by which one of these could lengthen the time.
    """

    frame: Frame
    start: int
    weights: Floats
    ar: Arithmetic
    is_discrete: bool
    # The relative error of the weights, and the user's levels in one of the frame's.
    doubt: float
    group: int
    strays: list[Floats] | None = None
    detour: float = 1.0
    serves_moments: bool = True
    serves_transform: bool = True
    positive = 1.0

    @property
    def _is_dense(self) -> bool:
        return self.ar.leaf_size >= self.frame.size

    def _outcomes(self, ring: Ring, gains: list[Floats] | None = None) -> Any:
        gains = gains or [run.chain.defect for run in self.frame.runs]
        return self.weights @ outcomes(ring, self.frame, self.start, gains)

    @lazy
    def rhythm(self) -> Rhythm:
        chains = [run.chain for run in self.frame.runs]
        blocks = [block for chain in chains for block in chain.blocks]
        fastest = max(float(chain.rates.max()) for chain in chains)
        return Rhythm.of(blocks, fastest, discrete=self.is_discrete)

    @lazy
    def _strayed(self) -> float:
        """The mean number of moves that are not followed."""
        if self.strays is None:
            return 0.0
        try:
            return abs(float(self._outcomes(Series(0, self.ar, _FAINT_STOP), self.strays)[0, 0]))
        except (SingularMatrixError, OutOfRangeError):
            return math.inf

    @lazy
    def _is_endless(self) -> bool:
        """Whether the mean is infinite, as the level does not drift towards the target."""
        chain, length = self.frame.runs[-1]
        return math.isinf(length) and self.strays is None and Phases(chain).drifts.max() >= 0

    def _moments(self, k: int, ar: Arithmetic) -> tuple[float, float, float]:
        """Moment k, the size of its terms, and the chance of ending, which should be 1."""
        series = self._outcomes(Series(k, ar))[:, 0] * [math.factorial(j) for j in range(k + 1)]
        if not self.is_discrete:
            return series[k], series[k], series[0]
        # These are the means of T (T + 1) ... (T + j - 1).
        terms = series * stirling2(k, np.arange(k + 1), exact=True).astype(float)
        return terms @ (-1.0) ** (k - np.arange(k + 1)), terms.sum(), series[0]

    def moment(self, k: int, rtol: float) -> Estimate | None:
        if not self.serves_moments or self._strayed > rtol:
            return None
        infinite = Estimate(math.inf, 0.0, math.inf)
        if self._is_endless:
            return infinite
        try:
            value, size, ending = self._moments(k, self.ar)
            error = k * self._relative_error(k, value, rtol) + abs(ending - 1)
        except SingularMatrixError:
            is_lost = (
                self._is_dense and self._outcomes(Series(0, self.ar, _FAINT_STOP))[0, 0] < 1 - 1e-9
            )
            return infinite if is_lost and self.strays is None else None
        except OutOfRangeError:
            return None
        error += self.doubt + self._strayed * np.float64(self.detour) ** (k + 1)
        return (
            Estimate(float(value), float(error * size), float(value))
            if math.isfinite(value)
            else None
        )

    def _relative_error(self, k: int, value: float, rtol: float) -> float:
        frame = self.frame
        if not self._is_dense:
            if hides_phases(frame, int(self.weights.argmax()), self.ar.eps, 1):
                return math.inf
            coarser = replace(self.ar, eps=100 * self.ar.eps)
            return CHANCE_MARGIN * abs(self._moments(k, coarser)[0] / value - 1) + rounding(
                frame.size
            )
        # A moment is at most as sensitive as the number of jumps that it spans, or as the levels.
        jumps = value ** (1 / k) * max(run.chain.rates.max() for run in frame.runs)
        levels = self.group * (frame.firsts[-1] + frame.runs[-1].length)
        if (bound := rounding(frame.size, min(jumps, levels))) * k <= rtol:
            return bound
        nudged = replace(self, frame=nudged_frame(frame))
        return rounding(frame.size, abs(nudged.value_of_moment(k) / value - 1) / NUDGE)

    def value_of_moment(self, k: int) -> float:
        return self._moments(k, self.ar)[0]

    def transform(self, s: Complexes) -> tuple[Complexes, Floats] | None:
        if not self.serves_transform or self._strayed > 1e-3:
            return None
        batch = max(_BATCH // self.frame.size**2, 1)
        rings: list[Ring] = [HierarchicalPoint(point, self.ar) for point in s]
        if self._is_dense:
            rings = [DensePoints(s[i : i + batch]) for i in range(0, len(s), batch)]
        try:
            reached, stopped = np.concatenate([self._outcomes(ring) for ring in rings]).T
        except (SingularMatrixError, OutOfRangeError):
            return None
        # The two chances add up to 1, but for the errors.
        return stopped / s, np.abs(reached + stopped - 1) + _gate.ROUNDOFF

    def bias(self, survival: Floats) -> Floats:
        unsure = np.minimum(survival, 1 - survival)
        error = self.doubt + rounding(self.frame.size)
        if not self._is_dense:
            error += self._error_of_the_mean
        return np.asarray(
            error * np.maximum(unsure, 1e-5) * -np.log(np.maximum(unsure, 1e-10)) + self._strayed
        )

    @lazy
    def _error_of_the_mean(self) -> float:
        """Truncation that drops a rare move keeps the sum of the chances, but changes the mean."""
        mean = replace(self, serves_moments=True).moment(1, 1.0)
        return math.inf if mean is None else mean.error / mean.value if mean.error else 0.0


class _AtOnce:
    """The time to reach the level where the chain starts."""

    is_discrete, positive, rhythm = False, 0.0, Rhythm(0, 0.0, 1)

    def moment(self, k: int, rtol: float) -> Estimate | None:
        return Estimate(0.0, 0.0, 0.0)

    def transform(self, s: Complexes) -> tuple[Complexes, Floats] | None:
        return 0 * s, np.zeros(len(s))

    def bias(self, survival: Floats) -> Floats:
        return 0 * survival


def _laws(
    description: Description,
    starts: dict[int, Floats],
    target: int,
    doubt: float,
    settings: Settings,
) -> Iterator[Law]:
    """`starts` has weights by level, all on one side of the target; if several, next to it."""
    part, low = region(description, target, is_above=min(starts) > target)
    layout = layout_of(part, max(starts) - low + 1 if len(starts) > 1 else 1)
    start, run, _ = layout.locate(min(starts) - low)
    weights = np.zeros(layout.runs[run].chain.size)
    for level, own in starts.items():
        weights[layout.locate(level - low)[2]] = own
    whole = Frame.of(layout.runs, layout.slots).well_ordered()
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
                yield _AtOnce()
                return
            yield from _laws(description, starts, target, 0.0, settings)
            if target > start[0] or not description.is_cut:
                return

    return _Remembered(laws())


def busy_period(cuts: Cuts) -> Callable[[], Iterator[Law]]:
    def laws() -> Iterator[Law]:
        for distribution in cuts:
            description = distribution.layout.description
            rises = {k: b for k, b in description.stretches[0].moves.items() if k > 0}
            rate, attempt = distribution.leaving_zero()
            if rate.value <= UNDERFLOW:
                raise UndeterminedError("the chain never, or almost never, rises from level 0")
            empty = attempt.solved.level(0)[distribution.layout.locate(0)[2]]
            starts = {
                k: times(block, empty, transpose=True) / rate.value for k, block in rises.items()
            }
            yield from _laws(description, starts, 0, rate.error / rate.value, cuts.settings)

    return _Remembered(laws())
