"""What is left of the balance equations, as far as it could be error."""

from __future__ import annotations

import numpy as np

from ..._gate import ROUNDOFF
from ..._types import Floats

# A phase whose flows balance this closely suffers from noise alone, which a second solve would
# draw anew. Any other may lack a rare entry that a second solve drops just the same.
_RESOLVED = 1e-8


def doubts(imbalance: Floats, outflow: Floats) -> Floats:
    """Along a new first axis: all that is in doubt, and the part that may be systematic."""
    size = np.abs(imbalance)
    return np.stack([size + 2 * ROUNDOFF * outflow, size * (size > _RESOLVED * outflow)])


def net_rise(rising: Floats, falling: Floats) -> Floats:
    """The flows up and down between levels are equal; this is how far they may not be."""
    return np.asarray(np.abs(rising - falling) + ROUNDOFF * (rising + falling))


def centres(values: Floats, weights: Floats) -> Floats:
    """The weighted mean of each column, or 0 where there is no weight."""
    totals = weights.sum(axis=0)
    return np.asarray(np.sum(values * (weights / np.where(totals > 0, totals, 1)), axis=0))
