"""Whether two sums of rates could be one and the same, printed with too few digits."""

from __future__ import annotations

import numpy as np

from .._types import Floats

# Four significant digits are off by this much, whatever else was printed.
_FOUR_DIGITS = 5.1e-4
_MOST_DECIMALS = 15


def differ_by_printing(first: Floats, second: Floats) -> bool:
    """Each entry may be off by half a unit of the last decimal in use. Whole numbers are exact."""
    entries = np.r_[first[first != 0], second[second != 0]]
    gap = abs(first.sum() - second.sum())
    for decimals in range(_MOST_DECIMALS + 1):
        if np.allclose(entries.round(decimals), entries, rtol=1e-12, atol=0):
            break
    # Strictly less: two lone entries a unit apart are two numbers.
    allowance = max(0.499 * len(entries) * 10.0**-decimals, _FOUR_DIGITS * second.sum())
    return bool(gap <= allowance * bool(decimals) + 1e-12 * second.sum())
