"""The error of a mean, from the imbalance of the computed vectors.

Levels are taken in bands: a single station, or a part of a segment over which the vectors change
little. The imbalance is summed over a band, and meets the potential at its ends.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._gate import UNDERFLOW
from ..._lazy import lazy
from ..._types import Floats
from ...errors import OutOfRangeError
from .endless_error import EndlessError
from .halving import Segment
from .imbalance import KINDS, centres, doubts, net_rise, weighed
from .potential import potentials
from .runs import RunReward
from .solved import Solved
from .way_back import proven_jumps

# The estimate is of first order, and samples what it cannot add up.
_MARGIN = 4
# A run has at least 2^3 bands. Over one the weight changes by at most this ratio, until it is
# below the last figure; the bands beyond that make the estimate larger than it need be.
_LEAST_SPLITS, _STEEPEST, _FAINTEST = 3, 50, 1e-60

_WEAK_PROOF, _STIFF = 1e-6, 100


class WayBack(NamedTuple):
    """The longest mean time to a likely state, and the most jumps that a wrong one adds to it."""

    time: float
    jumps: float


class _Band(NamedTuple):
    """The sum of the vectors from `start` to before `stop`, and the first and last of them."""

    run: int
    start: int
    stop: int
    total: Floats
    first: Floats
    last: Floats


class ResidualError:
    def __init__(self, solved: Solved) -> None:
        self._solved, self._splits = solved, list[tuple[int, int]]()
        self._endless = solved.endless and EndlessError(solved.endless)
        bands = self._find_bands()
        self._starts = [band.start for band in bands]
        self._widths = np.array([float(band.stop - band.start) for band in bands])
        self._firsts = np.array([band.first for band in bands])
        self._doubts, self._net_rises = self._balance(bands)

    def _find_bands(self) -> list[_Band]:
        solved = self._solved
        bands = [
            _Band(run, level, level + 1, x, x, x)
            for (level, run, depth), x in zip(solved.plan.stations, solved.vectors, strict=True)
            if not depth
        ]
        for run, segments in solved.segments.items():
            parts = [part for whole in segments for part in self._split(run, whole)]
            totals, lasts = solved.plan.halvings[run].totals_and_lasts(parts)
            for part, total, last in zip(parts, totals.T, lasts.T, strict=True):
                bands.append(_Band(run, part.start, part.stop, total, part.left, last))
        return sorted(bands, key=lambda band: band.start)

    def _split(self, run: int, segment: Segment) -> Iterator[Segment]:
        halving = self._solved.plan.halvings[run]
        light, heavy = sorted((segment.left.sum(), segment.right.sum()))
        is_steep = heavy > max(_STEEPEST * light, _FAINTEST)
        if segment.depth and (is_steep or segment.depth > halving.depth - _LEAST_SPLITS):
            self._splits.append(segment[:2])
            for half in halving.split(segment):
                yield from self._split(run, half)
        else:
            yield segment

    def _balance(self, bands: list[_Band]) -> tuple[Floats, Floats]:
        solved, ar = self._solved, self._solved.ar
        imbalance, rising, falling = np.zeros_like(self._firsts), *np.zeros((2, len(bands)))
        for i, (run, start, stop, total, first, last) in enumerate(bands):
            chain = solved.frame.runs[run].chain
            imbalance[i] += ar.left_times(total, chain.local)
            rising[i] = total @ chain.up_sums
            if stop - start > 1:
                imbalance[i] += ar.left_times(total - last, chain.up)
                imbalance[i] += ar.left_times(total - first, chain.down)
                falling[i] += (total - first) @ chain.down_sums
            if i:
                imbalance[i - 1] += ar.left_times(first, chain.down)
                falling[i - 1] += first @ chain.down_sums
            if i + 1 < len(bands):
                imbalance[i + 1] += ar.left_times(last, chain.up)
        if endless := solved.endless:
            above = endless.vector(endless.inflow(endless.first))
            imbalance[-1] += ar.left_times(above, endless.chain.down)
        totals = np.array([band.total for band in bands])
        return doubts(imbalance, totals), net_rise(rising, falling)[:-1]

    def _potential(self, reward: RunReward) -> tuple[Floats, Floats]:
        """A row for the start of each band, and the error within the endless run."""
        solved = self._solved
        error, beyond = np.zeros(KINDS), np.zeros(solved.frame.size)
        if self._endless and reward.stop > solved.frame.firsts[-1]:
            earnings = solved.earnings(reward, len(solved.frame.runs) - 1)
            error, value = self._endless.of_reward(reward, earnings)
            beyond = solved.ar.times(
                solved.frame.runs[solved.plan.stations[-1].run].chain.up, value
            )
        found = potentials(solved, reward, beyond, self._splits)
        return np.array([found[start] for start in self._starts]), error

    @lazy
    def _of_time(self) -> tuple[Floats, Floats]:
        return self._potential(RunReward())

    @lazy
    def unresolved_flow(self) -> float:
        beyond = self._endless.all_doubts[-1].sum() if self._endless else 0
        return float(self._doubts[-1].sum() + beyond)

    @lazy
    def way_back(self) -> WayBack:
        solved = self._solved

        def one_a_jump(run: int) -> Floats:
            return solved.frame.on_phases(run, 1 / solved.holding(run))

        try:
            times = self._of_time[0]
            jumps = proven_jumps(solved, RunReward(), self._starts, times)
            # Rounding spoils the proof from times in states that are left at once.
            if jumps * solved.ar.eps > _WEAK_PROOF and solved.frame.stiffness > _STIFF:
                counted = RunReward(weights=one_a_jump)
                potential = self._potential(counted)[0]
                jumps = min(jumps, proven_jumps(solved, counted, self._starts, potential))
        except OutOfRangeError:
            jumps = math.inf
        if math.isinf(jumps):
            return WayBack(math.inf, math.inf)
        return WayBack(2 * float(np.abs(times).max()) / solved.time_unit, jumps)

    def of_mean(self, reward: RunReward, mean: float) -> Floats:
        """Of the kinds that `doubts` has."""
        try:
            (potential, error), (of_time, error_of_time) = self._potential(reward), self._of_time
            potential -= mean * of_time
            centre = centres(potential.T, self._firsts.T)
            error = error + abs(mean) * error_of_time
            if self._endless:
                error += self._endless.of_potential_below(potential[-1], centre[-1])
        except OutOfRangeError:
            return np.full(KINDS, math.inf)
        spread = np.abs(potential - centre[:, np.newaxis])
        (wide,) = (self._widths > 1).nonzero()
        spread[wide] = np.maximum(spread[wide], spread[wide + 1])
        error += weighed(self._doubts.swapaxes(1, 2), spread.T).sum(axis=1)
        error += self._net_rises @ (np.abs(np.diff(centre)) / self._widths[:-1])
        return np.where(np.isnan(error), math.inf, _MARGIN * error * (error > UNDERFLOW))
