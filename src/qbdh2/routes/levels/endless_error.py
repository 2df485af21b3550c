"""The part of a mean's error that arises in an endless run.

Let g_n be what is earned from entering level n until the first fall below it. The potential there
is g_n + G g_(n-1) + G^2 g_(n-2) + ..., down to that of the last station. No power of G is at hand,
so a few of them stand for all. Constants are taken out first: they meet only the net rise.

Errors come in the kinds that `doubts` has.
"""

from __future__ import annotations

import math

import numpy as np

from ..._gate import ROUNDOFF, UNDERFLOW
from ..._lazy import lazy
from ..._types import Floats
from .endless import Endless
from .imbalance import KINDS, centres, doubts, net_rise, weighed
from .runs import RunReward, binomial_coefficients

_POWERS_OF_G = 3
# A tail's path is sampled this many times evenly, and at this ratio of distances from each end.
_EVEN_SAMPLES, _SAMPLE_RATIO = 12, 4
# Beyond this relative error a power of T says nothing, not even the size of the answer.
_LOST = 0.1


class EndlessError:
    def __init__(self, endless: Endless) -> None:
        self._endless, self._ar, self._chain = endless, endless.ar, endless.chain

    def of_reward(self, reward: RunReward, earnings: Floats) -> tuple[Floats, Floats]:
        """The error, apart from the last station's potential, and g at the first level."""
        endless = self._endless
        start = end = max(reward.start, endless.first)
        error, value = np.zeros(KINDS), np.zeros_like(earnings)
        if endless.vanishes_before(start):
            return error, value
        if reward.stop < endless.first_leap and not reward.power:
            end = int(reward.stop)
        else:
            # Levels past `stop` only make the estimate larger.
            coefficients = binomial_coefficients(reward.power, start)
            error, value = self._from_level(endless.inflow(start), coefficients, earnings)
        if end == endless.first:
            return error, value
        on_the_way, value, spread = self._on_the_way(end, value, start, earnings)
        return error + on_the_way + weighed(self._total_doubts(endless.inflow(end)), spread), value

    def of_potential_below(self, potential: Floats, centre: float) -> Floats:
        spread = self._spread(potential[:, np.newaxis], np.array([centre]))
        return weighed(self.all_doubts, spread[:, 0])

    @lazy
    def all_doubts(self) -> Floats:
        return self._total_doubts(self._endless.inflow(self._endless.first))

    def _total_doubts(self, inflow: Floats) -> Floats:
        """Those of the summed imbalance of the level that is entered, and all above it."""
        ar, chain = self._ar, self._chain
        total = self._endless.binomial_sums(inflow, 0)[:, 0]
        flows = ar.left_times(total, chain.up) + ar.left_times(total, chain.local)
        falls = ar.left_times(total - self._endless.vector(inflow), chain.down)
        return doubts(inflow + flows + falls, total)

    def _spread(self, values: Floats, centre: Floats) -> Floats:
        values = values - centre
        spread = np.abs(values)
        for _ in range(_POWERS_OF_G):
            values = self._ar.times(self._endless.g, values)
            spread = np.maximum(spread, np.abs(values))
        return spread

    def _from_level(
        self, inflow: Floats, coefficients: Floats, earnings: Floats
    ) -> tuple[Floats, Floats]:
        """For the reward sum of coefficients[j] C(d, j) earnings, d levels above the one entered.

        Then g_d is the sum of C(d, j) values[:, j], and the potential has C(d + 1, j + 1) of each.
        """
        ar, chain, count = self._ar, self._chain, len(coefficients)
        values, later = np.empty((len(inflow), count)), np.zeros(len(inflow))
        for j in reversed(range(count)):
            values[:, j] = ar.times(self._endless.all_visits, coefficients[j] * earnings + later)
            later = ar.times(chain.up, values[:, j])

        sums = self._endless.binomial_sums(inflow, count)
        before, own, after = np.pad(sums[:, :-2], ((0, 0), (1, 0))), sums[:, :-1], sums[:, 1:]
        imbalance = ar.left_times(after + 2 * own + before, chain.up)
        imbalance += ar.left_times(after + own, chain.local) + ar.left_times(after, chain.down)
        imbalance[:, 0] += inflow
        rising = chain.up_sums @ (own + before)
        rising[0] += inflow.sum()
        centre = centres(values, own)
        error = weighed(doubts(imbalance, after + own), self._spread(values, centre)).sum(axis=1)
        return error + net_rise(rising, chain.down_sums @ own) @ np.abs(centre), values[:, 0]

    def _on_the_way(
        self, end: int, value: Floats, start: int, earnings: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """For the levels below `end`, where g is `value`. Those from `start` have these earnings.

        Returns their error, g at the first of them, and the spread of the potential at the last.
        """
        ar, chain, endless = self._ar, self._chain, self._endless
        levels, leaps = self._samples(end), end >= endless.first_leap
        values, at = np.empty((len(value), len(levels))), end
        for i, level in reversed(list(enumerate(levels))):
            while at > max(level, start):
                at, value = at - 1, ar.times(endless.visits, earnings + ar.times(chain.up, value))
            values[:, i] = value = endless.earlier_value(value, at - level, leap=leaps)
            at = level
        inflows = np.stack([endless.inflow(level) for level in levels], axis=1)
        vectors = endless.vector(inflows)
        falls = ar.left_times(endless.vector(ar.left_times(vectors, chain.up)), chain.down)
        imbalance = inflows + ar.left_times(vectors, chain.local) + falls

        # The terms of the potential shrink as g does from each level to the one below.
        sizes, earlier = np.abs(values), np.abs(endless.earlier_value(np.abs(values), 1))
        ratios = np.fmax(earlier / sizes, centres(earlier, inflows) / centres(sizes, inflows))
        ratios = ratios if start == end else np.ones_like(ratios)
        heights = np.array([float(level - endless.first + 1) for level in levels])
        terms = np.fmin(1 / np.maximum(1 - ratios, 0), heights)
        centre = centres(values, vectors)
        spread = self._spread(values, centre) * terms
        errors = weighed(doubts(imbalance, vectors), spread)
        errors += net_rise(inflows.sum(axis=0), chain.down_sums @ vectors) * np.abs(centre)
        error = errors[:, -1] + np.maximum(errors[:, :-1], errors[:, 1:]) @ np.diff(heights)
        if leaps:
            size = float(np.sum(inflows * sizes, axis=0).max())
            lost = self._error_of_powers(end, inflows, sizes)
            error += size * lost if lost < _LOST else math.inf
        return error, value, spread[:, -1]

    def _samples(self, start: int) -> list[int]:
        first = self._endless.first
        levels, distance = {first, start - 1}, 1
        while distance < start - first:
            levels |= {first + distance, start - 1 - distance}
            distance *= _SAMPLE_RATIO
        levels |= {first + (start - first) * i // _EVEN_SAMPLES for i in range(_EVEN_SAMPLES)}
        return sorted(levels)

    def _error_of_powers(self, start: int, inflows: Floats, sizes: Floats) -> float:
        """The relative error of leaps: what each squaring dropped, as often as it is used."""
        ar, endless = self._ar, self._endless
        if endless.is_dense:
            return 4 * ROUNDOFF * start
        x, weights = (a / np.maximum(a.max(axis=0), UNDERFLOW) for a in (inflows, sizes))
        total, twice = 0.0, endless.next_inflow(x)
        for k in range((start - endless.first).bit_length()):
            once = ar.left_times(x, endless.power(k))
            scale = np.sum(np.maximum(np.abs(once), np.abs(twice)) * weights, axis=0)
            change = np.sum(np.abs(once - twice) * weights, axis=0) / np.maximum(scale, UNDERFLOW)
            total += float(change.max()) * start / 2**k
            twice = ar.left_times(once, endless.power(k))
        return total
