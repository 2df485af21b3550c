"""The potential of a reward, at the stations and at chosen levels within segments."""

from __future__ import annotations

import numpy as np

from ..._types import Floats
from .halving import shift_matrix
from .runs import RunReward
from .solved import Solved


class _SegmentRewards:
    """What is earned strictly inside the segments of one run, as their ends see it."""

    def __init__(self, solved: Solved, run: int, reward: RunReward) -> None:
        self._solved, self._reward = solved, reward
        self._halving, self._earnings = solved.plan.halvings[run], solved.earnings(reward, run)
        self._partial: dict[tuple[int, int], tuple[Floats, Floats]] = {}
        # For segments that the reward covers: polynomials in where they start, for each depth.
        own = np.zeros((len(self._earnings), reward.power + 1))
        self._whole = [(own.copy(), own.copy())]
        own[:, -1] = solved.in_levels(self._earnings, reward.power)
        for depth in range(1, self._halving.depth + 1):
            shift = shift_matrix(reward.power, 2.0 ** (depth - 1) / solved.unit)
            left, right = self._whole[-1]
            self._whole.append(
                self._joined(depth, left, (own + left) @ shift + right, right @ shift)
            )

    def _joined(
        self, depth: int, left: Floats, middle: Floats, right: Floats
    ) -> tuple[Floats, Floats]:
        ar, link = self._solved.ar, self._halving.links[depth - 1]
        earned = ar.times(self._halving.factors[depth - 1], middle)
        return left + ar.times(link.up, earned), right + ar.times(link.down, earned)

    def at_ends(self, start: int, depth: int) -> tuple[Floats, Floats]:
        reward, stop = self._reward, start + (1 << depth)
        if not depth or stop <= reward.start or reward.stop <= start + 1:
            return 0 * self._earnings, 0 * self._earnings
        if reward.start <= start + 1 and stop <= reward.stop:
            powers = (start / self._solved.unit) ** np.arange(reward.power + 1)
            return self._whole[depth][0] @ powers, self._whole[depth][1] @ powers
        if (start, depth) not in self._partial:
            left = self.at_ends(start, depth - 1)[0]
            right = self.at_ends((start + stop) // 2, depth - 1)[1]
            self._partial[start, depth] = self._joined(
                depth, left, self._at_middle(start, depth), right
            )
        return self._partial[start, depth]

    def _at_middle(self, start: int, depth: int) -> Floats:
        middle = start + (1 << depth - 1)
        around = self.at_ends(start, depth - 1)[1] + self.at_ends(middle, depth - 1)[0]
        return around + _factor(self._reward, middle) * self._earnings

    def potential_between(self, start: int, depth: int, left: Floats, right: Floats) -> Floats:
        ar, link = self._solved.ar, self._halving.links[depth - 1]
        onwards = ar.times(link.down, left) + ar.times(link.up, right)
        return ar.times(self._halving.factors[depth - 1], self._at_middle(start, depth) + onwards)


def _factor(reward: RunReward, level: int) -> float:
    return float(np.float64(level) ** reward.power) if reward.start <= level < reward.stop else 0.0


def potentials(
    solved: Solved, reward: RunReward, beyond: Floats, splits: list[tuple[int, int]]
) -> dict[int, Floats]:
    """By level, until the anchor's likely state is drained; the mean is still to be taken off.

    `beyond` is earned from the last station in the endless run. `splits` holds the start and depth
    of segments whose middles are wanted, each after the segment that contains it.
    """
    stations, anchor = solved.plan.stations, solved.anchor
    inside = {run: _SegmentRewards(solved, run, reward) for run in solved.segments}
    rows = np.zeros_like(solved.vectors)
    rows[-1] = beyond
    for i, (level, run, depth) in enumerate(stations):
        if factor := _factor(reward, level):
            rows[i] += factor * solved.earnings(reward, run)
        if depth:
            rows[i : i + 2] += inside[run].at_ends(level, depth)
    parts = list(zip(solved.sides, (rows[:anchor][::-1], rows[anchor + 1 :]), strict=True))
    for side, part in parts:
        rows[anchor] += side.gather(part)
    assert solved.balance.factors is not None
    rows[anchor] = solved.ar.times(solved.balance.factors, rows[anchor])
    for side, part in parts:
        side.complete(part, rows[anchor])

    found = {station.level: row for station, row in zip(stations, rows, strict=True)}
    for start, depth in splits:
        ends = found[start], found[start + (1 << depth)]
        middle = inside[solved.run_of(start)].potential_between(start, depth, *ends)
        found[start + (1 << depth - 1)] = middle
    return found
