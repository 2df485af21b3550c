"""The inverse of I - h Q, for a vector whose repeating levels are known by their transform."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._types import Floats
from ...errors import ConvergenceError
from ..law import Complexes
from ..transform.cut import Cut
from ..transform.points import Rule, Sources, coefficients

_MOST_DIRECTIONS, _RESIDUAL = 600, 3e-14


class Sampling:
    """A *row* has the lower states of a cut, and then the generating function at a rule's points.

    Those are scaled, so that by Parseval's identity the row has the length of the probabilities
    times the powers of the radius.
    """

    def __init__(self, cut: Cut, rule: Rule) -> None:
        self.cut, self.rule, self._scales = cut, rule, np.sqrt(rule.weights)[:, np.newaxis]

    def row(self, lower: Floats, values: Complexes) -> Floats:
        return np.concatenate([lower, np.ravel(values * self._scales).view(float)])

    def parts(self, row: Floats) -> tuple[Floats, Complexes]:
        values = row[self.cut.lower :].view(complex).reshape(-1, self.cut.size)
        return row[: self.cut.lower], values / self._scales

    def head(self, row: Floats) -> Floats:
        """The lower states and the lowest tiers."""
        lower, values = self.parts(row)
        return np.append(lower, coefficients(self.rule, values, self.cut.depth))

    def folded(self, row: Floats) -> Floats:
        """With the sum over all tiers for each state of the fold."""
        (lower, values), (log_z, weights) = self.parts(row), self.rule
        return np.append(lower, (weights / -np.expm1(-log_z) @ values).real)

    def mass(self, row: Floats) -> float:
        """At least the sum of all absolute values, by the inequality of Cauchy and Schwarz."""
        lower, values = self.parts(row)
        lengths = np.sqrt(self.rule.weights @ np.abs(values) ** 2)
        powers = -1 / math.expm1(-2 * self.rule.log_z[0].real)
        return float(np.abs(lower).sum() + lengths.sum() * math.sqrt(powers))


class Resolvent:
    """As for a stationary distribution, the visits of the lowest tiers are a fixed point.

    One that is `like` another, but for its rule, refines the fixed points of that one.
    """

    def __init__(
        self, sampling: Sampling, shift: float, workers: int, like: Resolvent | None = None
    ) -> None:
        self._sampling, self._shift, self._like, cut = sampling, shift, like, sampling.cut
        cut.prepare(workers, 1 / shift)
        pencil = replace(cut.pencil, ending=1 / shift / cut.rates)
        self._factors = [pencil.factored(log_z, workers) for log_z in sampling.rule.log_z.tolist()]
        self._solver = _Recycling(cut.depth * cut.size)

    def _visits(self, sources: Sources, starts: Complexes | float = 0.0) -> Complexes:
        tiers = np.arange(len(sources.rows)) + sources.lowest
        entering = np.exp(np.outer(self._sampling.rule.log_z, tiers)) @ sources.rows + starts
        pairs = zip(self._factors, entering, strict=True)
        return np.array([factors.solve(own, from_left=True) for factors, own in pairs])

    def _lowest(self, visits: Complexes) -> Floats:
        return coefficients(self._sampling.rule, visits, self._sampling.cut.depth).ravel()

    def _unbalanced(self, lowest: Floats) -> Floats:
        return lowest - self._lowest(self._visits(self._sampling.cut.sources(lowest)))

    def solved(self, b: Floats, enough: float) -> Floats:
        return self._solver.solved(self._unbalanced, b, enough)

    def __call__(self, row: Floats) -> Floats:
        cut, (lower, values) = self._sampling.cut, self._sampling.parts(row / self._shift)
        lowest, enough = np.zeros(cut.depth * cut.size), 0.0
        visits = self._visits(cut.sources(lowest, lower), values)
        for _ in range(2 if self._like else 1):
            residual = self._lowest(visits) - lowest
            enough = enough or _RESIDUAL * float(np.linalg.norm(residual))
            lowest += (self._like or self).solved(residual, enough)
            visits = self._visits(cut.sources(lowest, lower), values)
        times = cut.times(lowest.reshape(cut.depth, -1), lower)[: cut.lower]
        return self._sampling.row(times, cut.in_time(visits))


class _Recycling:
    """Least residuals over all directions so far, which soon span the solutions to come."""

    def __init__(self, size: int) -> None:
        shape = 3, min(size, _MOST_DIRECTIONS), size
        self._arrays, self._count = np.empty(shape), 0

    def solved(self, operator: Callable[[Floats], Floats], b: Floats, enough: float) -> Floats:
        x, residual = np.zeros(len(b)), b
        while True:
            # The first and the last are orthonormal, and the operator maps the second to the last.
            directions, sources, images = self._arrays[:, : self._count]
            residual, parts = _without(images, residual)
            x += parts @ sources
            if np.linalg.norm(residual) <= enough or self._count == len(b):
                return x
            if self._count == _MOST_DIRECTIONS:
                raise ConvergenceError("the lowest levels do not settle", None)
            direction = _without(directions, residual)[0]
            direction /= np.linalg.norm(direction)
            image, parts = _without(images, operator(direction))
            norm = np.linalg.norm(image)
            self._arrays[:, self._count] = (
                direction,
                (direction - parts @ sources) / norm,
                image / norm,
            )
            self._count += 1


def _without(rows: Floats, vector: Floats) -> tuple[Floats, Floats]:
    """Its part beyond some orthonormal rows, and its factors of those."""
    vector = vector - (first := rows @ vector) @ rows
    return vector - (second := rows @ vector) @ rows, first + second
