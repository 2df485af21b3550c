"""Rewards, in the user's levels and phases."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Floats
from ..blocks.operations import row_sums
from ..markov.description import Description

# A vector over the phases of a description's stretch, or one number for all of them.
Weights = Callable[[Description, int], Floats]


class Reward(NamedTuple):
    """(level - origin) ** power times the phase's weight, where start <= level < stop.

    Elsewhere it is 0. No `weights` stand for ones, and `origin` is not above `start`.
    """

    power: int = 0
    start: int = 0
    stop: float = math.inf
    weights: Weights | None = None
    origin: int = 0


def of_phases(values: Floats, description: Description, index: int) -> Floats:
    """The weights of a vector like the phase marginal."""
    stretch = description.stretches[index]
    return values[stretch.phases] if description.is_in_marginal(stretch) else np.zeros(1)


def of_move(name: str, description: Description, index: int) -> Floats:
    """The rates of the moves with this name."""
    stretch, names = description.stretches[index], description.move_names
    if stretch.named is None or name not in names:
        return np.zeros(1)
    own = stretch.named[stretch.named["name"] == names.index(name)]
    return np.bincount(own["source"], own["rate"], max(stretch.size, 1)).astype(float)


def _levels_gained(description: Description, index: int) -> Floats:
    rises = description.stretches[index].rises.items()
    return sum((step * row_sums(block) for step, block in rises), np.zeros(1))


TOTAL, THROUGHPUT = Reward(), Reward(weights=_levels_gained)
