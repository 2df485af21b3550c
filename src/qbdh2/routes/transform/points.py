"""The sparse solves at the points of a rule, in this process."""

from __future__ import annotations

from collections.abc import Callable
from threading import local
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._lazy import lazy
from ..._machine import memory_bytes
from ..._types import Floats
from ...native.fronts import Factors, Plan
from ...native.tree import trim_heap
from ...passage.contour.circle import Circle
from ..law import Complexes
from .crew import Crew
from .pencil import Pencil

# Above this many bytes, factors are worth halving, though each solve must then be refined.
_LARGE, _MOST_REFINEMENTS = 3_000_000_000, 10
# The threads' spare arrays may take this share of the memory.
_SPARE = 0.1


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

    def at(self, log_z: complex, out: Complexes) -> Complexes:
        powers = np.exp(log_z * np.arange(self.lowest, self.lowest + len(self.rows)))
        np.matmul(
            self.rows.T, powers.view(float).reshape(-1, 2), out=out.view(float).reshape(-1, 2)
        )
        return out


class Points(Protocol):
    def lowest_tiers(self, sources: Sources) -> Floats:
        """The coefficients of the sources times psi(z), as far as a fall can leave the fold."""

    def values(self, sources: Sources) -> Complexes:
        """The sources times psi(z), with a row for each point."""


def coefficients(rule: Rule, values: Complexes, count: int) -> Floats:
    kernel = rule.weights * np.exp(-np.outer(np.arange(count), rule.log_z))
    return np.asarray((kernel @ values).real)


def is_halved(plan: Plan, count: float) -> bool:
    """Whether the factors for so many points are kept in single precision."""
    return 16 * count * plan.values > _LARGE


class LocalPoints:
    """Factors that are not `kept` are made anew for each solve, a few at a time."""

    def __init__(self, pencil: Pencil, rule: Rule, crew: Crew, kept: bool) -> None:
        self._pencil, self._rule, self._crew, plan = pencil, rule, crew, pencil.plan
        if is_large := is_halved(plan, len(rule.log_z)):
            trim_heap()
        self._is_halved = kept and is_large
        spare_bytes = 16 * plan.values * min(crew.workers, len(rule.log_z))
        # Then the threads share each elimination, and one spare array serves them all.
        self._is_cramped = (self._is_halved or not kept) and spare_bytes > _SPARE * memory_bytes()
        self._factors = self._each(self._kept, in_turn=self._is_cramped) if kept else None

    def __sizeof__(self) -> int:
        """Dask keeps large data where they are."""
        return sum(factors.nbytes for factors in self._factors or ())

    def _factored(self, k: int, spare: local | None) -> Factors:
        if spare is not None and not hasattr(spare, "room"):
            spare.room = np.empty(self._pencil.plan.values, complex)
        log_z = complex(self._rule.log_z[k])
        return self._pencil.factored(log_z, self._crew.workers, getattr(spare, "room", None))

    def _kept(self, k: int, spare: local) -> Factors:
        factors = self._factored(k, spare if self._is_halved else None)
        if self._is_halved:
            factors.halve()
        return factors

    def _each(self, task: Callable[[int, local], Any], *, in_turn: bool) -> list[Any]:
        """A task also gets a place for what its thread may use again."""
        spare, count, size = local(), len(self._rule.log_z), self._pencil.plan.values
        return self._crew.map(lambda k: task(k, spare), count, size, in_turn=in_turn)

    def _solved(self, sources: Sources, accuracy: float, values: Complexes) -> Complexes:
        def solve(k: int, spare: local) -> None:
            factors = self._factors[k] if self._factors else self._factored(k, spare)
            x = sources.at(log_z := self._rule.log_z[k], values[k])
            b, error = x.copy() if self._is_halved else x, 1.0
            factors.solve_in_place(x, from_left=True)
            for turn in range(_MOST_REFINEMENTS * self._is_halved):
                x += (
                    change := factors.solve(b - self._pencil.left_times(x, log_z), from_left=True)
                )
                # Each refinement gains about as much as the first.
                error = error if turn else float(np.abs(change).sum() / np.abs(x).sum())
                if not error ** (turn + 2) > accuracy:
                    break

        self._each(solve, in_turn=self._is_cramped and not self._factors)
        return values

    @lazy
    def _room(self) -> Complexes:
        """For all iterations, since fresh pages would cost as much as a solve in a band."""
        return np.empty((len(self._rule.log_z), self._pencil.plan.size), complex)

    def values(self, sources: Sources) -> Complexes:
        room = self._room
        del self._room  # it is now the caller's
        return self._solved(sources, 1e-16, room)

    def lowest_tiers(self, sources: Sources) -> Floats:
        return coefficients(self._rule, self._solved(sources, 1e-10, self._room), -sources.lowest)
