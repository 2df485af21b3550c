"""The bounds of the paper's Theorem 4.1 and Corollary 4.4, for phi(theta z)."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _gate
from .._gate import DEFAULT_EPS, ROUNDOFF
from .._types import Floats
from ..errors import InvalidInputError, OutOfRangeError, SingularMatrixError
from ..markov.jumps import JumpChain
from ..markov.phases import explicit_blocks, finest_trees
from ..markov.rows import DISCRETE
from ..models.qbd import QBD, repeating_levels
from ..native import blas
from ..sparse.graph import Graph
from .measure import corner_values
from .resolvent import Resolvent
from .roots import annulus, conservative_drifts

# The default t is the best of these powers of the largest t.
_POWERS = (0.98, 0.9, 0.7, 0.5, 0.25, 0.1, 0.01)
# A root at 0 or infinity has no geometric mean, so the annulus is cut off this far out.
_CUTOFF = 100.0


@dataclass(frozen=True, kw_only=True)
class Bound:
    """The paper's constants, and the bounds on the s-th singular value that follow from them.

    They hold from `step` on, at `|z| = theta ** (2 ** h)` after h steps, for the blocks `[c:, :c]`
    and `[:c, c:]` wherever these have rank at most k in down, local and up. The constants belong to
    the chain uniformized at `rate`, and the bounds are in the model's own units.

    Attributes
    ----------
    theta, t, k, step
        As for `bound`.
    delta : float
        At least the 2-norm of `psi(theta z)`, for `1 / t <= |z| <= t`.
    L : float
        At least the 2-norm of the sum of the three rescaled blocks, at every step.
    M : float
        `4 L delta ** 2 / ((1 - t ** -N) (1 - 1 / t))`, with `N = 2 ** step`.
    K : float
        `(1 + 3 L) (1 + L + L ** 2 |psi(theta)|)`, in the 2-norm.
    tridiagonal : bool
        Whether the sharper bound for tridiagonal blocks is used.
    rate : float
        1 in discrete time, and otherwise the largest rate at which a phase is left.
    """

    theta: float
    t: float
    delta: float
    L: float
    k: int
    M: float
    K: float
    tridiagonal: bool
    step: int
    rate: float

    def _theorem(self, s: Floats) -> Floats:
        rank, factor = (1, 1) if self.tridiagonal else (3 * self.k, 3)
        # The paper prints s / 2 for tridiagonal blocks, which fails at s = 1 for large t.
        # In logarithms, as the power alone may underflow.
        exponent = math.log(factor * self.M) - (s - rank) / (2 * rank) * math.log(self.t)
        return np.exp(exponent)

    def psi(self, s: ArrayLike) -> Floats:
        """The bound of Theorem 4.1, for blocks of `psi(z)`.

        Parameters
        ----------
        s : int or array_like
            Which singular value, counted from 1.
        """
        return self._theorem(_indices(s)) / self.rate

    def phi(self, s: ArrayLike) -> Floats:
        """The bound of Corollary 4.4, for blocks of `phi(z)`.

        Parameters
        ----------
        s : int or array_like
            Which singular value, counted from 1.
        """
        return self._theorem(_indices(s)) * self.K * self.rate

    def local(self, s: ArrayLike) -> Floats:
        """The bound for blocks of `local`, which `singular_values` measures.

        These are means of two blocks of `-phi`, so Weyl's inequality halves the index.

        Parameters
        ----------
        s : int or array_like
            Which singular value, counted from 1.
        """
        return self.phi(np.ceil(_indices(s) / 2))


def _indices(s: ArrayLike) -> Floats:
    indices = _gate.real_array(s, "s")
    if (wrong := (indices < 1) | (indices % 1 != 0)).any():
        raise InvalidInputError(f"s counts 1, 2, 3, ..., but holds {indices[wrong].flat[0]:g}")
    return indices


def bound(
    model: QBD,
    *,
    t: float | None = None,
    theta: float | None = None,
    step: int = 0,
    k: int | None = None,
    general: bool = False,
) -> Bound:
    """The paper's bounds on the singular values, for this model.

    Parameters
    ----------
    model : QBD
        A model that has an annulus.
    t : float, optional
        The circles of radii `theta / t` and `theta * t` must lie strictly inside the annulus. The
        default is the one of seven candidates whose bound reaches machine precision soonest.
    theta : float, optional
        A radius inside the annulus; by default the geometric mean of its two radii, for which a
        root at 0 counts as 0.01, and one at infinity as 100.
    step : int
        The first step of cyclic reduction that the bounds cover.
    k : int, optional
        The rank of the input's off-diagonal blocks; by default the largest at the cut `m // 2`, and
        at least 1. Give more to cover another cut.
    general : bool
        Use the general bound even if the blocks are tridiagonal, and so have a sharper one.

    Returns
    -------
    Bound
        The constants, with methods that evaluate the bounds.

    Raises
    ------
    InvalidInputError
        If there is no annulus. The message gives the cause.
    OutOfRangeError
        If the norm of psi is too large to be verified in double precision.
    """
    step, k = _gate.count(step, "step", 0), _gate.optional_count(k, "k")
    general = _gate.flag(general, "general")
    inner, outer = _open_annulus(model)
    theta, candidates = _radii(inner, outer, theta, t)
    chain = repeating_levels(model).chain
    rates = chain.rates
    rate = 1.0 if model.time == DISCRETE else float(rates.max())
    chain = chain.rescaled(rates / rate)
    rank, tridiagonal = _rank(chain, k), not general and _is_tridiagonal(chain)

    bounds = []
    with blas.single_threaded(), suppress(OutOfRangeError, SingularMatrixError):
        middle = Resolvent(chain, theta)
        psi_norm = middle.norm()
        # Entry by entry, psi(theta) is also above each iterate.
        norm = min(middle.iterate_norm(), psi_norm)
        # psi grows with t, so the first t that fails ends the search.
        for radius in sorted(candidates):
            delta = max(Resolvent(chain, z).norm() for z in (theta / radius, theta * radius))
            aliasing = -math.expm1(-math.ldexp(math.log(radius), min(step, 100)))
            bounds.append(
                Bound(
                    theta=theta,
                    t=radius,
                    delta=delta,
                    L=norm,
                    k=rank,
                    M=4 * norm * delta**2 / (aliasing * (radius - 1) / radius),
                    K=(1 + 3 * norm) * (1 + norm + norm**2 * psi_norm),
                    tridiagonal=tridiagonal,
                    step=step,
                    rate=rate,
                )
            )
    if not bounds:
        raise OutOfRangeError(
            "delta, the norm of inverse(phi), is too large for double precision to verify, so the "
            f"bounds would say nothing. Either the annulus, from {inner!r} to {outer!r}, is too "
            f"thin, or the phases drift strongly near the radius theta = {theta:.9g}; then a "
            "smaller t, or a theta nearer to 1, may help"
        )
    return min(bounds, key=lambda b: math.log(b.M / ROUNDOFF) / math.log(b.t))


def _open_annulus(model: QBD) -> tuple[float, float]:
    inner, outer = annulus(model)
    if inner < outer:
        return inner, outer
    drifts = conservative_drifts(model)
    if drifts.min(initial=0) < 0 < drifts.max(initial=0):
        cause = "its phases are reducible, with both recurrent and transient classes"
    elif not drifts.all():
        cause = "it is null recurrent" + " in a class of its phases" * (
            repeating_levels(model).phases.count > 1
        )
    else:
        cause = "it is null recurrent to working precision"
    raise InvalidInputError(
        f"the paper's bounds do not apply to this model: {cause}, so both middle roots are 1 and "
        "no annulus lies between them; decay.singular_values still measures the decay"
    )


def _radii(inner: float, outer: float, theta: Any, t: Any) -> tuple[float, list[float]]:
    """theta, and the values of t to try."""
    place = f"the annulus from {inner:.15g} to {outer:.15g}"
    if theta is not None and not inner < (theta := _gate.real_number(theta, "theta")) < outer:
        raise InvalidInputError(f"theta is {theta:.15g}, but must lie strictly inside {place}")
    centre = theta or 1.0
    low, high = inner or centre / _CUTOFF, outer if outer < math.inf else centre * _CUTOFF
    theta = theta or math.sqrt(low * high)
    if t is None:
        widest = min(theta / low, high / theta)
        return theta, [max(widest**power, 1 + ROUNDOFF) for power in _POWERS]
    t, limit = _gate.real_number(t, "t"), min(theta / inner if inner else math.inf, outer / theta)
    if not 1 < t < limit:
        raise InvalidInputError(
            f"t is {t:.15g}, but must lie strictly between 1 and {limit:.15g}, so that "
            f"theta / t and theta * t, with theta = {theta:.15g}, stay inside {place}"
        )
    return theta, [t]


def _rank(chain: JumpChain, given: int | None) -> int:
    corners = [values for tree in finest_trees(chain.blocks) for values in corner_values(tree)]
    rank = max(1, *(int(np.sum(v > DEFAULT_EPS * v.max(initial=0))) for v in corners))
    if given and given < rank:
        raise InvalidInputError(f"k is {given}, but the model has an off-diagonal rank of {rank}")
    return given or rank


def _is_tridiagonal(chain: JumpChain) -> bool:
    graphs = map(Graph.of, explicit_blocks(chain) or [])
    reaches = [np.abs(graph.cols - graph.rows).max(initial=0) for graph in graphs]
    return bool(reaches and max(reaches) <= 1)
