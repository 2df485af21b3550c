"""A run of equal levels, halved by cyclic reduction without a subtraction."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._gate import UNDERFLOW
from ..._machine import require_memory
from ..._types import Floats
from ...blocks.operations import Block
from ...engines.arithmetic import Arithmetic
from ...errors import OutOfRangeError
from ...markov.jumps import JumpChain
from ...native.tree import Factors, Tree
from .runs import Tick

# An endless run that reaches beyond 2^200 levels is not stable, to working precision.
_MOST_STEPS = 200
# Vectors are handled in batches of about this many entries.
_BATCH = 1 << 20


class Link(NamedTuple):
    """The moves between two stations: `up` from the lower, and `down` from the upper."""

    up: Block | Tree
    down: Block | Tree
    up_sums: Floats
    down_sums: Floats


class Segment(NamedTuple):
    """The levels from `start` to before start + 2^depth, with the vectors at both these ends."""

    start: int
    depth: int
    left: Floats
    right: Floats

    @property
    def stop(self) -> int:
        return self.start + (1 << self.depth)


def shift_matrix(degree: int, offset: float) -> Floats:
    """B[j, i] is the coefficient of t^i in (t + offset)^j."""
    j, i = np.ogrid[: degree + 1, : degree + 1]
    with np.errstate(under="ignore"):
        return np.asarray(_binomials(degree) * offset ** np.maximum(j - i, 0))


@cache
def _binomials(degree: int) -> Floats:
    return np.array(
        [[math.comb(j, i) for i in range(degree + 1)] for j in range(degree + 1)], float
    )


class Halving:
    """`links[k]` joins levels 2^k apart, and `factors[k]` count the visits to one between two such.

    `returns[k]` holds the excursions into a segment of depth k that come back: to its lower end,
    and to its upper. Halving ends early once a segment cannot be crossed in some direction.
    """

    def __init__(self, chain: JumpChain, length: float, ar: Arithmetic, tick: Tick) -> None:
        self._ar = ar
        self.links = [Link(chain.up, chain.down, chain.up_sums, chain.down_sums)]
        self.factors: list[Factors] = []
        self.returns: dict[int, tuple[Tree, Tree]] = {}
        ones, local = np.ones(chain.size), ar.matrix(chain.local)
        down, up = ar.matrix(chain.down), ar.matrix(chain.up)
        lower: list[Tree] = []
        upper: list[Tree] = []
        longest = 1 << _MOST_STEPS if math.isinf(length) else length - 1
        while 2 << self.depth <= longest and min(self.crossings(self.depth)) > UNDERFLOW:
            require_memory(self.depth * (down.nbytes + up.nbytes) // 3, "a long run", "shorten it")
            link = self.links[-1]
            visits = ar.factor(
                ar.sum(-local, *(-a for a in lower + upper)), link.up_sums + link.down_sums
            )
            below, above = ar.sum(visits @ down), ar.sum(visits @ up)
            lower, upper = [ar.sum(*lower, up @ below)], [ar.sum(*upper, down @ above)]
            down, up = ar.sum(down @ below), ar.sum(up @ above)
            if math.isinf(length) or not (int(length) - 1) >> self.depth & 1:
                self.returns.pop(self.depth, None)
            self.factors.append(visits)
            self.links.append(Link(up, down, ar.times(up, ones), ar.times(down, ones)))
            self.returns[self.depth] = lower[0], upper[0]
            tick(0)
        if math.isinf(length) and self.crossings(self.depth)[0] > UNDERFLOW:
            raise OutOfRangeError("the queue is too close to unstable for double precision")

    @property
    def depth(self) -> int:
        return len(self.factors)

    def crossings(self, depth: int) -> tuple[float, float]:
        """The largest chances of crossing a segment, upwards and downwards."""
        link = self.links[depth]
        return float(np.abs(link.up_sums).max()), float(np.abs(link.down_sums).max())

    def middle(self, depth: int, left: Floats, right: Floats) -> Floats:
        """The vectors halfway between the ends of segments."""
        return np.maximum(self._between(depth, left, right), 0)

    def _between(self, depth: int, left: Floats, right: Floats) -> Floats:
        ar, link = self._ar, self.links[depth - 1]
        inflow = ar.left_times(left, link.up) + ar.left_times(right, link.down)
        return ar.left_times(inflow, self.factors[depth - 1])

    def split(self, segment: Segment) -> tuple[Segment, Segment]:
        start, depth, left, right = segment
        middle = self.middle(depth, left, right)
        first = Segment(start, depth - 1, left, middle)
        return first, Segment(first.stop, depth - 1, middle, right)

    def cover(self, segment: Segment, start: int, stop: float) -> Iterator[Segment]:
        """The levels of a segment from `start` to before `stop`, as whole segments in order."""
        if start <= segment.start and segment.stop <= stop:
            yield segment
        elif start < segment.stop and segment.start < stop:
            for half in self.split(segment):
                yield from self.cover(half, start, stop)

    def vectors(self, segment: Segment) -> Iterator[Floats]:
        """All vectors of a segment, as the columns of successive arrays."""
        if len(segment.left) << segment.depth > _BATCH and segment.depth:
            for half in self.split(segment):
                yield from self.vectors(half)
            return
        ends = np.stack([segment.left, segment.right], axis=1)
        for depth in range(segment.depth, 0, -1):
            finer = np.empty((len(ends), 2 * ends.shape[1] - 1))
            finer[:, ::2], finer[:, 1::2] = ends, self.middle(depth, ends[:, :-1], ends[:, 1:])
            ends = finer
        yield ends[:, :-1]

    def power_sums(self, segments: list[Segment], degree: int, unit: float) -> Floats:
        """Column j: the sum of (level / unit)^j times the level's vector, over the segments."""
        lefts, rights = np.zeros((2, len(segments[0].left), degree + 1))
        for depth in range(max(segment.depth for segment in segments), -1, -1):
            # Both hold the ends of all segments of this depth, weighted by where these start.
            for segment in segments:
                if segment.depth == depth:
                    powers = (segment.start / unit) ** np.arange(degree + 1)
                    lefts += np.outer(segment.left, powers)
                    rights += np.outer(segment.right, powers)
            if depth:
                middles = self.middle(depth, lefts, rights)
                shift = shift_matrix(degree, 2.0 ** (depth - 1) / unit).T
                lefts, rights = lefts + middles @ shift, middles + rights @ shift
        return np.asarray(lefts)

    def discounted_sum(self, first: Floats, gap: float) -> Floats:
        """The sum of (1 - gap)^d times the vector d levels above a first one, of any sign.

        For a run whose deepest segment is never crossed.
        """
        lefts, rights = first, np.zeros_like(first)
        for depth in range(self.depth, 0, -1):
            middles = self._between(depth, lefts, rights)
            discount = math.exp(2.0 ** (depth - 1) * math.log1p(-gap)) if gap < 1 else 0
            lefts, rights = lefts + discount * middles, middles + discount * rights
        return lefts

    def totals_and_lasts(self, segments: list[Segment]) -> tuple[Floats, Floats]:
        """A column for each segment: the sum of its vectors, and its last one."""
        depths = np.array([segment.depth for segment in segments])
        lefts = np.stack([segment.left for segment in segments], axis=1)
        rights = np.stack([segment.right for segment in segments], axis=1)
        lasts, ends = lefts.copy(), rights.copy()
        for depth in range(depths.max(), 0, -1):
            deep = depths >= depth
            middles = self.middle(depth, lefts[:, deep], rights[:, deep])
            lefts[:, deep] += middles
            rights[:, deep] += middles
            lasts[:, deep] = self.middle(depth, lasts[:, deep], ends[:, deep])
        return lefts, lasts
