"""Whether the level drifts up or down at some far level of a chain that never repeats."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._types import Floats
from ..blocks.operations import Block, from_triplets
from ..errors import QbdError
from ..markov.jumps import jump_chain
from ..markov.phases import Phases


class UnknownTrendError(ArithmeticError):
    """The level cannot be sampled."""


class Sample(NamedTuple):
    """The rates between a level's phases, and those at which each loses and gains levels."""

    moves: Block
    down: Floats
    up: Floats
    has_new_phases: bool = False


class Direction(Enum):
    RISES = auto()
    FALLS = auto()
    ENDS = auto()
    UNKNOWN = auto()


class Trend(NamedTuple):
    """The mean rates of losing and gaining levels, in the class of phases that falls the least."""

    direction: Direction
    down: float = 0.0
    up: float = 0.0

    @property
    def steepness(self) -> float:
        """Roughly the logarithm by which the probability falls from this level to the next."""
        return math.log(self.down) - math.log(self.up) if self.up and self.down else math.inf


def trend_of(sample: Sample) -> Trend:
    moves, down, up, has_new_phases = sample
    if not up.any():
        return Trend(Direction.ENDS)
    size, sign = len(up), np.sign(up[0] - down[0])
    falls, rises = down[0], up[0]
    if size > 1:
        index = np.arange(size)
        blocks = [from_triplets((index, index, rates), (size, size)) for rates in (down, up)]
        try:
            phases = Phases(chain := jump_chain(blocks[0], moves, blocks[1], np.zeros(size)))
            worst = int(phases.drifts.argmax())
            shares = phases.visits / chain.rates * (phases.labels == worst)
        except QbdError:
            return Trend(Direction.UNKNOWN)
        sign, (falls, rises) = (
            np.sign(phases.drifts[worst]),
            np.array([down, up]) @ shares / shares.sum(),
        )
    # A phase that counts with the level has no drift of its own, once the level is held still.
    if has_new_phases and abs(rises - falls) <= 1e-9 * falls:
        return Trend(Direction.UNKNOWN)
    return Trend(Direction.FALLS if sign < 0 else Direction.RISES, float(falls), float(rises))
