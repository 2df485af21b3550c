"""The probabilities of listed states, as an attempt."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np

from ..._lazy import lazy
from ..._types import Floats, Indices
from ..functions import StateFunction
from ..protocol import Entries, Evidence, Likely
from ..rewards import Reward, Weights
from .table import Sites

OfSites = Reward | StateFunction


class ListedAttempt(ABC):
    def __init__(self, sites: Sites, probabilities: Floats) -> None:
        self.sites, self.probabilities, self._space = sites, probabilities, sites.table.space

    @abstractmethod
    def _judged(self, found: Evidence, f: OfSites, values: Floats) -> Evidence:
        """The mean of f with its errors. `values` are those of f on the sites."""

    @abstractmethod
    def _of_any_entry(self) -> Evidence: ...

    @lazy
    def move_names(self) -> tuple[str, ...]:
        return self._space.move_names

    def mean(self, reward: Reward) -> float:
        return float(self.probabilities @ reward.at(self.sites))

    def evidence(self, reward: Reward) -> Evidence:
        return Evidence(0.0, 0.0) if reward.start > self._space.top else self.average(reward)

    def average(self, f: OfSites) -> Evidence:
        values = f.at(self.sites)
        terms = self.probabilities * values
        return self._judged(Evidence(float(terms.sum()), float(np.abs(terms).sum())), f, values)

    def _spread(self, level: int | None) -> tuple[Sequence[Hashable], Floats]:
        levels = self.sites.levels
        chosen = self._space.is_in_marginal(levels) if level is None else levels == level
        totals = np.bincount(phases := self.sites.phases[chosen], self.probabilities[chosen])
        (present,) = np.bincount(phases).nonzero()
        return self._space.spread(level, present, totals[present].astype(float))

    def phases(self, n: int | None) -> list[Hashable]:
        return list(self._spread(n)[0])

    def level(self, n: int) -> Entries:
        return Entries(self._spread(n)[1], self._of_any_entry())

    def phase_marginal(self) -> Entries:
        return Entries(self._spread(None)[1], self._of_any_entry())

    def level_probabilities(self, count: int) -> Entries:
        levels = np.minimum(self.sites.levels, count)
        masses = np.bincount(levels, self.probabilities, count + 1)[:count]
        return Entries(masses.astype(float), self._of_any_entry())

    def likely(self, weights: Weights | None, stop: int) -> Likely:
        shares = self.probabilities * Reward(0, 0, stop, weights).at(self.sites)
        sites = self.sites._replace(states=self.sites.states[shares > 0])
        names, places = sites.distinct_phases()

        def labels(chosen: Indices) -> list[Hashable]:
            return [names[place] for place in chosen.tolist()]

        return Likely(sites.levels, places, shares[shares > 0], labels)


def sizes_beyond(f: OfSites, sites: Sites, usual: float) -> Floats:
    """|f| in states that the chain may never reach, where f need not be defined."""
    with suppress(Exception):
        return np.abs(f.at(sites))
    return np.full(len(sites.states), usual)
