"""An order of the phases that keeps off-diagonal ranks low."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._gate import FINEST_EPS
from .._types import Indices
from ..engines.select import probable_rank
from ..hmatrix.convert import DEFAULT_LEAF_SIZE
from .balance import Graph

# Below this rank, leaves cost more than blocks do, and another order gains nothing.
_LOW_RANK = 8
# A hub has this many times the usual number of neighbours.
_HUB = 16
# No order gives a narrow band to a pattern that is this full.
_FULL = 1 / 8


def better_order(pattern: csr_array) -> Indices | None:
    """The phases in a new order, if that at least halves the rank of this pattern."""
    size = pattern.shape[0]
    if size <= DEFAULT_LEAF_SIZE or pattern.nnz > _FULL * size**2:
        return None
    if (rank := probable_rank(pattern, FINEST_EPS)) <= _LOW_RANK:
        return None
    links = csr_array(pattern + pattern.T)
    degrees = np.diff(links.indptr)
    # A hub costs rank 1 wherever it stands, but makes all phases neighbours.
    is_hub = degrees > _HUB * max(np.median(degrees), 1)
    (rest,) = (~is_hub).nonzero()
    inner = reverse_cuthill_mckee(Graph.of(links[rest][:, rest]).matrix(), symmetric_mode=True)
    order = np.r_[rest[inner], np.flatnonzero(is_hub)]
    return order if 2 * probable_rank(pattern[order][:, order], FINEST_EPS) <= rank else None
