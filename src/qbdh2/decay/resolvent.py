"""Upper bounds on psi(z) = inverse(phi(z)) at a real z in the annulus, where psi is nonnegative."""

from __future__ import annotations

import math

import numpy as np

from .._gate import FINEST_EPS, ROUNDOFF
from .._types import Floats
from ..blocks.operations import times
from ..errors import OutOfRangeError
from ..markov.jumps import JumpChain
from ..markov.phases import finest_trees
from ..markov.roots import phi_tree

_SWEEPS = 6
# The rounding error allowed for in a row of phi @ x, relative to the largest terms in any row.
_ROUNDING = 64 * ROUNDOFF


class Resolvent:
    """Raises OutOfRangeError or SingularMatrixError where psi is too large to be verified."""

    def __init__(self, chain: JumpChain, z: float) -> None:
        self._chain, self._weights = chain, (1 / z, 1.0, z)
        self._factors = phi_tree(finest_trees(chain.blocks), math.log(z)).factor(FINEST_EPS)

    def above(self, b: Floats, *, transpose: bool = False) -> Floats:
        """A vector x with phi @ x >= b > 0, hence x >= psi @ b, however inexact the factors are."""
        x = self._factors.apply(b, transpose=transpose)
        terms = [
            weight * times(block, x, transpose=transpose)
            for weight, block in zip(self._weights, self._chain.blocks, strict=True)
        ]
        noise = _ROUNDING * max(np.abs(vector).max() for vector in (x, *terms))
        share = ((-np.sum(terms, axis=0) - noise) / b).min()
        if not (x.min() > 0 and share > 0):
            raise OutOfRangeError("psi is too large for double precision")
        return np.asarray(x / share)

    def norm(self) -> float:
        """For any v > 0, the largest ratio of psi.T @ psi @ v to v bounds the squared 2-norm."""
        v, least = np.ones(self._chain.size), math.inf
        for _ in range(_SWEEPS):
            # Raising small entries keeps the bound true, and keeps them clear of rounding errors.
            image = self.above(_raised(self.above(v)), transpose=True)
            least, v = min(least, (image / v).max()), _raised(image / image.max())
        return math.sqrt(least)

    def iterate_norm(self) -> float:
        """Bound the 2-norm of A = down / z + local + z up, as probabilities, at every step.

        The reduction preserves A @ x <= x and y @ A <= y. By Schur's test, D A inverse(D) then has
        norm at most 1 for D = diag(sqrt(y / x)).
        """
        ones = np.ones(self._chain.size)
        ratios = self.above(ones, transpose=True) / self.above(ones)
        return math.sqrt(ratios.max() / ratios.min())


def _raised(vector: Floats) -> Floats:
    return np.maximum(vector, 0.01 * float(vector.max()))
