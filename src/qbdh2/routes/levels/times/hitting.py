"""The time until a chain first reaches a level, in one arithmetic."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy.special import stirling2

from ...._gate import ROUNDOFF, UNDERFLOW
from ...._lazy import lazy
from ...._types import Floats, Mask
from ....engines.arithmetic import Arithmetic
from ....errors import OutOfRangeError, SingularMatrixError
from ....markov.description import Description
from ....markov.rows import DISCRETE
from ...inversion import Inversions
from ...law import Chances, Complexes, Query, Rhythm
from ...protocol import Evidence, Unresolved
from ..frame import Frame
from ..rounding import CHANCE_MARGIN, NUDGE, nudged_frame, rounding
from .cycles import rhythm_of
from .elimination import Outcomes, outcomes
from .region import Region
from .rings import DensePoints, HierarchicalPoint, Ring, Series

# The entries of one dense matrix at all the points that are taken together.
_BATCH = 1 << 19
# The chance that truncation at the finest threshold misdirects a jump; and how much of that the
# jumps to come back may add up to, for their number to be believed.
_MISDIRECTED, _BELIEVED = 16 * ROUNDOFF, 1e-2
# An error in the rates changes a probability p by up to -log p times as much.
_LOG_OF_TAIL = 12
# The counts: time, jumps, and visits to the top of a cut.
_TIME, _JUMPS, _CUT = range(3)


class Start(Protocol):
    """Where a passage begins. Vectors are by level, over the phases of a description."""

    @property
    def doubt(self) -> float:
        """The relative error of the weights."""

    def support(self, description: Description) -> dict[int, Mask]: ...

    def weights(self, description: Description) -> dict[int, Floats]: ...

    def mean(
        self, description: Description, values: Mapping[int, Floats], floor: float
    ) -> tuple[float, float]:
        """And its error, which need not be small beside a mean below `floor`."""


@dataclass(eq=False)
class Hitting:
    region: Region
    start: Start
    ar: Arithmetic
    has_transform: bool = True
    is_sharp: bool = False

    @property
    def frame(self) -> Frame:
        return self.region.frame

    @property
    def is_discrete(self) -> bool:
        return self.region.description.time == DISCRETE

    @property
    def is_dense(self) -> bool:
        return self.ar.leaf_size >= self.frame.size

    @lazy
    def rhythm(self) -> Rhythm:
        return rhythm_of(self.frame, self.ar, discrete=self.is_discrete)

    @property
    def positive(self) -> float:
        if not self.has_transform:
            raise OutOfRangeError("the transform would take too long in this arithmetic")
        return 1.0

    @lazy
    def _inversions(self) -> Inversions:
        return Inversions(self)

    def chances(self, t: Floats, query: Query) -> Chances:
        return self._inversions.chances(t, query)

    @lazy
    def _weights(self) -> Floats:
        on_phases = self.region.on_start(self.start.weights(self.region.description))
        return self.frame.on_slots(self.region.run, on_phases)

    def _mean(self, values: Floats, floor: float = 0) -> tuple[float, float]:
        own = self.frame.on_phases(self.region.run, values)
        by_level = {level: own[places] for level, places in self.region.places.items()}
        return self.start.mean(self.region.description, by_level, floor)

    def _series(self, k: int, frame: Frame, ar: Arithmetic) -> Floats:
        """From each slot: moment k, the size of its terms, and the chance of ending."""
        series = _outcomes(Series(k, ar), frame, self.region.level).columns[:, :, 0]
        terms = series.T * [float(math.factorial(j)) for j in range(k + 1)]
        if not self.is_discrete:
            return np.array([terms[:, k], terms[:, k], series[0]])
        # These are the means of T (T + 1) ... (T + j - 1).
        terms *= stirling2(k, np.arange(k + 1), exact=True).astype(float)
        return np.array([terms @ (-1.0) ** (k - np.arange(k + 1)), terms.sum(axis=1), series[0]])

    def moment(self, k: int) -> Evidence:
        region, frame, ar = self.region, self.frame, self.ar
        if region.may_last_for_ever:
            return Evidence(math.inf, math.inf)
        found = self._series(k, frame, ar)
        if not np.isfinite(found).all():
            raise OutOfRangeError("the moment overflows")
        own, size, ending = found @ self._weights
        if not self.is_dense:
            other = self._series(k, frame, replace(ar, eps=100 * ar.eps))[0] @ self._weights
            relative = CHANCE_MARGIN * abs(other / own - 1) + k * rounding(frame.size)
        elif self.is_sharp:
            other = self._series(k, nudged_frame(frame), ar)[0] @ self._weights
            relative = k * rounding(frame.size, abs(other / own - 1) / NUDGE)
        else:
            # A moment is at most as sensitive as the jumps that it spans, or as the levels.
            jumps = own ** (1 / k) * max(run.chain.rates.max() for run in frame.runs)
            levels = region.layout.group * (frame.firsts[-1] + frame.runs[-1].length)
            relative = k * rounding(frame.size, min(jumps, levels))
        value, error = self._mean(found[0])
        error += float((relative + abs(ending - self._weights.sum())) * size)
        unresolved = tuple(self._unresolved(k, value)) if self._has_unresolved else ()
        # A level that still drifts upwards at the limit need never come back.
        if any(part.is_cut and part.flow for part in unresolved) and self._far_decay <= 0:
            return Evidence(math.inf, math.inf)
        return Evidence(value, abs(value), error, unresolved)

    @property
    def _far_decay(self) -> float:
        return self.region.description.far_decay

    @property
    def _has_unresolved(self) -> bool:
        return not self.is_dense or bool(self.region.at_cut.any())

    def _counted(self, stopping: float) -> Outcomes:
        counts = _time_and_jumps(self.frame)
        for run, own in enumerate(counts):
            at_cut = self.region.at_cut if run == len(counts) - 1 else np.zeros(1)
            counts[run] = np.column_stack([own, self.frame.on_slots(run, at_cut)])
        found = _outcomes(Series(0, self.ar, stopping), self.frame, self.region.level, counts)
        return found._replace(columns=np.abs(found.columns[0, :, 2:]))

    @lazy
    def _counts(self) -> Outcomes:
        return self._counted(0.0)

    def _unresolved(self, k: int, value: float) -> Iterator[Unresolved]:
        """Each adds a time of this mean, and so at most k k! time^k to the moment."""
        counts = self._counts
        steepest = _believed(counts.steepest, self.is_dense)[_TIME]

        def part(count: int, chance: float, time: float) -> Unresolved:
            reward = k * math.factorial(k) * np.float64(max(time, value ** (1 / k))) ** (k - 1)
            floor = float(value / max(time * reward, UNDERFLOW))
            flow = self._mean(chance * counts.columns[:, count], floor)
            return Unresolved(sum(flow), time, float(reward), is_cut=count == _CUT)

        if not self.is_dense:
            yield part(_JUMPS, _MISDIRECTED, steepest)
        if counts.columns[:, _CUT].any():
            is_bounded = self._far_decay > k + 1
            yield part(_CUT, 1.0, 2 * counts.longest[_TIME] if is_bounded else math.inf)

    @property
    def sensitivity(self) -> Evidence:
        return Evidence(1.0, 1.0, _LOG_OF_TAIL * (self.start.doubt + rounding(self.frame.size)))

    @lazy
    def _missed(self) -> dict[float, Evidence]:
        return {}

    def missed(self, horizon: float) -> Evidence:
        """What happens within the horizon is at most e times what does before a random stop."""
        if not self._has_unresolved:
            return Evidence(1.0, 1.0)
        if horizon not in self._missed:
            stopping = math.expm1(1 / horizon) if self.is_discrete else 1 / horizon
            counts = self._counted(stopping)
            flows = math.e * self._weights @ counts.columns / horizon
            flows[_JUMPS] *= _MISDIRECTED * (not self.is_dense)
            parts = (Unresolved(flows[c], horizon, 1.0, c == _CUT) for c in (_JUMPS, _CUT))
            self._missed[horizon] = Evidence(1.0, 1.0, 0.0, tuple(parts))
        return self._missed[horizon]

    def transform(self, s: Complexes) -> tuple[Complexes, Floats]:
        frame, level = self.frame, self.region.level
        rings: list[Ring]
        if self.is_dense:
            batch = max(_BATCH // frame.size**2, 1)
            fastest = max(float(run.chain.rates.max()) for run in frame.runs)
            rings = [DensePoints(s[i : i + batch], fastest) for i in range(0, len(s), batch)]
        else:
            rings = [HierarchicalPoint(point, self.ar) for point in s]
        parts = [self._weights @ _outcomes(ring, frame, level).columns for ring in rings]
        reached, stopped = np.concatenate(parts).T
        # The two chances add up to 1, but for the errors.
        return stopped / s, np.abs(reached + stopped - self._weights.sum()) + ROUNDOFF


def _outcomes(ring: Ring, *arguments: Any) -> Outcomes:
    try:
        return outcomes(ring, *arguments)
    except SingularMatrixError:
        raise OutOfRangeError("the target is too rarely reached") from None


def _time_and_jumps(frame: Frame) -> list[Floats]:
    """The first two counts, for each run."""
    return [np.column_stack([1 / run.chain.rates, np.ones(frame.size)]) for run in frame.runs]


def _believed(counts: Floats, is_dense: bool) -> Floats:
    """Truncated arithmetic cannot count the jumps out of a trap that it may have opened itself."""
    is_sure = is_dense or counts[_JUMPS] * _MISDIRECTED < _BELIEVED
    return counts if is_sure else np.full(len(counts), math.inf)
