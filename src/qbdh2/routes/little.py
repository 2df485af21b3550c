"""What any attempt at the stationary distribution tells of a customer's time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from typing import Any, TypeVar

import numpy as np

from .._gate import ROUNDOFF, UNDERFLOW
from .._lazy import lazy
from .._types import Floats, Indices
from ..blocks.operations import row_sums
from ..errors import OutOfRangeError, UndeterminedError
from ..markov.description import Description
from ..reduction.history import progress_bar
from .law import Chances, Query
from .protocol import Attempt, Evidence
from .rewards import THROUGHPUT, Reward, Sites, StateWeights
from .tails import first_level_with_tail

Item = TypeVar("Item")


class _Beyond(StateWeights):
    """The rate of customers who have at least so many of their own batch before them."""

    def __init__(self, count: int) -> None:
        self._count = count

    def __call__(self, description: Description, index: int) -> Floats:
        rises = description.stretches[index].rises.items()
        parts = ((step - self._count) * row_sums(b) for step, b in rises if step > self._count)
        return sum(parts, np.zeros(1))

    def at(self, sites: Sites) -> Floats:
        listed: Any = sites
        listing = listed.table.listing

        def customers(sources: Indices, moves: Indices) -> Floats:
            steps = listing.levels[listing.targets[moves]] - listing.levels[sources]
            return np.asarray(np.maximum(steps - self._count, 0.0))

        return np.asarray(listed.table.rates(listed.states, customers))


class Little(ABC):
    """Until it is among the first `servers`, or for 0 of them until it leaves.

    The mean and the chance of no wait need no more than the rises of the level.
    """

    is_discrete = False

    def __init__(self, attempt: Attempt, servers: int, progress: bool) -> None:
        self._attempt, self._servers, self._progress = attempt, servers, progress

    def _shown(self, positions: Collection[Item]) -> Iterator[Item]:
        """With a progress bar, if one is wanted."""
        with progress_bar(self._progress, "queue", "position") as tick:
            for done, own in enumerate(positions, 1):
                yield own
                tick(len(positions) - done)

    @property
    @abstractmethod
    def _longest_rise(self) -> int: ...

    @abstractmethod
    def _later_chances(self, t: Floats, query: Query) -> Chances:
        """UndeterminedError if the moves do not fix them."""

    @lazy
    def _throughput(self) -> Evidence:
        if (found := self._attempt.evidence(THROUGHPUT)) == Evidence(0.0, 0.0):
            raise UndeterminedError("no customer is ever admitted, so none has a time")
        if not found.value:
            raise OutOfRangeError("the arrivals are too rare to be seen")
        return found

    def _per_customer(self, found: Evidence) -> Evidence:
        rate = self._throughput
        mean = max(found.value, 0) / rate.value
        return Evidence(mean, mean).plus_errors(found, 1 / rate.value).plus_relative_errors(rate)

    @lazy
    def _little(self) -> Evidence:
        """The mean, by Little's law."""
        reward = Reward(1, self._servers + bool(self._servers), origin=self._servers)
        return self._per_customer(self._attempt.evidence(reward))

    def _at_once(self, *, is_lower: bool) -> Evidence:
        """The share of the customers who do not wait, or who do."""
        servers, gained = self._servers, THROUGHPUT.weights
        if not servers:
            return Evidence(1.0 - is_lower, 1.0 - is_lower)
        own = Reward(0, 0, servers, gained) if is_lower else Reward(0, servers, weights=gained)
        found = self._attempt.evidence(own)
        for free in range(1, min(self._longest_rise, servers + 1)):
            late = self._attempt.evidence(
                Reward(0, servers - free, servers - free + 1, _Beyond(free))
            )
            value = found.value + (-late.value if is_lower else late.value)
            found = found._replace(value=value, imbalance=found.imbalance + ROUNDOFF * late.value)
            found = found.plus_errors(late)
        return self._per_customer(found)

    def chances(self, t: Floats, query: Query) -> Chances:
        if t.any():
            return self._later_chances(t, query)
        found = self._at_once(is_lower=query.is_lower)
        return Chances(np.full(len(t), min(found.value, 1.0)), [(np.ones(len(t)), found)])

    def _sensitivity(self, chance: float) -> Evidence:
        """The relative error of so small a chance, as that of the level's like tail."""
        level = max(first_level_with_tail(self._attempt, chance) - 1, 1)
        tail = self._attempt.evidence(Reward(start=level))
        tail = tail._replace(size=max(tail.size, UNDERFLOW))
        return Evidence(1.0, 1.0).plus_relative_errors(tail).plus_relative_errors(self._throughput)
