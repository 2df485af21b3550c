"""Sequences as sums of geometric terms, found from their generating functions on a circle."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigvals, lstsq, svd

from ..._types import Floats, Indices
from ..law import Complexes

_MOST_POLES = 70
# More points than this are thinned out for a fit, and fewer functions than the second decide it.
_MOST_POINTS, _MOST_FUNCTIONS = 200, 24


class Series(NamedTuple):
    """Item n is the real part of exp(n * `log_ratios`) @ `terms`, which has a column for each."""

    log_ratios: Complexes
    terms: Complexes

    def mixed(self, weights: Floats) -> Series:
        return Series(self.log_ratios, self.terms @ weights)

    def items(self, n: Indices) -> Floats:
        return np.asarray((np.exp(np.outer(n, self.log_ratios)) @ self.terms).real)

    def total(self, start: int, stop: float, power: int, offset: float, stride: int) -> Floats:
        """Of item n times (offset + stride n) ** power, for n from `start` to before `stop`."""
        sums = self._from(start, power, offset, stride)
        return sums if math.isinf(stop) else sums - self._from(stop, power, offset, stride)

    def _from(self, start: float, power: int, offset: float, stride: int) -> Floats:
        ratios, rest = np.exp(self.log_ratios), -np.expm1(self.log_ratios)
        # The sums of m ** j ratio ** m over all m, each from those before.
        sums = [1 / rest]
        for j in range(1, power + 1):
            sums.append(ratios / rest * sum(float(math.comb(j, i)) * sums[i] for i in range(j)))
        first = np.float64(offset + stride * float(start))
        kernel: Any = sum(
            math.comb(power, j) * first ** (power - j) * np.float64(stride) ** j * own
            for j, own in enumerate(sums)
        )
        scales = np.exp(float(start) * self.log_ratios)
        return np.asarray((np.where(scales != 0, kernel * scales, 0) @ self.terms).real)


def by_quadrature(log_z: Complexes, weights: Floats, values: Complexes) -> Series:
    """Cauchy's integral. It is right for the first items, and for sums from there on."""
    return Series(-log_z, weights[:, np.newaxis] * values)


class Fit:
    """From item 1 on. It stays right far out, since a tail is made by the nearest poles.

    The poles are those of the AAA fit of Nakatsukasa, Sete and Trefethen, with one denominator for
    all columns. It ends at the relative error `noise`, and `error` is the one that it reached.
    """

    def __init__(self, log_z: Complexes, values: Complexes, noise: float) -> None:
        t, both, sizes = _with_conjugates(log_z, values)
        self._poles, error = _poles(t, both[:, :_MOST_FUNCTIONS], sizes, noise)
        self.error, self.series = max(error, noise), self._series(self._poles, log_z, values, 1e-15)

    def of_change(self, log_z: Complexes, values: Complexes) -> Series:
        """Roughly, for a small change that has the same poles and one at z = 1."""
        return self._series(np.r_[self._poles, 0], log_z, values, 1e-5)

    @staticmethod
    def _series(poles: Complexes, log_z: Complexes, values: Complexes, cutoff: float) -> Series:
        """Poles within the circle come from errors in the lowest tiers, and are dropped."""
        t, values, sizes = _with_conjugates(log_z, values)
        basis = (
            np.column_stack([1 / (t[:, np.newaxis] - poles), np.ones(len(t))])
            / sizes[:, np.newaxis]
        )
        scales = np.linalg.norm(basis, axis=0)
        residues = (
            lstsq(basis / scales, values / sizes[:, np.newaxis], cutoff)[0] / scales[:, np.newaxis]
        )
        # NumPy's log1p loses the digits of a small complex number.
        logs = np.log1p(2 * poles.real + np.abs(poles) ** 2) / 2 + 1j * np.angle(1 + poles)
        outer = logs.real > log_z[0].real
        return Series(-logs[outer], -residues[:-1][outer] / (1 + poles[outer, np.newaxis]))


def _with_conjugates(log_z: Complexes, values: Complexes) -> tuple[Complexes, Complexes, Floats]:
    """z - 1, the values, and their sizes."""
    log_z, values = log_z[:: (step := 1 + len(log_z) // _MOST_POINTS)], values[::step]
    is_complex = np.abs(np.sin(log_z.imag)) > 1e-3 * min(log_z[0].real, 1e-3)
    t, values = (
        np.expm1(np.r_[log_z, log_z[is_complex].conj()]),
        np.r_[values, values[is_complex].conj()],
    )
    sizes = np.linalg.norm(values, axis=1)
    return t, values, sizes if sizes.min() > 0 else np.ones(len(t))


def _poles(t: Complexes, values: Complexes, sizes: Floats, noise: float) -> tuple[Complexes, float]:
    is_free, errors = np.ones(len(t), bool), np.abs(t)
    least, best = math.inf, (t[:0], t[:0])
    # There must be more equations than weights, with some to spare.
    for _ in range(
        min(_MOST_POLES, (len(t) - 1) * values.shape[1] // (values.shape[1] + 1), len(t) - 2)
    ):
        is_free[np.flatnonzero(is_free)[errors.argmax()]] = False
        cauchy, free, own = (
            1 / (t[is_free, np.newaxis] - t[~is_free]),
            values[is_free],
            values[~is_free],
        )
        loewner = (
            (free.T[:, :, np.newaxis] - own.T[:, np.newaxis])
            * (cauchy / sizes[is_free, np.newaxis])
        ).reshape(-1, len(own))
        scales = np.maximum(np.linalg.norm(loewner, axis=0), 1e-300)
        weights = (
            svd(loewner / scales, full_matrices=False, lapack_driver="gesvd")[2][-1].conj() / scales
        )
        fitted = (cauchy * weights) @ own / (cauchy @ weights)[:, np.newaxis]
        errors = np.nan_to_num(np.linalg.norm(fitted - free, axis=1) / sizes[is_free], nan=math.inf)
        # A further pole that gains little is fitted to rounding errors.
        if errors.max() < least / 2:
            least, best = errors.max(), (t[~is_free], weights / np.abs(weights).max())
        if least < noise:
            break
    support, weights = best
    if len(support) < 2:
        return t[:0], least
    arrow = np.diag(np.r_[0, support])
    arrow[0, 1:], arrow[1:, 0] = (
        weights / np.sqrt(np.abs(weights) + 1e-300),
        np.sqrt(np.abs(weights) + 1e-300),
    )
    poles = eigvals(arrow, np.diag(np.r_[0, np.ones(len(support))]))
    return np.asarray(poles[np.abs(poles) < 1e12], complex), least
