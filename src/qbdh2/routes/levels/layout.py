"""How a user's levels and phases lie in the runs that are solved."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..._lazy import lazy
from ..._types import Floats, Indices
from ...markov.description import Description
from ..rewards import Reward, Weights
from .runs import LevelRun, RunReward, first_levels


class Members(NamedTuple):
    """The user's levels in one level of a run: the stretch of each, and the places of its phases.

    `offsets` has the member to which each phase belongs, or -1 for one that is never entered.
    """

    stretches: tuple[int | None, ...]
    places: list[Indices]
    offsets: Indices

    def present(self) -> Iterator[tuple[int, Indices]]:
        pairs = zip(self.stretches, self.places, strict=True)
        return ((index, places) for index, places in pairs if index is not None and len(places))


@dataclass(eq=False)
class Layout:
    """Level N of the runs holds the user's levels from `group` * N to before `group` * (N + 1)."""

    description: Description
    runs: list[LevelRun]
    members: list[Members]
    group: int = 1
    # Where the same phase should have the same slot in every level.
    slots: list[Indices] | None = None
    # Where the phases move alike in all levels: their shares of the time, if these are exact.
    marginal: Callable[[], Floats | None] | None = None

    @classmethod
    def plain(cls, description: Description, runs: list[LevelRun]) -> Layout:
        """With a run for each stretch."""
        zeros = np.zeros(description.phase_count, np.int64)
        members = [
            Members((index,), [stretch.phases], zeros[: stretch.size])
            for index, stretch in enumerate(description.stretches)
        ]
        return cls(description, runs, members)

    @lazy
    def firsts(self) -> list[int]:
        return first_levels(self.runs)

    def run_of(self, level: int) -> int:
        return bisect_right(self.firsts, level) - 1

    def runs_between(self, start: int, stop: float) -> range:
        if start >= self.firsts[-1] + self.runs[-1].length:
            return range(0)
        return range(self.run_of(start), bisect_right(self.firsts, stop - 1))

    def locate(self, n: int) -> tuple[int, int, Indices]:
        """The level and the run that hold the user's level n, and its phases there."""
        level, offset = divmod(n, self.group)
        run = self.run_of(level)
        return level, run, self.members[run].places[offset]

    def on_run(self, weights: Weights, run: int) -> Floats:
        values = np.zeros(self.runs[run].chain.size)
        for index, places in self.members[run].present():
            values[places] = weights(self.description, index)
        return values

    def parts(self, reward: Reward) -> list[RunReward]:
        """They add up to the reward."""
        power, start, stop, given, origin = reward
        group, weights = self.group, given and cache(partial(self.on_run, given))
        if group == 1 and not origin:
            return [RunReward(power, start, stop, weights)]

        def weighted(factors: Callable[[Indices], Floats], run: int) -> Floats:
            values = factors(self.members[run].offsets)
            return values if weights is None else values * weights(run)

        def in_part(first: int, offsets: Indices) -> Floats:
            inside = (offsets >= max(start - first, 0)) & (offsets < min(stop - first, group))
            return np.where(inside, (float(first - origin) + offsets) ** power, 0.0)

        def coefficient(j: int, offsets: Indices) -> Floats:
            shifts = (offsets - float(origin)) ** (power - j)
            return np.asarray(math.comb(power, j) * np.float64(group) ** j * shifts)

        low, high = -(-start // group), math.inf if stop == math.inf else int(stop) // group
        ends = sorted(
            {int(end) // group for end in (start, stop) if end < math.inf and end % group}
        )
        return [
            RunReward(0, level, level + 1, partial(weighted, partial(in_part, group * level)))
            for level in ends
        ] + [
            RunReward(j, low, high, partial(weighted, partial(coefficient, j)))
            for j in range(power + 1 if low < high else 0)
        ]
