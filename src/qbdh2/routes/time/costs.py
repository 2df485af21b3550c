"""Rough costs of the methods, in seconds of one core. Only their ratios choose among them."""

from __future__ import annotations

import math

from ..._machine import memory_bytes
from ...native.fronts import Plan
from .krylov import USUAL_STEPS
from .squaring import squarings
from .truncation import Truncation

# An entry of a sparse product, and an operation of dense arithmetic.
_ENTRY, DENSE = 2e-9, 5e-11
_TERMS_OF_A_SLOT = 30
# In a span by transform, on both rules together.
_SOLVES_AT_A_POINT = 400


def _step(truncation: Truncation) -> float:
    return _ENTRY * (len(truncation.generator.rates) + 2 * truncation.size) + 3e-7


def of_uniformization(truncation: Truncation, rate: float, length: float) -> float:
    return (rate * length + 6 * math.sqrt(rate * length) + 10) * _step(truncation)


def of_squaring(
    truncation: Truncation, rate: float, length: float, times: int, is_kept: bool
) -> float:
    """If `is_kept`, all powers stay in memory."""
    size, count = truncation.size, squarings(rate, length)
    if 8 * size**2 * (count * is_kept + 6) > memory_bytes() / 8:
        return math.inf
    each = 2 * DENSE * size**2 * (size + times + 50) + 5e-5
    return count * each + _TERMS_OF_A_SLOT * (size + times) * 2 * _step(truncation) + 2e-3


def of_arnoldi(
    truncation: Truncation, solves: int, values: float = 0, operations: float = 0
) -> float:
    """For one span. With no plan at hand, the factors are taken to be like those of a plane."""
    size = truncation.size
    values = values or 5 * size * math.log2(size)
    step = _ENTRY * (values + solves * size) + 2e-4
    return solves * step + 2 * DENSE * operations + 2e-6 * size


def of_listed(truncation: Truncation, of_phases: Plan, rate: float, length: float) -> float:
    """By the cheaper method. The levels add a dimension to the phases, and so to their factors."""
    fill = max(5 * math.log2(truncation.size), 8 * of_phases.values / of_phases.size)
    by_arnoldi = of_arnoldi(truncation, USUAL_STEPS, fill * truncation.size)
    return min(by_arnoldi, of_uniformization(truncation, rate, length))


def of_transform(of_phases: Plan, lower: int, points: int) -> float:
    """For one span, with so many states below the levels that repeat."""
    solve = points * (_ENTRY * of_phases.values + 2e-5) + _ENTRY * 50 * lower
    return _SOLVES_AT_A_POINT * solve + 16 * points * DENSE * of_phases.operations
