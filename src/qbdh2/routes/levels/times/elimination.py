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


class _Elimination:
    def __init__(self, ring: Ring, size: int) -> None:
        self._ring, self._ones = ring, ring.ones(size)

    def factor(self, level: _Level, *ways_out: Any) -> Any:
        ring = self._ring
        exits = level.columns.sum(axis=2) + sum(
            ring.times(a, self._ones)[:, :, 0] for a in ways_out
        )
        return ring.factor(level.local, exits)

    def _gained(self, level: _Level, *gains: tuple[Any, Any]) -> _Level:
        for returns, columns in gains:
            if returns is not None:
                level = _Level(self._ring.add(level.local, returns), level.columns + columns)
        return level

    def censor(self, outer: _Level, inner: _Level, inwards: Any, outwards: Any) -> _Level:
        ring = self._ring
        factors = self.factor(outer, inwards)
        local = ring.sum(inner.local, (outwards, ring.divide(factors, inwards)))
        return _Level(
            local, inner.columns + ring.times(outwards, ring.solve(factors, outer.columns))
        )

    def _doubled(self, plain: _Level, segment: _Passing) -> _Passing:
        ring, (inwards, outwards, near, far) = self._ring, segment
        middle = self._gained(plain, near, far)
        factors = self.factor(middle, inwards, outwards)
        back, onwards = ring.divide(factors, inwards), ring.divide(factors, outwards)
        ends = ring.solve(factors, middle.columns)
        return _Passing(
            ring.sum(None, (inwards, back)),
            ring.sum(None, (outwards, onwards)),
            (ring.sum(near[0], (outwards, back)), near[1] + ring.times(outwards, ends)),
            (ring.sum(far[0], (inwards, onwards)), far[1] + ring.times(inwards, ends)),
        )

    def _segments(self, plain: _Level, inwards: Any, outwards: Any) -> Iterator[_Passing]:
        segment = _Passing(inwards, outwards, (None, 0), (None, 0))
        for _ in range(_MOST_STEPS):
            yield segment
            segment = self._doubled(plain, segment)
        raise OutOfRangeError("the time is too long for double precision")

    def through_run(
        self, far: _Level, plain: _Level, inwards: Any, outwards: Any, links: int
    ) -> _Level:
        """The level that lies `links` inside `far`, with all from there outwards censored."""
        segments = self._segments(plain, inwards, outwards)
        for k, segment in zip(range(links.bit_length()), segments, strict=False):
            if links >> k & 1:
                outer, inner = self._gained(far, segment.far), self._gained(plain, segment.near)
                far = self.censor(outer, inner, segment.inwards, segment.outwards)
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
        columns[:, :, 1:] += ring.times(segment.outwards, self._ones)
        return _Level(level.local, columns)


def outcomes(ring: Ring, frame: Frame, start: int, gains: Sequence[Floats]) -> Any:
    """The two columns from each slot of the level `start`, summed over the whole way."""
    elimination = _Elimination(ring, frame.size)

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
            down, local, up, columns = ring.level(frame.runs[r].chain, gains[r])
            plain, (inwards, outwards) = (
                _Level(local, columns),
                (down, up) if is_above else (up, down),
            )
            if math.isinf(count):
                level = elimination.through_endless(plain, inwards, outwards)
            else:
                level = elimination.censor(far[0], plain, far[1], outwards) if far else plain
                level = elimination.through_run(level, plain, inwards, outwards, int(count) - 1)
            far = level, inwards
        return far

    runs = range(len(frame.runs))
    own = max(r for r in runs if frame.firsts[r] <= start)
    down, local, up, columns = ring.level(frame.runs[own].chain, gains[own])
    level = _Level(local, columns)
    for far, outwards in (
        (side(runs, is_above=False), down),
        (side(runs[::-1], is_above=True), up),
    ):
        if far:
            level = elimination.censor(far[0], level, far[1], outwards)
    return ring.solve(elimination.factor(level), level.columns)
