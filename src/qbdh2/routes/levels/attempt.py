"""What all attempts by levels share: the user's levels and phases, and the levels above a cut."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..._lazy import lazy
from ..._types import Floats
from ...markov.description import Description
from ..described import Described
from ..protocol import Entries, Evidence, Levels, Unresolved
from ..rewards import Reward, Weights
from .layout import Layout
from .rounding import rounding
from .runs import RunReward

# The weight above a cut is extrapolated from the last two of this many ranges of levels. The
# margin also covers the levels just below, which the cut disturbs.
_RANGES, _CUT_MARGIN = 8, 4
# The largest weight there is taken from this many last stretches, and as many spread over all.
_SAMPLED = 64
# A sum whose rest falls more slowly than this power of the level may as well diverge.
_SLOWEST_DECAY = 0.1


class Vectors(Protocol):
    """The stationary probabilities, in the levels and phases of the runs."""

    def mean(self, reward: RunReward) -> tuple[float, float]: ...

    def level(self, n: int) -> Floats: ...

    def batches(self, start: int, stop: int) -> Iterator[tuple[int, int, Floats]]:
        """A run, a first level, and a row for each level from there that has any weight."""

    def marginals(self) -> Iterator[tuple[int, Floats]]:
        """Runs, with the probabilities of their phases; a run may recur."""


class LevelAttempt(Described):
    def __init__(self, layout: Layout, vectors: Vectors) -> None:
        self.layout, self._vectors = layout, vectors
        self._known: dict[Reward, Evidence] = {}

    @abstractmethod
    def _evidence(self, part: RunReward) -> Evidence: ...

    def _of_any_entry(self, level: int) -> Evidence | None:
        """For each probability up to this level, with no look at any."""
        return None

    @property
    def sharper(self) -> LevelAttempt | None:
        """The same numbers, with evidence from a second solve."""
        return None

    @property
    def description(self) -> Description:
        return self.layout.description

    def mean(self, reward: Reward) -> float:
        return sum(self._vectors.mean(part)[0] for part in self.layout.parts(reward))

    def evidence(self, reward: Reward) -> Evidence:
        if reward.weights is not None:
            return self._from_phases_alone(reward) or self._from_parts(reward)
        if reward not in self._known:
            self._known[reward] = self._from_parts(reward)
        return self._known[reward]

    def _from_parts(self, reward: Reward) -> Evidence:
        parts = [self._evidence(part) for part in self.layout.parts(reward)]
        if len(parts) == 1 and not (reward.origin or self.description.is_cut):
            return parts[0]
        value, size = sum(part.value for part in parts), sum(part.size for part in parts)
        # The parts of a shifted power have both signs, though their sum has not.
        size = abs(value) if reward.origin else size
        unresolved = [own for part in parts for own in part.unresolved]
        imbalance = sum(part.imbalance for part in parts)
        return Evidence(value, size, imbalance, (*unresolved, *self._above_cut(reward, size)))

    def _from_phases_alone(self, reward: Reward) -> Evidence | None:
        if self.layout.marginal is None or reward[:3] != Reward()[:3] or reward.weights is None:
            return None
        values, *others = (
            self.layout.on_run(reward.weights, r) for r in range(len(self.layout.runs))
        )
        if (
            any((own != values).any() for own in others)
            or (shares := self.layout.marginal()) is None
        ):
            return None
        size = float(shares @ np.abs(values))
        return Evidence(float(shares @ values), size, size * rounding(len(values)))

    @lazy
    def _last_levels(self) -> tuple[float, float]:
        """The probability of each, and the power of the level by which it falls."""
        stop = int(self.description.top) + 1
        width = max((stop - self.description.base) // _RANGES, 1)
        both, last = (self.mean(Reward(start=max(stop - k * width, 0))) for k in (2, 1))
        if not last:
            return 0.0, self.description.far_decay
        middles = np.float64(stop - width / 2) / max(stop - 1.5 * width, 0.5)
        decay = np.log(max(both - last, 0) / np.float64(last)) / np.log(middles)
        return last / width, min(float(decay), self.description.far_decay)

    def _above_cut(self, reward: Reward, size: float) -> tuple[Unresolved, ...]:
        """A power law falls more slowly than any other tail that fits the last levels."""
        description = self.description
        if not description.is_cut:
            return ()
        (density, decay), stop = self._last_levels, description.top + 1
        power, largest = 0.0, size
        if reward.stop > stop:
            weight, growth = self._last_weights(reward.weights) if reward.weights else (1.0, 0.0)
            power = reward.power + growth
            # Phases that first appear above the cut may have a weight where no known one has.
            largest += (weight or 1) * np.float64(stop) ** reward.power
        time = stop / (decay - power - 1) if decay - power - 1 > _SLOWEST_DECAY else math.inf
        return (Unresolved(_CUT_MARGIN * density, time, float(largest), is_cut=True),)

    def _last_weights(self, weights: Weights) -> tuple[float, float]:
        """The largest weight, and the power of the level by which it grows towards the cut."""
        description, count = self.description, len(self.description.stretches)

        def largest(stop: int) -> float:
            sampled = {*range(0, stop, 1 + stop // _SAMPLED), *range(max(stop - _SAMPLED, 0), stop)}
            return max(float(np.abs(weights(description, i)).max(initial=0)) for i in sampled)

        top, half = (
            largest(count),
            largest((description.index_at(int(description.top) // 2) or 0) + 1),
        )
        return top, math.log2(top / half) if top > half > 0 else 0.0

    def _entries(self, values: Floats, level: int) -> Entries:
        if (found := self._of_any_entry(level)) is not None:
            found = found._replace(unresolved=found.unresolved + self._above_cut(Reward(), 0.0))
        return Entries(values, found)

    def level(self, n: int) -> Entries:
        if n > self.description.top:
            zeros = np.zeros(self.description.stretches[-1].size)
            return Entries(zeros, Evidence(1.0, 1.0, 0.0, self._above_cut(Reward(), 0.0)))
        level, _, places = self.layout.locate(n)
        return self._entries(self._vectors.level(level)[places], level)

    def states(self, start: int, stop: int) -> Iterator[Levels]:
        group = self.layout.group
        for run, first, rows in self._vectors.batches(start // group, -(-stop // group)):
            members = self.layout.members[run]
            for offset, (index, places) in enumerate(zip(*members[:2], strict=True)):
                lowest = group * first + offset
                low, high = (
                    min(max(-((lowest - n) // group), 0), len(rows)) for n in (start, stop)
                )
                if index is not None and len(places) and low < high:
                    own = rows[low:high] if group == 1 else rows[low:high, places]
                    yield Levels(index, lowest + group * np.arange(low, high), own)

    def level_probabilities(self, count: int) -> Entries:
        masses = np.zeros(count)
        for _, levels, probabilities in self.states(0, count):
            masses[levels] = probabilities.sum(axis=1)
        return self._entries(masses, -(-count // self.layout.group))

    def phase_marginal(self) -> Entries:
        layout, description = self.layout, self.description
        description.require_marginal()
        if layout.marginal is not None and (shares := layout.marginal()) is not None:
            return Entries(shares.copy(), Evidence(1.0, 1.0, rounding(len(shares))))
        total = np.zeros(description.marginal_size)
        for run, probabilities in self._vectors.marginals():
            for index, places in layout.members[run].present():
                if description.is_in_marginal(stretch := description.stretches[index]):
                    total[stretch.phases] += probabilities[places]
        return self._entries(total, 0)
