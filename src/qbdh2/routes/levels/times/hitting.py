"""The time until a chain first reaches a level, from a distribution of states."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import stirling2

from .... import _gate
from ...._lazy import lazy
from ...._types import Floats
from ....engines.arithmetic import Arithmetic
from ....errors import OutOfRangeError, SingularMatrixError
from ....markov.phases import Phases
from ..attempt import CHANCE_MARGIN, NUDGE, Estimate, nudged_frame, rounding
from ..frame import Frame
from ..likely import hides_phases
from .elimination import outcomes
from .law import Complexes, Rhythm
from .rings import DensePoints, HierarchicalPoint, Ring, Series

# The entries of one dense matrix at all the points that are taken together.
_BATCH = 1 << 19
# The start of a busy period is judged by this moment of the level, unless a higher one is asked.
DECISIVE_MOMENT = 2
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
    # The relative error that the weights give to moment k.
    doubt: Callable[[int], float]
    # The user's levels in one of the frame's.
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
        error += self.doubt(k) + self._strayed * np.float64(self.detour) ** (k + 1)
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
        rings: list[Ring]
        if self._is_dense:
            batch = max(_BATCH // self.frame.size**2, 1)
            rings = [DensePoints(s[i : i + batch]) for i in range(0, len(s), batch)]
        else:
            rings = [HierarchicalPoint(point, self.ar) for point in s]
        try:
            reached, stopped = np.concatenate([self._outcomes(ring) for ring in rings]).T
        except (SingularMatrixError, OutOfRangeError):
            return None
        # The two chances add up to 1, but for the errors.
        return stopped / s, np.abs(reached + stopped - 1) + _gate.ROUNDOFF

    def bias(self, survival: Floats) -> Floats:
        unsure = np.minimum(survival, 1 - survival)
        error = self.doubt(DECISIVE_MOMENT) + rounding(self.frame.size)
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


class AtOnce:
    """The time to reach the level where the chain starts."""

    is_discrete, positive, rhythm = False, 0.0, Rhythm(0, 0.0, 1)

    def moment(self, k: int, rtol: float) -> Estimate | None:
        return Estimate(0.0, 0.0, 0.0)

    def transform(self, s: Complexes) -> tuple[Complexes, Floats] | None:
        return 0 * s, np.zeros(len(s))

    def bias(self, survival: Floats) -> Floats:
        return 0 * survival
