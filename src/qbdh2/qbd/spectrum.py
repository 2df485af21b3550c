"""The two middle roots of det(down + z local + z^2 up), without an eigenproblem.

For z > 0, -(down / z + local + z up) is a regular M-matrix exactly between them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._gate import FINEST_EPS
from ..errors import OutOfRangeError, SingularMatrixError
from ..hmatrix.native import Tree, band_eliminate
from .balance import Graph
from .chain import JumpChain
from .phases import Phases, explicit_blocks, finest_trees

# The range of |log z| that is searched.
_NEAREST, _FARTHEST = 1e-17, 300.0


def _membership(chain: JumpChain, phases: Phases) -> Callable[[float], bool]:
    """A test of whether exp(t) lies between the roots."""
    band = phases.band
    if band and (blocks := explicit_blocks(chain)):
        down, local, up = (band.store(Graph.of(block)) for block in blocks)
        order = np.argsort(band.places)

        def inside_by_band(t: float) -> bool:
            slack = chain.defect - math.expm1(-t) * chain.down_sums - math.expm1(t) * chain.up_sums
            rates = math.exp(-t) * down + local + math.exp(t) * up
            return band_eliminate(rates, band.lower, slack[order]) == chain.size

        return inside_by_band

    trees = finest_trees(chain.blocks)

    def inside_by_solve(t: float) -> bool:
        terms = [(-math.exp(k * t), tree, None) for k, tree in zip((-1, 0, 1), trees, strict=True)]
        try:
            factors = Tree.combine(terms, FINEST_EPS).factor(FINEST_EPS)
            return bool(factors.apply(np.ones(chain.size)).min() > 0)
        except (SingularMatrixError, OutOfRangeError):
            return False

    return inside_by_solve


def middle_root(chain: JumpChain, phases: Phases, side: int) -> float:
    """The nearest root above 1 (side 1) or below it (side -1); 1 if the gap is not on that side."""
    inside = _membership(chain, phases)
    if inside(side * _FARTHEST):
        return math.inf if side > 0 else 0.0
    near, far = _NEAREST, _FARTHEST
    while far - near > max(2e-16 * far, _NEAREST):
        middle = math.sqrt(near * far) if far > 2 * near else (near + far) / 2
        if middle in (near, far):
            break
        near, far = (middle, far) if inside(side * middle) else (near, middle)
    return math.exp(side * near)
