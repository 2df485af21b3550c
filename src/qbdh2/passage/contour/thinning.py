"""A rule with few points that gives the same two sums as one with many."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import solve_triangular

from ..._types import Floats
from ...sparse.pencil import Rule

# A point costs the same whether one part of it is used or both. So the second part is preferred,
# even if it adds this many times less than the best of another point.
_PREFERENCE = 30
# The fit holds beyond the sketch only while this share of the sketch's rows is left over.
_SPARE = 0.25
# A fit does better on its sketch than elsewhere, which this many further parts make up for.
_EXTRA_PARTS = 6
# Up to this many points, all are candidates at once.
_FEW = 128
# Squared sizes are measured anew once they have fallen by this factor.
_STALE = 1e-6


def thinned(rule: Rule, sketch: Floats, tolerances: Floats) -> Rule:
    """`sketch[k]` samples the real and the imaginary part of psi at point k. Each sum has its
    tolerance, in the 2-norm of the sketch.

    The first points, which are those of the coarser rules, are nearly always enough to choose from.
    """
    count, _, rows = sketch.shape
    # The real part of w psi is Re w Re psi - Im w Im psi.
    shares = np.stack([rule.weights.real, -rule.weights.imag], axis=2).reshape(2, -1)
    sums = shares @ sketch.reshape(-1, rows)
    for first in sorted({min(max(count // 2 + 1, _FEW), count), count}):
        scales = np.abs(rule.weights[0, :first])
        parts = (sketch[:first] * scales[:, np.newaxis, np.newaxis]).reshape(-1, rows)
        most = int(min((1 - _SPARE) * rows, 2 * first if first == count else first))
        if (found := _fit(parts, sums, tolerances, most)) is not None:
            weights = (found[::2] - 1j * found[1::2]).T * scales
            kept = np.flatnonzero(weights.any(axis=0))
            return Rule(rule.log_radius, rule.angles[kept], weights[:, kept])
    return rule


def _fit(parts: Floats, sums: Floats, tolerances: Floats, most: int) -> Floats | None:
    """The two sums' coefficients, by Gram-Schmidt with pivoting; None if that takes too many.

    The parts are updated only once their sizes, found by subtraction, have lost too many digits.
    """
    basis, overlaps = np.empty((most, parts.shape[1])), np.empty((most, len(parts)))
    targets, sums = np.empty((most, 2)), sums.copy()
    favour, chosen = np.ones(len(parts)), list[int]()
    sizes, updated, stale_below = np.zeros(len(parts)), 0, math.inf
    enough = math.inf
    while (k := len(chosen)) < min(enough, most):
        if sizes[best := int((favour * sizes).argmax())] < stale_below:
            parts = parts - overlaps[updated:k].T @ basis[updated:k]
            sizes, updated = np.einsum("ij,ij->i", parts, parts), k
            stale_below, best = _STALE * sizes.max(), int((favour * sizes).argmax())
        direction = parts[best] - overlaps[updated:k, best] @ basis[updated:k]
        direction -= (basis[:k] @ direction) @ basis[:k]
        if not favour[best] * (size := np.linalg.norm(direction)):
            break
        basis[k] = direction / size
        overlaps[k], targets[k] = parts @ basis[k], sums @ basis[k]
        sizes -= overlaps[k] ** 2
        sums -= np.outer(targets[k], basis[k])
        chosen.append(best)
        favour[best ^ 1] *= _PREFERENCE**2
        favour[best] = 0
        if math.isinf(enough) and (np.linalg.norm(sums, axis=1) <= tolerances).all():
            enough = k + _EXTRA_PARTS
    if math.isinf(enough):
        return None
    found, k = np.zeros((len(parts), 2)), len(chosen)
    found[chosen] = solve_triangular(overlaps[:k, chosen], targets[:k])
    return found
