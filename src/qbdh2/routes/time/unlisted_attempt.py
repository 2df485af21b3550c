"""The numbers that follow from a generating function at a time, and their errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._lazy import lazy
from ..._types import Floats
from ...errors import OutOfRangeError
from ...markov.rows import CONTINUOUS, DISCRETE
from ...passage.contour.circle import Circle
from ..described import Described
from ..functions import StateFunction
from ..protocol import Evidence, Unresolved
from ..rewards import Reward, StateWeights
from ..states.attempt import OfSites, sizes_beyond
from ..states.table import Sites
from ..transform.attempt import TransformAttempt
from ..transform.fixed_point import Transform
from ..transform.points import Rule
from .resolvent import Sampling

_MARGIN, _NOISE = 2, 1e-13
# Lost probability is taken to climb until the power of the radius is exp of this.
_HIGHEST_POWER = 10


class Sampled(NamedTuple):
    """A row on each rule. These have differed by the `gap`, and both may lack what is `lost`."""

    samplings: tuple[Sampling, Sampling]
    rows: tuple[Floats, Floats]
    circle: Circle
    gap: float
    lost: float

    def transform(self) -> Transform:
        pairs = list(zip(self.samplings, self.rows, strict=True))
        (head, other), values = [s.head(r) for s, r in pairs], [s.parts(r)[1] for s, r in pairs]
        rule = Rule._make(
            map(np.concatenate, zip(*(own.rule for own in self.samplings), strict=True))
        )
        change, count = (other - head, np.zeros_like(values[0])), len(values[0])
        found = (head + other) / 2, np.concatenate(values)
        return Transform(self.circle, count, rule, *found, max(self.gap, _NOISE), change)


class UnlistedAttempt(TransformAttempt):
    def __init__(self, sampled: Sampled, time: float, is_discrete: bool, is_integral: bool) -> None:
        kind = DISCRETE if is_discrete else CONTINUOUS
        self._hold(sampled.samplings[0].cut, sampled.transform(), kind)
        self._horizon, self._lost = time, sampled.lost * (time if is_integral else 1)

    @lazy
    def _total(self) -> Evidence:
        """Unlike a fixed point, a course keeps its scale."""
        return Evidence(1.0, 1.0)

    def mean(self, reward: Reward) -> float:
        """Far out a fit swings about 0, as such tails fall faster than any of its terms."""
        return max(super().mean(reward), 0.0)

    @lazy
    def _outside(self) -> tuple[Sites, int]:
        """Where lost probability may be: in the cut or next to it, low down or at this level."""
        cut, fold, listing = self._cut, self._fold, self._fold.true.listing
        sources, moves = listing.moves_of(cut.states)
        levels, phases = listing.levels[ends := listing.targets[moves]], listing.phases[ends]
        drifts = np.bincount(sources, listing.rates[moves] * (levels - cut.levels[sources]))
        is_leaving = (cut.places(fold.folded(levels), phases) < 0) & (sources >= cut.lower)
        climb = self._horizon * drifts[sources[is_leaving]].max(initial=0) / fold.period
        height = fold.period * int(_HIGHEST_POWER / self._found.circle.log_radius + climb)
        near = np.unique(np.r_[cut.states, ends])
        folded = near[listing.levels[near] >= fold.first]
        far = listing.find(listing.levels[folded] + height, listing.phases[folded])
        return Sites(fold.true, np.r_[near, far]), fold.top + height

    def _with_lost(self, found: Evidence, largest: float) -> Evidence:
        """A reward that is 0 wherever it is looked at may be anything elsewhere."""
        part = Unresolved(self._lost, 1.0, _MARGIN * (largest or 1.0), True)
        return found._replace(unresolved=(*found.unresolved, part))

    def _largest(self, f: OfSites, usual: float) -> float:
        return float(sizes_beyond(f, self._outside[0], usual).max())

    def _evidence(self, reward: Reward) -> Evidence:
        weights = self._weights(reward)
        largest = max(float(np.abs(own).max()) for own in weights)
        if isinstance(reward.weights, StateWeights):
            largest = max(largest, self._largest(Reward(weights=reward.weights), largest))
        highest = min(max(self._outside[1], reward.start), reward.stop) - reward.origin
        largest *= np.float64(highest) ** reward.power
        return self._with_lost(self._sum(reward, *weights), largest)

    def average(self, f: StateFunction) -> Evidence:
        try:
            found = Described.average(self, f)
        except Exception:
            # The sum goes on to levels that the chain has not reached, where f need not be defined.
            raise OutOfRangeError("f has no mean over all levels") from None
        return self._with_lost(found, self._largest(f, found.size))
