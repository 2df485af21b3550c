"""Runs of equal levels, and rewards on them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ...markov.jumps import JumpChain

# Called after each piece of work, with the number of pieces that are known to be left.
Tick = Callable[[int], object]


def no_tick(left: int) -> None:
    pass


class LevelRun(NamedTuple):
    """`length` levels with the same moves: an integer, or inf. If above 1, the blocks are square.

    The first run's `down` and a finite chain's last `up` are zero and square.
    """

    chain: JumpChain
    length: float


class RunReward(NamedTuple):
    """A Reward, or a part of one, in the levels of the runs.

    `weights` maps a run's index to a vector over its phases. None stands for ones.
    """

    power: int = 0
    start: int = 0
    stop: float = math.inf
    weights: Callable[[int], Floats] | None = None


@lru_cache(256)
def binomial_coefficients(power: int, start: int) -> Floats:
    """a[j] such that (start + d)^power is the sum of a[j] C(d, j)."""
    differences, found = [n**power for n in range(start, start + power + 1)], []
    while differences:
        found.append(float(differences[0]) if differences[0].bit_length() < 1024 else math.inf)
        differences = [b - a for a, b in pairwise(differences)]
    return np.array(found)


def first_levels(runs: list[LevelRun]) -> list[int]:
    firsts = [0]
    for run in runs[:-1]:
        firsts.append(firsts[-1] + int(run.length))
    return firsts
