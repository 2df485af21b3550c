"""Sums over the tiers above the head: by quadrature, or by poles where that is surer."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._gate import ROUNDOFF, UNDERFLOW
from ..._lazy import lazy
from ..._types import Floats, Indices
from ..law import Complexes
from ..rewards import Reward, StateWeights
from .cut import Cut
from .fixed_point import Transform
from .series import Fit, Series, by_quadrature

# Fits to some of the same points share some of their errors, and get the larger margin.
MARGIN, _MARGIN_OF_FITS = 2, 10


class Sum(NamedTuple):
    value: float
    error: float


class _Checked(NamedTuple):
    """A series, others that should agree with it, and the change that the second rule would make.

    `noise` is the relative size of a term that the values cannot show.
    """

    best: Series
    others: list[Series]
    change: Series
    noise: float
    margin: float

    def mixed(self, weights: Floats) -> _Checked:
        others = [own.mixed(weights) for own in self.others]
        return self._replace(
            best=self.best.mixed(weights), others=others, change=self.change.mixed(weights)
        )


class Tiers:
    def __init__(self, cut: Cut, found: Transform) -> None:
        assert found.change is not None
        self._found = found
        self._change = found.change[1]
        self._depth = cut.depth
        self._fold = cut.fold
        # The states of each level of a tier.
        self.bounds = cut.levels[cut.lower :].searchsorted(
            cut.fold.first + np.arange(cut.fold.period + 1)
        )

    def _by_level(self, rows: Complexes | Floats, weights: Floats) -> Complexes:
        return np.column_stack([rows[:, a:b] @ weights[a:b] for a, b in pairwise(self.bounds)])

    def _by_quadrature(self, values: Complexes, change: Complexes) -> _Checked:
        """Both rules together are far better than the first."""
        (log_z, weights), count = self._found.rule, self._found.count
        first, changed = (
            by_quadrature(log_z[:count], weights[:count], own) for own in (values[:count], change)
        )
        return _Checked(
            by_quadrature(log_z, weights / 2, values), [first], changed, self._found.rounding, 1
        )

    def _by_poles(self, values: Complexes, change: Complexes) -> _Checked:
        """From all points, and from two sets that each lack a quarter of them."""
        log_z, order = self._found.rule.log_z, np.argsort(self._found.rule.log_z.imag)
        parts = order, *(np.delete(order, slice(k, None, 4)) for k in (1, 2))
        best, *others = (Fit(log_z[own], values[own], self._found.rounding) for own in parts)
        changed = best.of_change(log_z[: len(change)], change)
        return _Checked(
            best.series, [own.series for own in others], changed, best.error, _MARGIN_OF_FITS
        )

    def _weighed(self, weights: Floats) -> tuple[Complexes, Complexes]:
        return self._by_level(self._found.values, weights), self._by_level(self._change, weights)

    @lazy
    def _of_levels(self) -> _Checked:
        return self._by_poles(*self._weighed(np.ones(self.bounds[-1])))

    @lazy
    def _of_states(self) -> tuple[_Checked, Floats]:
        """For the few directions that the vectors span; and those directions."""
        values = self._found.values
        sizes = np.maximum(np.linalg.norm(values, axis=1, keepdims=True), UNDERFLOW)
        _, strengths, directions = np.linalg.svd(
            np.r_[values.real / sizes, values.imag / sizes], full_matrices=False
        )
        directions = directions[strengths > ROUNDOFF * strengths[0]]
        return self._by_poles(values @ directions.T, self._change @ directions.T), directions

    def _total(self, series: Series, reward: Reward) -> float:
        first, period, total = self._fold.first, self._fold.period, 0.0
        for k in range(period):
            start = max(-((first + k - reward.start) // period), self._depth)
            stop = (
                math.inf if math.isinf(reward.stop) else -((first + k - int(reward.stop)) // period)
            )
            if start < stop:
                total += series.total(start, stop, reward.power, first + k - reward.origin, period)[
                    k
                ]
        return float(total)

    def _judged(self, checked: _Checked, reward: Reward, size: float) -> Sum:
        """A term that is lost in the noise may decay as slowly as the annulus allows."""
        value, slowest = self._total(checked.best, reward), -2 * self._found.circle.margin
        hidden = np.full((1, self._fold.period), -math.expm1(slowest) * checked.noise * size + 0j)
        error = checked.margin * max(
            abs(self._total(own, reward) - value) for own in checked.others
        )
        error += MARGIN * abs(self._total(checked.change, reward)) + self._total(
            Series(np.array([slowest + 0j]), hidden), reward
        )
        return Sum(value, error if error >= 0 else math.inf)

    def sum(self, reward: Reward, weights: Floats) -> Sum:
        if not weights.any():
            return Sum(0.0, 0.0)
        size, found = float(np.abs(self._found.values[0]) @ np.abs(weights)), []
        if reward.start <= self._fold.first + self._depth * self._fold.period and math.isinf(
            reward.stop
        ):
            found.append(self._judged(self._by_quadrature(*self._weighed(weights)), reward, size))
            if not reward.power:
                return found[0]
        if reward.weights is None:
            checked = self._of_levels
        elif isinstance(reward.weights, StateWeights):
            checked = self._by_poles(*self._weighed(weights))
        else:  # a probe, which must see the very vectors that are given out
            checked = self._of_states[0].mixed(self._by_level(self._of_states[1], weights).real)
        return min([*found, self._judged(checked, reward, size)], key=lambda own: own.error)

    def marginal(self, power: int) -> Floats:
        """With each tier weighted by this power of its first level."""
        (log_z, weights), fold = self._found.rule, self._fold
        series = by_quadrature(log_z, weights / 2, self._found.values)
        return series.total(self._depth, math.inf, power, fold.first, fold.period)

    def rows(self, tiers: Indices, k: int) -> Floats:
        """Of level k in each of these tiers."""
        (checked, directions), (start, stop) = self._of_states, self.bounds[k : k + 2]
        return np.asarray(np.maximum(checked.best.items(tiers) @ directions[:, start:stop], 0))

    @property
    def slowest(self) -> float:
        """The largest logarithm of a ratio among the rows' terms."""
        return float(self._of_states[0].best.log_ratios.real.max(initial=-math.inf))

    @property
    def steepness(self) -> float:
        """Minus the logarithm of the ratio of the main term."""
        series = self._of_levels.best
        return (
            -float(series.log_ratios[np.abs(series.terms).sum(axis=1).argmax()].real)
            if len(series.terms)
            else 0.0
        )
