"""Rewards, in the user's levels and phases."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._types import Floats, Indices
from ..blocks.operations import row_sums
from ..markov.description import Description

# A vector over the phases of a description's stretch, or one number for all of them.
Weights = Callable[[Description, int], Floats]


class Reward(NamedTuple):
    """(level - origin) ** power times the phase's weight, where start <= level < stop.

    Elsewhere it is 0. No `weights` stand for ones, and `origin` is not above `start`.
    """

    power: int = 0
    start: int = 0
    stop: float = math.inf
    weights: Weights | None = None
    origin: int = 0

    def of_levels(self, levels: Indices) -> Floats:
        values = np.where((levels >= self.start) & (levels < self.stop), 1.0, 0.0)
        return (values * (levels - float(self.origin))) ** self.power if self.power else values

    def at(self, sites: Sites) -> Floats:
        values = self.of_levels(sites.levels)
        if self.weights is None or not len(values):
            return values
        assert isinstance(self.weights, StateWeights)
        return values * self.weights.at(sites)


class Sites(Protocol):
    """Some listed states, as a reward sees them."""

    @property
    def levels(self) -> Indices: ...

    def distinct_phases(self) -> tuple[Sequence[Hashable], Indices]:
        """Their labels, and the place there of each state's."""

    def in_marginal(self) -> Floats: ...

    def rates_of(self, name: str) -> Floats: ...

    def levels_gained(self) -> Floats: ...


class StateWeights(ABC):
    """Weights that every route can use, as they are known for listed states too."""

    @abstractmethod
    def __call__(self, description: Description, index: int) -> Floats: ...

    @abstractmethod
    def at(self, sites: Sites) -> Floats: ...


def of_phases(values: Floats, description: Description, index: int) -> Floats:
    """The weights of a vector like the phase marginal."""
    stretch = description.stretches[index]
    return values[stretch.phases] if description.is_in_marginal(stretch) else np.zeros(1)


class OfPhases(StateWeights):
    """`values` gives a number for each of some labels."""

    def __init__(self, values: Callable[[Sequence[Hashable]], Floats]) -> None:
        self._values, self._known = values, dict[Description, Floats]()

    def __call__(self, description: Description, index: int) -> Floats:
        if description not in self._known:
            self._known[description] = self._values(description.phases_at(None))
        return of_phases(self._known[description], description, index)

    def at(self, sites: Sites) -> Floats:
        (labels, places), weights = sites.distinct_phases(), sites.in_marginal()
        values, (used,) = np.zeros(len(labels)), np.bincount(places, weights).nonzero()
        values[used] = self._values([labels[place] for place in used.tolist()])
        return weights * values[places]


class OfMove(StateWeights):
    """The rates of the moves with this name."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, description: Description, index: int) -> Floats:
        stretch, names = description.stretches[index], description.move_names
        if stretch.named is None or self._name not in names:
            return np.zeros(1)
        own = stretch.named[stretch.named["name"] == names.index(self._name)]
        return np.bincount(own["source"], own["rate"], max(stretch.size, 1)).astype(float)

    def at(self, sites: Sites) -> Floats:
        return sites.rates_of(self._name)


class AtTop(StateWeights):
    """A vector over the last level, whose phases are indices."""

    def __init__(self, values: Floats) -> None:
        self._values = values

    def __call__(self, description: Description, index: int) -> Floats:
        return self._values if index == len(description.stretches) - 1 else np.zeros(1)

    def at(self, sites: Sites) -> Floats:
        indices, places = sites.distinct_phases()
        return self._values.take(np.array(indices, int), mode="clip")[places]


class _LevelsGained(StateWeights):
    def __call__(self, description: Description, index: int) -> Floats:
        rises = description.stretches[index].rises.items()
        return sum((step * row_sums(block) for step, block in rises), np.zeros(1))

    def at(self, sites: Sites) -> Floats:
        return sites.levels_gained()


TOTAL, THROUGHPUT = Reward(), Reward(weights=_LevelsGained())
