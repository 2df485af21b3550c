"""What is left of the balance equations, as far as it could be error."""

from __future__ import annotations

import numpy as np

from ..._gate import ROUNDOFF
from ..._types import Floats

# A phase whose flows balance this closely suffers from noise alone, which a second solve would
# draw anew. Any other may lack a rare entry that a second solve drops just the same.
_NOISE = 1e-8
# With an imbalance of this share of its own flow, a state is unresolved.
_UNRESOLVED = 1e-2
KINDS = 3


def doubts(imbalance: Floats, outflow: Floats) -> Floats:
    """Along a new first axis: all in doubt, what may be systematic, and the unresolved flow."""
    size = np.abs(imbalance)
    beyond = (size * (size > share * outflow) for share in (_NOISE, _UNRESOLVED))
    return np.stack([size + 2 * ROUNDOFF * outflow, *beyond])


def weighed(doubt: Floats, potential: Floats) -> Floats:
    """Their products, summed over the phases on the first axis of the potential.

    An unresolved state meets the largest potential of its level, as its own may be lost too.
    """
    errors = np.einsum("km...,m...->k...", doubt, potential)
    errors[-1] = doubt[-1].sum(axis=0) * potential.max(axis=0)
    return np.asarray(errors)


def net_rise(rising: Floats, falling: Floats) -> Floats:
    """The flows up and down between levels are equal; this is how far they may not be."""
    return np.asarray(np.abs(rising - falling) + ROUNDOFF * (rising + falling))


def centres(values: Floats, weights: Floats) -> Floats:
    """The weighted mean of each column, or 0 where there is no weight."""
    totals = weights.sum(axis=0)
    return np.asarray(np.sum(values * (weights / np.where(totals > 0, totals, 1)), axis=0))
