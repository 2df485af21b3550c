"""The two middle roots of det(down + z local + z^2 up), without an eigenproblem.

For z > 0, phi(z) = -(down / z + local + z up) is a regular M-matrix exactly between them, so
bisection finds them. Below, `x` stands for log z.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array, csr_array, identity

from .._gate import FINEST_EPS, ROUNDOFF
from .._lazy import lazy
from .._types import Floats
from ..errors import AccuracyWarning, OutOfRangeError, SingularMatrixError
from ..native import blas
from ..native.tree import Tree
from ..sparse.bands import band_eliminate
from ..sparse.graph import Band, Graph, eliminate_in_order
from .jumps import JumpChain
from .phases import Phases, explicit_blocks, finest_trees

# The range of |x| that is searched.
_NEAREST, _FARTHEST = 1e-17, 300.0
# Elimination by row sums subtracts numbers of up to about exp(|x| * the band's width).
_SAFE_EXPONENT = 6.0


def phi_tree(trees: list[Tree], x: float) -> Tree:
    terms = [(-math.exp(k * x), tree, None) for k, tree in zip((-1, 0, 1), trees, strict=True)]
    return Tree.combine(terms, FINEST_EPS)


class _Pivots:
    """For explicit blocks: a regular M-matrix is one whose pivots are all positive.

    Unlike eigenvalues found by QZ, pivots do not suffer when the eigenvectors span many decades.
    """

    def __init__(self, chain: JumpChain, band: Band | None, blocks: list[Floats | csr_array]):
        self._chain, self._band, self._blocks = chain, band, blocks
        self._stored = [band.store(Graph.of(block)) for block in blocks] if band else []

    @lazy
    def _ordered(self) -> list[csc_array]:
        """The blocks in an order that keeps the factors sparse."""
        blocks, size = [csc_array(block) for block in self._blocks], self._chain.size
        if self._band:
            order = np.argsort(self._band.places)
        else:
            dominant = abs(blocks[0]) + abs(blocks[1]) + abs(blocks[2]) + 2 * identity(size)
            order = np.argsort(eliminate_in_order(csc_array(dominant), "COLAMD").perm_c)
        return [block[order][:, order] for block in blocks]

    def inside(self, x: float) -> bool:
        chain, band = self._chain, self._band
        if band and abs(x) * band.width <= _SAFE_EXPONENT:
            # Row sums resolve a root next to 1, which the diagonal would lose to cancellation.
            slack = chain.defect - math.expm1(-x) * chain.down_sums - math.expm1(x) * chain.up_sums
            down, local, up = self._stored
            rates = math.exp(-x) * down + local + math.exp(x) * up
            return band_eliminate(rates, band.lower, slack[np.argsort(band.places)]) == chain.size
        falls, stays, rises = self._ordered
        phi = -math.exp(-x) * falls - stays - math.exp(x) * rises
        try:
            factors = eliminate_in_order(csc_array(phi), "NATURAL")
        except RuntimeError:  # a pivot is zero
            return False
        return np.array_equal(factors.perm_r, factors.perm_c) and factors.U.diagonal().min() > 0


def _largest_solution(trees: list[Tree], x: float) -> float:
    """The inf-norm of inverse(phi) if that is an M-matrix's, and otherwise inf."""
    try:
        solution = phi_tree(trees, x).factor(FINEST_EPS).apply(np.ones(trees[0].size))
    except (SingularMatrixError, OutOfRangeError):
        return math.inf
    return float(solution.max()) if solution.min() > 0 else math.inf


def _edge(inside: Callable[[float], bool], side: int) -> float:
    """The x at which `inside` ends."""
    if inside(side * _FARTHEST):
        return side * math.inf
    near, far = _NEAREST, _FARTHEST
    while far - near > max(2e-16 * far, _NEAREST):
        middle = math.sqrt(near * far) if far > 2 * near else (near + far) / 2
        if middle in (near, far):
            break
        near, far = (middle, far) if inside(side * middle) else (near, middle)
    return side * near


def _hierarchical_edge(chain: JumpChain, side: int) -> float:
    trees = finest_trees(chain.blocks)
    edge = _edge(lambda x: _largest_solution(trees, x) < math.inf, side)
    if math.sqrt(ROUNDOFF) < abs(edge) < math.inf:
        # The inverse grows like the root's condition number over the distance to the root.
        distance = min(abs(edge), 1) / 100
        condition = _largest_solution(trees, edge - side * distance) * distance
        heavier_sums = chain.up_sums if side > 0 else chain.down_sums
        scale = 1 + math.exp(abs(edge)) * heavier_sums.max()
        if ROUNDOFF * scale * condition > math.sqrt(ROUNDOFF):
            warnings.warn(
                f"the root {math.exp(edge):.6g} may be far off: it is too ill-conditioned for "
                "hierarchical blocks; sparse or dense blocks would resolve it",
                AccuracyWarning,
                stacklevel=4,
            )
    return edge


def middle_root(chain: JumpChain, phases: Phases, side: int) -> float:
    """The nearest root above 1 (side 1) or below it (side -1); 1 if the gap is not on that side."""
    with blas.single_threaded():
        if blocks := explicit_blocks(chain):
            return math.exp(_edge(_Pivots(chain, phases.band, blocks).inside, side))
        return math.exp(_hierarchical_edge(chain, side))
