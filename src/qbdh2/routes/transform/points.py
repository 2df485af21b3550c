"""The sparse solves at the points of a rule, in this process."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._types import Floats
from ...native.fronts import Factors
from ...passage.contour.circle import Circle
from ..law import Complexes
from .pencil import Pencil

# Below this many stored numbers, a thread costs more than a solve.
_THREADED = 50_000


class Rule(NamedTuple):
    """Points on the upper half of a circle. A mean over it is the real part of the weighted sum."""

    log_z: Complexes
    weights: Floats

    @classmethod
    def on(cls, circle: Circle, count: int, *, with_ends: bool = False) -> Rule:
        rule = circle.rule(count, with_ends=with_ends)
        return cls(rule.log_radius + 1j * rule.angles, rule.weights[0].real)


class Sources(NamedTuple):
    """What enters the free walk: a row for each tier from `lowest`, which is negative."""

    rows: Floats
    lowest: int

    def at(self, log_z: complex) -> Complexes:
        powers = np.exp(log_z * np.arange(self.lowest, self.lowest + len(self.rows)))
        return np.asarray(powers.real @ self.rows + 1j * (powers.imag @ self.rows))


class Points(Protocol):
    def lowest_tiers(self, sources: Sources) -> Floats:
        """The coefficients of the sources times psi(z), as far as a fall can leave the fold."""

    def values(self, sources: Sources) -> Complexes:
        """The sources times psi(z), with a row for each point."""


def coefficients(rule: Rule, values: Complexes, count: int) -> Floats:
    kernel = rule.weights * np.exp(-np.outer(np.arange(count), rule.log_z))
    return np.asarray((kernel @ values).real)


class LocalPoints:
    """Factors that are not `kept` are made anew for each solve, a few at a time."""

    def __init__(
        self, pencil: Pencil, rule: Rule, workers: int, kept: bool, tick: Callable[[], object] = int
    ) -> None:
        self._pencil, self._rule, self._tick = pencil, rule, tick
        self._workers = workers if pencil.plan.values > _THREADED else 1
        self._factors = self._each(self._factored) if kept else None

    def __sizeof__(self) -> int:
        """Dask keeps large data where they are."""
        return sum(factors.nbytes for factors in self._factors or ())

    def _factored(self, k: int) -> Factors:
        return self._pencil.factored(complex(self._rule.log_z[k]))

    def _each(self, task: Callable[[int], Any]) -> list[Any]:
        def ticking(results: Iterable[Any]) -> list[Any]:
            return [(own, self._tick())[0] for own in results]

        points = range(len(self._rule.log_z))
        if self._workers == 1:
            return ticking(map(task, points))
        pool = ThreadPoolExecutor(self._workers)
        try:
            return ticking(pool.map(task, points))
        finally:
            pool.shutdown(cancel_futures=True)

    def values(self, sources: Sources) -> Complexes:
        values = np.empty((len(self._rule.log_z), self._pencil.plan.size), complex)

        def solve(k: int) -> None:
            factors = self._factors[k] if self._factors else self._factored(k)
            values[k] = factors.solve(sources.at(self._rule.log_z[k]), from_left=True)

        self._each(solve)
        return values

    def lowest_tiers(self, sources: Sources) -> Floats:
        return coefficients(self._rule, self.values(sources), -sources.lowest)
