"""The stationary vectors of a chain, in one arithmetic and with no check."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._types import Floats
from ...blocks.operations import Block
from ...engines.arithmetic import Arithmetic
from ...errors import OutOfRangeError, SingularMatrixError
from ...markov.balance import pinned_balance
from ...native.tree import Tree
from .censoring import Outpost, Side, censored
from .endless import Endless
from .frame import Frame
from .halving import Segment
from .runs import RunReward, Tick, no_tick
from .states import StateGraph
from .stations import find_stations

# Errors in the anchor's potential grow as it gets less likely than the likeliest station.
_UNLIKELY_ANCHOR = 1e-3
NOT_UNIQUE = (
    "the stationary distribution is not unique, or not to working precision: the states form "
    "groups that never, or almost never, reach one another"
)


class Solved:
    """`g` is that of an endless last run, on the slots. Without it, such a run is halved.

    Row i of `vectors` belongs to station i.
    """

    def __init__(self, frame: Frame, ar: Arithmetic, g: Tree | None, tick: Tick = no_tick) -> None:
        self.frame, self.ar = frame, ar
        self.time_unit = min(float(run.chain.rates.min()) for run in frame.runs)
        self.plan = plan = find_stations(frame, ar, tick, halve_endless=g is None)
        self._levels = [station.level for station in plan.stations]
        # Powers of levels are taken in this unit, so that they cannot overflow.
        self.unit = 2.0 ** self._levels[-1].bit_length()
        self._g = g if plan.reaches_endless else None
        self._anchor_somewhere(tick)
        self.endless = None
        if self._g is not None:
            self.endless = Endless(frame.runs[-1].chain, self._g, frame.firsts[-1], ar)
        self._normalize(1.0)
        self._normalize(self.mean(RunReward())[0])

    def _anchor_somewhere(self, tick: Tick) -> None:
        tried = set()
        for anchor in self._possible_anchors():
            if anchor not in tried:
                tried.add(anchor)
                with suppress(SingularMatrixError, OutOfRangeError):
                    self._solve_around(anchor, tick)
                    break
        else:
            raise SingularMatrixError(NOT_UNIQUE)
        weights = self.vectors.sum(axis=1)
        if (
            self.ar.leaf_size < self.frame.size
            and weights[anchor] < _UNLIKELY_ANCHOR * weights.max()
        ):
            self._solve_around(int(weights.argmax()), tick)

    def _possible_anchors(self) -> Iterator[int]:
        """A level that is left for good cannot be the anchor, nor one that is far too unlikely."""
        yield self.plan.anchor
        with suppress(OutOfRangeError):
            graph = StateGraph(self.frame.runs)
            kept = {n for n, _, own in graph.by_level(graph.closed_classes() >= 0) if own.any()}
            if stations := [i for i, level in enumerate(self._levels) if level in kept]:
                yield from (stations[-1], stations[0], stations[len(stations) // 2])
        yield from (len(self._levels) - 1, 0, len(self._levels) // 2)

    def _solve_around(self, anchor: int, tick: Tick) -> None:
        plan, runs, ar = self.plan, self.frame.runs, self.ar

        def local(i: int) -> list[Block | Tree]:
            return [runs[plan.stations[i].run].chain.local, *plan.returns(i)]

        links = list(enumerate(plan.links))
        above = [Outpost(local(i + 1), k.up, k.down, k.down_sums) for i, k in links[anchor:]]
        below = [Outpost(local(i), k.down, k.up, k.up_sums) for i, k in links[:anchor]][::-1]
        bottom, top = (runs[plan.stations[end].run].chain for end in (0, -1))
        beyond = None if self._g is None else (top.up, self._g)
        # Where the chain was cut, the last station's moves outwards lead nowhere.
        for outposts, lost in ((below, bottom.down_sums), (above, top.up_sums * (beyond is None))):
            if outposts:
                outposts[-1] = outposts[-1]._replace(exits=outposts[-1].exits + lost)
        self.sides: tuple[Side, ...] = ()
        self.sides = Side(below, None, ar, tick), Side(above, beyond, ar, tick)
        matrix = censored(local(anchor), [side.excursion for side in self.sides], ar)
        self.anchor, self.balance = anchor, pinned_balance(matrix, ar.workers)
        del matrix
        if self.balance.factors is None:
            raise SingularMatrixError(NOT_UNIQUE)
        centre = self.balance.vector
        lower, upper = (list(side.spread(centre)) for side in self.sides)
        vectors, exponents = zip(*lower[::-1], (centre, 0), *upper, strict=True)
        self.vectors: Floats = np.array(vectors)
        powers = np.array(exponents)
        shifts = np.clip(powers - powers[self.vectors.any(axis=1)].max(), -2000, 0)
        np.ldexp(self.vectors, shifts.astype(np.intc)[:, np.newaxis], out=self.vectors)

    def _normalize(self, total: float) -> None:
        if not 0 < total < math.inf:
            raise OutOfRangeError("the stationary probabilities span more than double precision")
        stations = self.plan.stations
        self.vectors /= total
        self._masses = np.array(
            [
                x @ self.earnings(RunReward(), s.run)
                for x, s in zip(self.vectors, stations, strict=True)
            ]
        )
        if self.endless:
            up = self.frame.runs[stations[-1].run].chain.up
            self.endless.enter(self.ar.left_times(self.vectors[-1], up))
        self._single = np.array([not station.depth for station in stations])
        self.segments: dict[int, list[Segment]] = {}
        for i in np.flatnonzero(~self._single):
            level, run, depth = stations[i]
            ends = self.vectors[i], self.vectors[i + 1]
            self.segments.setdefault(run, []).append(Segment(level, depth, *ends))

    def holding(self, run: int) -> Floats:
        return self.time_unit / self.frame.runs[run].chain.rates

    def earnings(self, reward: RunReward, run: int) -> Floats:
        """What a jump from each slot of a run earns, apart from the factor of its level."""
        weights = np.ones(1) if reward.weights is None else reward.weights(run)
        return self.frame.on_slots(run, weights) * self.holding(run)

    def run_of(self, level: int) -> int:
        return bisect_right(self.frame.firsts, level) - 1

    def _single_levels(self, start: int, stop: float) -> list[int]:
        low, high = bisect_left(self._levels, start), bisect_left(self._levels, stop)
        return (low + np.flatnonzero(self._single[low:high])).tolist()

    def _covers(self, start: int, stop: float) -> Iterator[tuple[int, list[Segment]]]:
        for run, segments in self.segments.items():
            cover = self.plan.halvings[run].cover
            if parts := [part for whole in segments for part in cover(whole, start, stop)]:
                yield run, parts

    def _sums(self, reward: RunReward) -> Iterator[tuple[int, Floats]]:
        """Runs, with sums of level^power times the vectors, over all but the single levels."""
        power, start, stop, _ = reward
        for run, parts in self._covers(start, stop):
            sums = self.plan.halvings[run].power_sums(parts, power, self.unit)[:, power]
            yield run, self.in_levels(sums, power)
        if (endless := self.endless) and stop > (start := max(start, endless.first)):
            yield len(self.frame.runs) - 1, endless.power_sum(power, start, stop)

    def in_levels(self, scaled: Floats, power: int) -> Floats:
        return np.ldexp(scaled, power * round(math.log2(self.unit)))

    def mean(self, reward: RunReward) -> tuple[float, float]:
        """The mean of a reward, and that of its absolute value."""
        singles = self._single_levels(reward.start, reward.stop)
        factors = np.array([self._levels[i] / self.unit for i in singles]) ** reward.power
        if reward.weights is None:
            means = np.full(2, factors @ self._masses[singles])
        else:
            rows = [self._both(reward, self.plan.stations[i].run, self.vectors[i]) for i in singles]
            means = factors @ np.reshape(rows, (-1, 2))
        means = self.in_levels(means, reward.power)
        for run, sums in self._sums(reward):
            means += self._both(reward, run, sums)
        return float(means[0]), float(means[1])

    def _both(self, reward: RunReward, run: int, vector: Floats) -> tuple[float, float]:
        earnings = self.earnings(reward, run)
        return float((vector * earnings).sum()), float((vector * np.abs(earnings)).sum())

    def marginals(self, start: int = 0, stop: float = math.inf) -> Iterator[tuple[int, Floats]]:
        """Runs, with the probabilities of their phases within these levels; a run may recur."""
        singles = self._single_levels(start, stop)
        found = [(self.plan.stations[i].run, self.vectors[i]) for i in singles]
        for run, vector in (*found, *self._sums(RunReward(0, start, stop))):
            yield run, self.frame.on_phases(run, vector * self.holding(run))

    def level(self, n: int) -> Floats:
        empty = np.zeros(len(self.frame.places[self.run_of(n)]))
        return sum((vector for _, vector in self.marginals(n, n + 1)), empty)

    def jumps(self, start: int, stop: int) -> Iterator[tuple[int, int, Floats]]:
        """A run, a first level, and a column for each level from there that has any weight."""
        for i in self._single_levels(start, stop):
            level, run, _ = self.plan.stations[i]
            yield run, level, self.vectors[i][:, np.newaxis]
        for run, parts in self._covers(start, stop):
            for part in parts:
                level = part.start
                for columns in self.plan.halvings[run].vectors(part):
                    yield run, level, columns
                    level += columns.shape[1]
        if self.endless:
            last = len(self.frame.runs) - 1
            yield from ((last, *own) for own in self.endless.vectors(start, stop))

    def batches(self, start: int, stop: int) -> Iterator[tuple[int, int, Floats]]:
        for run, level, columns in self.jumps(start, stop):
            places = self.frame.places[run]
            yield run, level, (columns.T * self.holding(run))[:, places] * (places >= 0)
