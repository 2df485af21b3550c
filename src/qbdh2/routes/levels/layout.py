"""How a user's levels and phases lie in the runs that are solved."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._lazy import lazy
from ..._types import Floats, Indices
from ...blocks.operations import row_sums
from ...markov.description import Description
from .runs import LevelRun, Reward, first_levels


@dataclass
class Layout:
    """Each list has an entry for each run, which is a vector over that run's phases.

    Level N of the runs holds the user's levels group * N + `offsets`. `columns` are the places in
    the phase marginal, which has `width` entries; -1 has no part in it. `labels` name those.
    """

    description: Description
    runs: list[LevelRun]
    columns: list[Indices]
    width: int
    labels: Sequence[Hashable] | None = None
    # Where the same phase should have the same slot in every level.
    slots: list[Indices] | None = None
    group: int = 1
    offsets: list[Indices] | None = None
    # The levels gained per unit of time, where that is not the rate of moves `up`.
    gains: list[Floats] | None = None
    # The rate of lost arrivals in the last run, if they are known.
    lost: Floats | None = None
    # The phase marginal, where the phases move alike in all levels and so fix it alone.
    marginal: Floats | None = None

    @classmethod
    def plain(
        cls, description: Description, runs: list[LevelRun], marginal: Floats | None = None
    ) -> Layout:
        """The marginal covers the levels that have as many phases as the last."""
        width = runs[-1].chain.size
        same = np.arange(width)
        columns = [same if r.chain.size == width else np.full(r.chain.size, -1) for r in runs]
        return cls(description, runs, columns, width, marginal=marginal)

    @property
    def is_cut(self) -> bool:
        return self.description.is_cut

    @lazy
    def firsts(self) -> list[int]:
        return first_levels(self.runs)

    @lazy
    def top(self) -> float:
        """The user's last level, or inf."""
        if math.isinf(length := self.runs[-1].length):
            return math.inf
        return self.group * (self.firsts[-1] + int(length) - 1) + int(self.offset(-1).max())

    def offset(self, run: int) -> Indices:
        if self.offsets is None:
            return np.zeros(self.runs[run].chain.size, np.int64)
        return self.offsets[run]

    def locate(self, n: int) -> tuple[int, int, Indices]:
        """The level and the run that hold the user's level n, and its phases there."""
        level, offset = divmod(min(n, self.top), self.group)
        run = bisect_right(self.firsts, level) - 1
        return int(level), run, np.flatnonzero(self.offset(run) == offset)

    def phases(self, n: int) -> list[Hashable]:
        _, run, places = self.locate(n)
        if self.labels is None:
            return list(range(len(places)))
        return [self.labels[column] for column in self.columns[run][places]]

    def at_offset(self, low: int, high: int, run: int) -> Floats:
        return ((low <= self.offset(run)) & (self.offset(run) < high)).astype(float)

    def tail(self, n: int) -> list[Reward]:
        level, offset = divmod(n, self.group)
        if not offset:
            return [Reward(start=level)]
        part = Reward(0, level, level + 1, partial(self.at_offset, offset, self.group))
        return [part, Reward(start=level + 1)]

    def moment(self, k: int) -> list[Reward]:
        if self.group == 1:
            return [Reward(k)]

        def coefficient(j: int, run: int) -> Floats:
            return math.comb(k, j) * float(self.group) ** j * self.offset(run) ** float(k - j)

        return [Reward(j, weights=partial(coefficient, j)) for j in range(k + 1)]

    def excess(self, servers: int) -> list[Reward]:
        """By how much the level exceeds this."""
        level = servers // self.group

        def near(run: int) -> Floats:
            return np.maximum(self.offset(run) - servers % self.group, 0.0)

        def constant(value: float, run: int) -> Floats:
            return np.full(1, value)

        return [
            Reward(0, level, level + 1, near),
            Reward(1, level + 1, weights=partial(constant, self.group)),
            Reward(0, level + 1, weights=lambda run: (self.offset(run) - servers).astype(float)),
        ]

    def phase_mean(self, values: Floats) -> Reward:
        padded = np.append(values, 0.0)
        return Reward(weights=lambda run: padded[self.columns[run]])

    def _gain(self, run: int) -> Floats:
        chain = self.runs[run].chain
        return chain.up_sums * chain.rates if self.gains is None else self.gains[run]

    def throughput(self) -> Reward:
        return Reward(weights=self._gain)

    @property
    def largest_gain(self) -> float:
        return max(float(self._gain(run).max()) for run in range(len(self.runs)))

    def rises_from_zero(self) -> Reward:
        rates = np.zeros(self.runs[0].chain.size)
        for step, block in self.description.stretches[0].moves.items():
            rates[self.locate(0)[2]] += row_sums(block) * (step > 0)
        return Reward(0, 0, 1, lambda run: np.zeros(1) if run else rates)

    def losses(self, lost: Floats) -> Reward:
        return Reward(
            start=self.firsts[-1],
            weights=lambda run: lost if run == len(self.runs) - 1 else np.zeros(1),
        )
