"""Rough costs of the three methods, in seconds of one core. Only their ratios choose among them."""

from __future__ import annotations

import math

from ..._machine import memory_bytes
from .squaring import squarings
from .truncation import Truncation

# An entry of a sparse product, and an operation of dense arithmetic.
_ENTRY, DENSE = 2e-9, 5e-11
_TERMS_OF_A_SLOT = 30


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
