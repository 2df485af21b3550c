"""The levels on the way to a target, eliminated in any ring until one is left."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._types import Floats
from ....errors import OutOfRangeError
from ..frame import Frame
from .rings import Ring

# An endless run is halved until it is crossed this rarely, in every term and from every phase.
_NEVER_CROSSED = 1e-40
_MOST_STEPS = 200


class _Passing(NamedTuple):
    """A segment as its ends see it: the moves across it, and what each end gains by entering it.

    `inwards` leads towards the level that is left. A gain is a matrix of returns and two columns.
    """

    inwards: Any
    outwards: Any
    near: tuple[Any, Any]
    far: tuple[Any, Any]


class _Level(NamedTuple):
    local: Any
    columns: Any


class Outcomes(NamedTuple):
    """The columns from each slot of the start, summed over the whole way.

    For each count, `steepest` is the most that any state earns for each level that it comes nearer,
    and `longest` the most on its whole way.
    """

    columns: Any
    steepest: Floats
    longest: Floats


class _Elimination:
    def __init__(self, ring: Ring, size: int, counts: int) -> None:
        self._ring, self._ones = ring, ring.ones(size)
        self.steepest, self.longest = np.zeros((2, counts))

    def solve(self, factors: Any, level: _Level, span: int, *, is_on_way: bool = True) -> Any:
        columns = self._ring.solve(factors, level.columns)
        earned = np.abs(columns[0, :, 2:]).max(axis=0)
        self.steepest = np.maximum(self.steepest, earned / float(span))
        self.longest = self.longest + earned * is_on_way
        return columns

    def factor(self, level: _Level, *ways_out: Any) -> Any:
        ring = self._ring
        exits = level.columns[:, :, :2].sum(axis=2) + sum(
            ring.times(a, self._ones)[:, :, 0] for a in ways_out
        )
        return ring.factor(level.local, exits)

    def _gained(self, level: _Level, *gains: tuple[Any, Any]) -> _Level:
        for returns, columns in gains:
            if returns is not None:
                level = _Level(self._ring.add(level.local, returns), level.columns + columns)
        return level

    def censor(
        self, outer: _Level, inner: _Level, inwards: Any, outwards: Any, span: int = 1
    ) -> _Level:
        ring = self._ring
        factors = self.factor(outer, inwards)
        local = ring.sum(inner.local, (outwards, ring.divide(factors, inwards)))
        return _Level(local, inner.columns + ring.times(outwards, self.solve(factors, outer, span)))

    def _doubled(self, plain: _Level, segment: _Passing, span: int) -> _Passing:
        ring, (inwards, outwards, near, far) = self._ring, segment
        middle = self._gained(plain, near, far)
        factors = self.factor(middle, inwards, outwards)
        back, onwards = ring.divide(factors, inwards), ring.divide(factors, outwards)
        ends = self.solve(factors, middle, span, is_on_way=False)
        return _Passing(
            ring.sum(None, (inwards, back)),
            ring.sum(None, (outwards, onwards)),
            (ring.sum(near[0], (outwards, back)), near[1] + ring.times(outwards, ends)),
            (ring.sum(far[0], (inwards, onwards)), far[1] + ring.times(inwards, ends)),
        )

    def _segments(self, plain: _Level, inwards: Any, outwards: Any) -> Iterator[_Passing]:
        segment = _Passing(inwards, outwards, (None, 0), (None, 0))
        for k in range(_MOST_STEPS):
            yield segment
            segment = self._doubled(plain, segment, 1 << k)
        raise OutOfRangeError("the time is too long for double precision")

    def through_run(
        self, far: _Level, plain: _Level, inwards: Any, outwards: Any, links: int
    ) -> _Level:
        """The level that lies `links` inside `far`, with all from there outwards censored."""
        segments = self._segments(plain, inwards, outwards)
        for k, segment in zip(range(links.bit_length()), segments, strict=False):
            if links >> k & 1:
                outer, inner = self._gained(far, segment.far), self._gained(plain, segment.near)
                far = self.censor(outer, inner, segment.inwards, segment.outwards, 1 << k)
        return far

    def through_endless(self, plain: _Level, inwards: Any, outwards: Any) -> _Level:
        ring = self._ring
        for segment in self._segments(plain, inwards, outwards):
            crossing = np.abs(ring.times(segment.outwards, self._ones))
            # Where the level drifts away, only the way back dies out.
            if (
                min(crossing.max(), np.abs(ring.times(segment.inwards, self._ones)).max())
                < _NEVER_CROSSED
            ):
                break
        level = self._gained(plain, segment.near)
        columns = level.columns.copy()
        columns[:, :, 1:2] += ring.times(segment.outwards, self._ones)
        return _Level(level.local, columns)


def outcomes(ring: Ring, frame: Frame, start: int, counts: Sequence[Floats] = ()) -> Outcomes:
    """`counts` has the further columns of each run, if there are any."""
    elimination = _Elimination(ring, frame.size, counts[0].shape[1] if counts else 0)

    def level_of(run: int) -> tuple[Any, _Level, Any]:
        down, local, up, columns = ring.level(frame.runs[run].chain)
        columns = np.dstack([columns, counts[run][np.newaxis]]) if counts else columns
        return down, _Level(local, columns), up

    def side(runs: Sequence[int], *, is_above: bool) -> tuple[_Level, Any] | None:
        """The level next to `start`, and its block inwards."""
        far: tuple[_Level, Any] | None = None
        for r in runs:
            first, length = frame.firsts[r], frame.runs[r].length
            count = (
                first + length - max(first, start + 1)
                if is_above
                else min(first + length, start) - first
            )
            if count <= 0:
                continue
            inwards, plain, outwards = level_of(r)[:: 1 if is_above else -1]
            if math.isinf(count):
                level = elimination.through_endless(plain, inwards, outwards)
            else:
                level = elimination.censor(far[0], plain, far[1], outwards) if far else plain
                level = elimination.through_run(level, plain, inwards, outwards, int(count) - 1)
            far = level, inwards
        return far

    runs = range(len(frame.runs))
    own = max(r for r in runs if frame.firsts[r] <= start)
    down, level, up = level_of(own)
    for far, outwards in (
        (side(runs, is_above=False), down),
        (side(runs[::-1], is_above=True), up),
    ):
        if far:
            level = elimination.censor(far[0], level, far[1], outwards)
    columns = elimination.solve(elimination.factor(level), level, 1)
    return Outcomes(columns, elimination.steepest, elimination.longest)
