"""A stable run without end, from its G.

With S = inverse(-U), the *inflow* y into a level gives it the vector y S, and the next level the
inflow y T, for T = S up. With P = -U - up, the sum over all levels from there is y inverse(P), and
each further factor up inverse(P) gives the next binomial moment.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._types import Floats
from ...blocks.operations import transposed
from ...engines.arithmetic import Arithmetic
from ...engines.select import CHEAPLY_DENSE
from ...markov.jumps import JumpChain
from ...native.tree import Tree
from .censoring import censored
from .runs import binomial_coefficients

# A truncated power of T loses its small rows, so walk this far unless dense arithmetic is cheap.
_LONGEST_WALK = 4096
_CHECKPOINT = 64
# Dense powers give the vectors of many levels at once, up to about this many entries.
_BATCH = 1 << 19


class Endless:
    """Levels are those of the whole chain, from `first`. Call `enter` before asking for any."""

    def __init__(self, chain: JumpChain, g: Tree, first: int, ar: Arithmetic) -> None:
        self.chain, self.g, self.first, self.ar = chain, g, first, ar
        self.is_dense = ar.leaf_size >= chain.size
        walk = _LONGEST_WALK if chain.size > CHEAPLY_DENSE else CHEAPLY_DENSE
        # The dense squarings up to there cost about as much as a walk of half the size.
        self.first_leap = first + (max(chain.size // 2, _CHECKPOINT) if self.is_dense else walk)
        minus_u = censored([chain.local], [(chain.up, g)], ar)
        self.visits = ar.factor(minus_u, chain.down_sums)
        p = ar.sum(minus_u.given_up(), -ar.matrix(chain.up))
        self.all_visits = ar.factor(p.given_up(), chain.down_sums - chain.up_sums)
        self._falling_times = ar.times(self.all_visits, np.ones(chain.size))
        # Otherwise errors have outgrown the drift, and P is no M-matrix.
        self.is_sound = bool(self._falling_times.min() > 0)
        self._up_transposed = transposed(chain.up)
        self._powers: dict[int, Tree] = {}
        self._norms: dict[int, float] = {}
        self._known: dict[int, Floats] = {}
        self._latest = (first, np.zeros(0))

    @property
    def cancellation(self) -> float:
        """The most by which the subtraction in P magnifies an entry's rounding error."""
        if not self.is_sound:
            return math.inf
        times = self._falling_times
        return float(np.max(self.ar.times(self.all_visits, self.chain.up_sums * times) / times))

    def enter(self, inflow: Floats) -> None:
        self._known, self._latest = {self.first: inflow}, (self.first, inflow)

    def vector(self, inflow: Floats) -> Floats:
        return np.maximum(self.ar.left_times(inflow, self.visits), 0)

    def next_inflow(self, inflow: Floats) -> Floats:
        return self.ar.times(self._up_transposed, self.vector(inflow))

    def earlier_value(self, value: Floats, levels: int, *, leap: bool = False) -> Floats:
        """T^levels value."""
        if leap:
            return self._leap(value, levels, from_left=False)
        for _ in range(levels):
            value = self.ar.times(self.visits, self.ar.times(self.chain.up, value))
        return value

    def binomial_sums(self, inflow: Floats, degree: int) -> Floats:
        """Column j: the sum of C(d, j) times the vector d levels above the one that is entered."""
        sums = np.empty((len(inflow), degree + 1))
        for j in range(degree + 1):
            sums[:, j] = np.maximum(self.ar.left_times(inflow, self.all_visits), 0)
            inflow = self.ar.left_times(sums[:, j], self.chain.up)
        return sums

    def vectors(self, start: int, stop: int) -> Iterator[tuple[int, Floats]]:
        """A first level and a column for each from there, until `stop` or until they underflow."""
        level = max(start, self.first)
        inflows = self.inflow(level)[:, np.newaxis] if level < stop else np.zeros(0)
        while level < stop and inflows.any():
            count = inflows.shape[1]
            vectors = self.vector(inflows[:, : stop - level])
            yield level, vectors
            if (level := level + count) >= stop:
                return
            if not self.is_dense or level < self.first_leap:
                inflows = self.ar.left_times(vectors, self.chain.up)
                continue
            power = self.power(count.bit_length() - 1)
            inflows = self.ar.left_times(inflows, power)
            if inflows.size < _BATCH:
                inflows = np.hstack([inflows, self.ar.left_times(inflows, power)])

    def power_sum(self, power: int, start: int, stop: float) -> Floats:
        """That of level^power times the level's vector, from `start` to before `stop`."""
        if math.isinf(stop):
            sums = self.binomial_sums(self.inflow(start), power)
            return np.asarray(sums @ binomial_coefficients(power, start))
        if stop > max(self.first_leap, start + _CHECKPOINT):
            whole, rest = (self.power_sum(power, n, math.inf) for n in (start, int(stop)))
            return np.maximum(whole - rest, 0)
        terms = (float(n) ** power * self.vector(self.inflow(n)) for n in range(start, int(stop)))
        return sum(terms, np.zeros(self.chain.size))

    def power(self, k: int) -> Tree:
        """T^(2^k)."""
        ar, powers = self.ar, self._powers
        for i in range(len(powers), k + 1):
            term = powers[i - 1] @ powers[i - 1] if i else self.visits @ ar.matrix(self.chain.up)
            power = ar.sum(term)
            self._norms[i] = float(power.abs_row_sums(0, ar.workers).max())
            powers[i] = power
        return powers[k]

    def _vanishes(self, levels: int) -> bool:
        for k in range(levels.bit_length()):
            self.power(k)
            if not self._norms[k]:
                return True
        return False

    def vanishes_before(self, level: int) -> bool:
        """Whether the chance of getting this far underflows, from whichever phase."""
        return level >= self.first_leap and self._vanishes(level - self.first)

    def _leap(self, x: Floats, levels: int, *, from_left: bool) -> Floats:
        if self._vanishes(levels):
            return np.zeros_like(x)
        for k in range(levels.bit_length()):
            if levels >> k & 1:
                power = self.power(k)
                x = self.ar.left_times(x, power) if from_left else self.ar.times(power, x)
        return x

    def inflow(self, level: int) -> Floats:
        """By a walk or a leap, as the level alone decides, so past calls do not change the bits."""
        known = self._known
        if level >= self.first_leap:
            return np.maximum(self._leap(known[self.first], level - self.first, from_left=True), 0)
        starts = (pair for pair in (*known.items(), self._latest) if pair[0] <= level)
        at, inflow = max(starts, key=lambda pair: pair[0])
        while at < level and inflow.any():
            at, inflow = at + 1, self.next_inflow(inflow)
            if at % _CHECKPOINT == 0:
                known[at] = inflow
        self._latest = (level, inflow)
        return inflow
