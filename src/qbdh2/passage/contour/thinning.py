"""A rule with few points that gives the same two sums as one with many."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dger

from ..._types import Floats
from ...hmatrix.pencil import Rule

# A point costs the same whether one part of it is used or both. So the second part is preferred,
# even if it adds this many times less than the best of another point.
_PREFERENCE = 30
# The fit holds beyond the sketch only while this share of the sketch's rows is left over.
_SPARE = 0.25
_FEW = 128


def thinned(rule: Rule, sketch: Floats, tolerance: float) -> Rule:
    """`sketch[k]` samples the real and the imaginary part of psi at point k.

    The first points, which are those of the coarser rules, are nearly always enough to choose from.
    """
    count, _, rows = sketch.shape
    # The real part of w psi is Re w Re psi - Im w Im psi.
    shares = np.stack([rule.weights.real, -rule.weights.imag], axis=2).reshape(2, -1)
    sums = shares @ sketch.reshape(-1, rows)
    for first in sorted({min(max(count // 4 + 1, _FEW), count), count}):
        scales = np.abs(rule.weights[0, :first])
        parts = (sketch[:first] * scales[:, np.newaxis, np.newaxis]).reshape(-1, rows)
        most = (1 - _SPARE) * (rows if first == count else min(rows, first))
        if (found := _fit(parts, sums, tolerance, most)) is not None:
            weights = (found[::2] - 1j * found[1::2]).T * scales
            kept = np.flatnonzero(weights.any(axis=0))
            return Rule(rule.log_radius, rule.angles[kept], weights[:, kept])
    return rule


def _fit(parts: Floats, sums: Floats, tolerance: float, most: float) -> Floats | None:
    """The two sums' coefficients, by Gram-Schmidt with pivoting; None if that takes too many."""
    left = np.asfortranarray(np.r_[parts, sums].T)
    favour, chosen, overlaps = np.ones(len(parts)), list[int](), []
    while True:
        sizes = np.einsum("ij,ij->j", left, left)
        if chosen and sizes[-2:].max() <= tolerance**2:
            break
        best = int((favour * sizes[:-2]).argmax())
        if len(chosen) >= most or not favour[best] * sizes[best]:
            return None
        direction = left[:, best] / np.sqrt(sizes[best])
        overlaps.append(direction @ left)
        left = dger(-1.0, direction, overlaps[-1], a=left, overwrite_a=True)
        chosen.append(best)
        favour[best ^ 1] *= _PREFERENCE**2
        favour[best] = 0
    triangle, found = np.array(overlaps), np.zeros((len(parts), 2))
    found[chosen] = solve_triangular(triangle[:, chosen], triangle[:, -2:])
    return found
