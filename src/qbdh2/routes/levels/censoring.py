"""Stations censored one by one, from an end of the chain towards the anchor."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._machine import memory_bytes
from ..._types import Floats
from ...blocks.operations import Block
from ...engines.arithmetic import Arithmetic
from ...native.tree import Factors, Term, Tree
from .runs import Tick, no_tick

# The share of the memory that one side's factors may take. Beyond it they are made anew on use.
MEMORY_SHARE = 0.25


class Outpost(NamedTuple):
    """A station as the anchor sees it: `entry` leads out to it, and `back` returns from it.

    `exits` are the chances of leaving it other than on an excursion that returns.
    """

    local: list[Block | Tree]
    entry: Block | Tree
    back: Block | Tree
    exits: Floats


class Side:
    """The stations on one side of the anchor, from the nearest outwards.

    An excursion is an entry block and the G of the level that it enters. `beyond` is the one from
    the last station, and `excursion` the one from the anchor; either may be None.
    """

    def __init__(
        self,
        outposts: list[Outpost],
        beyond: tuple[Block | Tree, Tree] | None,
        ar: Arithmetic,
        tick: Tick,
    ) -> None:
        self._outposts, self._ar = outposts, ar
        self._stride = math.isqrt(len(outposts)) + 1
        # For every stride of stations: the excursion from its last, and its factors if they fit.
        self._restarts: dict[int, tuple[Block | Tree, Tree] | None] = {}
        self._kept: dict[int, list[Factors]] = {}
        self.excursion, room = beyond, MEMORY_SHARE * memory_bytes()
        for first in reversed(range(0, len(outposts), self._stride)):
            restart = self.excursion
            factors, self.excursion = self._censor_stride(first, restart, tick)
            if (room := room - sum(f.nbytes for f in factors)) >= 0:
                self._kept[first] = factors
            else:
                self._restarts[first] = restart

    def _censor_stride(
        self, first: int, excursion: tuple[Block | Tree, Tree] | None, tick: Tick
    ) -> tuple[list[Factors], tuple[Block | Tree, Tree] | None]:
        ar, factors = self._ar, []
        for i in reversed(range(first, min(first + self._stride, len(self._outposts)))):
            outpost = self._outposts[i]
            visits = ar.factor(censored(outpost.local, [excursion], ar).given_up(), outpost.exits)
            excursion = outpost.entry, ar.sum(visits @ ar.matrix(outpost.back))
            factors.append(visits)
            tick(i)
        return factors[::-1], excursion

    def _with_factors(self, *, inwards: bool = False) -> Iterator[tuple[Outpost, Factors]]:
        step = -1 if inwards else 1
        for first in range(0, len(self._outposts), self._stride)[::step]:
            factors = self._kept.get(first)
            if factors is None:
                factors = self._censor_stride(first, self._restarts[first], no_tick)[0]
            outposts = self._outposts[first : first + self._stride]
            yield from zip(outposts[::step], factors[::step], strict=True)

    def spread(self, vector: Floats) -> Iterator[tuple[Floats, int]]:
        """The stations' vectors from the anchor's, each with a power of two kept apart."""
        ar, exponent = self._ar, 0
        for outpost, visits in self._with_factors():
            vector = np.maximum(ar.left_times(ar.left_times(vector, outpost.entry), visits), 0)
            shift = math.frexp(vector.max())[1]
            vector, exponent = np.ldexp(vector, -shift), exponent + shift
            yield vector, exponent

    def gather(self, rewards: Floats) -> Floats:
        """Add to each station's row what is earned beyond it, and return that for the anchor."""
        ar, earned = self._ar, np.zeros(rewards.shape[1])
        for row, (outpost, visits) in zip(
            rewards[::-1], self._with_factors(inwards=True), strict=True
        ):
            row += earned
            earned = ar.times(outpost.entry, ar.times(visits, row))
        return earned

    def complete(self, rewards: Floats, potential: Floats) -> None:
        """Turn gathered rewards into potentials, given the anchor's."""
        ar = self._ar
        for row, (outpost, visits) in zip(rewards, self._with_factors(), strict=True):
            row[:] = potential = ar.times(visits, row + ar.times(outpost.back, potential))


def censored(
    local: list[Block | Tree],
    excursions: list[tuple[Block | Tree, Tree] | None],
    ar: Arithmetic,
) -> Tree:
    """Minus the block of a level that is watched only between these excursions."""
    terms: list[Term] = [-ar.matrix(part) for part in local]
    terms += [-(ar.matrix(entry) @ g) for entry, g in filter(None, excursions)]
    return ar.sum(*terms)
