"""Chains that are known only level by level: where they end, or may be cut."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from .._lazy import Guard, lazy
from ..blocks.operations import from_triplets, plus, triplets, zeros
from ..errors import TooLargeError, UnstableError
from ..markov.description import MOST_LEVELS, Description
from .trend import Direction, Sample, Trend, trend_of

if TYPE_CHECKING:
    from ..routes.states.space import Space

FIRST_CUT = 32
# Levels further up are sampled at this ratio, for a second range where the chain drifts upwards.
_SAMPLE_RATIO = 1.5
# A chain that drifts upwards even at the limit is followed this far, as its phases may yet change.
_PATIENT_LEVELS, _PATIENT_STATES = 4096, 300_000
# Every level is scanned until its probability would have fallen to exp of minus this.
_SCANNED_DEPTH, _USUAL_STEEPNESS = 300, 0.3


class Unending(ABC):
    """Cut number i holds the chain back 2^i times as far above `base` as the first.

    No cut is below `floor`. Threads may share the chain.
    """

    def __init__(self, time: str, floor: int, base: int = 0) -> None:
        self.time, self._floor, self._base = time, floor, base
        self._limit, self._guard = base + MOST_LEVELS, Guard()
        self._first_cut: int | None = None
        # The power of the level by which the probabilities fall, at far levels.
        self._decays: dict[int, float] = {}

    @abstractmethod
    def _explore(self, top: int) -> int | None:
        """Learn the levels up to `top`. Returns the chain's last level, if that is among them."""

    @abstractmethod
    def _known(self, top: int, classes_below: float) -> Description:
        """The levels up to `top` and those they reach. It may refuse several closed classes."""

    @abstractmethod
    def _sample(self, level: int) -> Sample: ...

    @abstractmethod
    def _state_count(self) -> int: ...

    @abstractmethod
    def space(self) -> Space:
        """A new one, which shares nothing that changes."""

    def _surprise(self, top: int, horizon: int) -> int | None:
        """The first level up to the horizon that is unlike `top`, where all can be looked at."""
        return None

    def _trends(self, lowest: int) -> dict[int, Trend]:
        found, level, base = {}, lowest, self._base
        while level < self._limit:
            level = min(base + math.ceil((level - base) * _SAMPLE_RATIO), self._limit)
            try:
                found[level] = trend_of(self._sample(level))
            except ArithmeticError:
                break
            except Exception:  # rules need not make sense above the last level
                found[level] = Trend(Direction.ENDS)
            if found[level].direction in (Direction.ENDS, Direction.UNKNOWN):
                break
        return found

    def settled(self) -> Description | Unending:
        """The whole chain, if it is seen to be finite. Otherwise this, with its first cut."""
        top = lowest = min(self._floor + FIRST_CUT, self._limit)
        horizon = None
        while (last := self._explore(top)) is None:
            trends = self._trends(lowest)
            further = [
                n for n, t in trends.items() if t.direction in (Direction.RISES, Direction.ENDS)
            ]
            horizon = None if further else horizon or self._horizon(top, trends)
            if self._limit in further and trends[self._limit].direction == Direction.RISES:
                if top - self._base >= _PATIENT_LEVELS or self._state_count() > _PATIENT_STATES:
                    self._decays = {self._limit + 1: 0.0}
                    return self
                top = lowest = min(2 * top - self._base, self._limit)
            elif further:
                top, lowest = max(top, *further), max(further)
            elif horizon and top < horizon and (odd := self._surprise(top, horizon)) is not None:
                top = min(max(odd + FIRST_CUT, top + (top - self._base) // 2), self._limit)
                lowest = max(lowest, odd - 1)
            else:
                self._first_cut, self._decays = top, _decays(trends)
                return self
        return self._known(last, math.inf).merged()

    def _horizon(self, top: int, trends: dict[int, Trend]) -> int:
        steepness = next((t.steepness for t in trends.values() if t.down), _USUAL_STEEPNESS)
        return min(top + FIRST_CUT + int(_SCANNED_DEPTH / max(steepness, 1e-9)), self._limit)

    def require_stable(self) -> int:
        """Returns the height of the first cut."""
        if self._first_cut is None:
            raise UnstableError(
                f"the chain still drifts upwards at level {self._limit:,}, the limit for levels "
                "that are given one by one; a stationary distribution needs a negative drift"
            )
        return self._first_cut

    def cut(self, number: int) -> Description | None:
        """None beyond the limit of levels."""
        return self._cut_from(self.require_stable(), number, is_stationary=True)

    @property
    def is_stable(self) -> bool:
        """As far as its trend at far levels shows."""
        return self._first_cut is not None

    @lazy
    def first_cut(self) -> Description:
        """Also of a chain that is unstable."""
        found = self.cut(0) if self.is_stable else self.cut_above(0, 0)
        assert found is not None
        return found

    def cut_above(self, level: int, number: int) -> Description | None:
        """Ever higher ones, whether or not the chain is stable."""
        if level >= self._limit:
            raise TooLargeError(f"level {level:,} is beyond the limit of {self._limit:,} levels")
        first = max(level + FIRST_CUT, self._first_cut or 0, self._floor + 1)
        return self._cut_from(first, number, is_stationary=False)

    def _cut_from(self, first: int, number: int, *, is_stationary: bool) -> Description | None:
        height = first - self._base << number
        if number and height >= 2 * MOST_LEVELS:
            return None
        top = min(self._base + height, self._limit)
        with self._guard.lock:
            last = self._explore(top)
            if last is not None and last <= top:
                return self._known(last, math.inf if is_stationary else 0).merged()
            # A class that lies high up may be closed by the cut alone.
            known = self._known(top, is_stationary * (self._base + top) / 2)
        decay = min((own for n, own in self._decays.items() if n > top), default=math.inf)
        return replace(_held_back(known, top), is_cut=True, far_decay=decay).merged()


def _decays(trends: dict[int, Trend]) -> dict[int, float]:
    falling = [(n, trend) for n, trend in trends.items() if trend.direction == Direction.FALLS]
    return {
        n: n * own.steepness + math.log(own.down / below.down) / math.log(n / before)
        for (before, below), (n, own) in pairwise(falling)
    }


def _held_back(known: Description, top: int) -> Description:
    """Moves past the top end there instead, in the phase that is nearest to their own."""
    while not known.stretch_at(top).size:
        top -= 1
    kept, ceiling = [], known.stretch_at(top).phases
    for level, stretch in zip(known.firsts, known.stretches, strict=False):
        if level > top:
            break
        if level + max(stretch.moves, default=0) > top:
            moves = {step: stretch.moves[step] for step in stretch.moves if level + step <= top}
            for step in sorted(stretch.moves.keys() - moves.keys()):
                rows, cols, rates = triplets(stretch.moves[step])
                nearest = np.searchsorted(ceiling, known.stretch_at(level + step).phases[cols])
                shape = stretch.size, len(ceiling)
                held = from_triplets((rows, np.minimum(nearest, len(ceiling) - 1), rates), shape)
                moves[top - level] = plus(moves.get(top - level, zeros(shape)), held)
            stretch = stretch._replace(moves=moves)
        kept.append(stretch)
    return replace(known, stretches=kept)
