"""The levels that repeat: phi(z) = -(sum of the blocks times z ** their steps), in jumps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._types import Floats, Indices
from ...errors import OutOfRangeError, SingularMatrixError
from ...native.fronts import Factors, Plan
from ...passage.contour.circle import Circle

# The annulus counts as ended where the norm of psi is this many times that halfway there.
_GROWTH = 4
# Its end is looked for among these powers of 2, in steps of a third.
_NEAREST, _FARTHEST, _STEPS = -44, 3, 3


@dataclass(eq=False)
class Pencil:
    """The `plan` is for the first moves, which are those between different phases."""

    plan: Plan
    rows: Indices
    steps: Indices
    chances: Floats

    def factored(self, log_z: complex, workers: int = 1) -> Factors:
        least = int(self.steps.min())
        exponents, places = np.arange(least, self.steps.max() + 1) * log_z, self.steps - least
        # Row sums resolve a z next to 1, which the diagonal would lose to cancellation.
        changes = self.chances * np.expm1(exponents)[places]
        sums: Any = -np.bincount(self.rows, changes.real, self.plan.size)
        if isinstance(log_z, complex):
            sums = sums - 1j * np.bincount(self.rows, changes.imag, self.plan.size)
        count = self.plan.entry_count
        return Factors(
            self.plan, self.chances[:count] * np.exp(exponents)[places[:count]], sums, workers
        )

    def tilted(self, log_z: float, workers: int) -> tuple[Factors, NDArray[Any]] | None:
        """The factors and psi(z) times ones, for a real z within the annulus."""
        try:
            factors = self.factored(float(log_z), workers)
        except (SingularMatrixError, OutOfRangeError):
            return None
        jumps = factors.solve(np.ones(self.plan.size), from_left=False)
        return (factors, jumps) if 0 < jumps.min() <= jumps.max() < math.inf else None

    def circle(self, near: Circle | None, workers: int) -> Circle | None:
        """In the middle of the annulus outside |z| = 1. There is none unless the level falls."""

        @cache
        def norm(k: int) -> float:
            found = self.tilted(2.0 ** (k / _STEPS), workers)
            return float(found[1].max()) if found else math.inf

        def is_within(k: int) -> bool:
            return norm(k) < _GROWTH * norm(k - _STEPS) < math.inf

        highest = _STEPS * _FARTHEST - math.ceil(_STEPS * math.log2(np.abs(self.steps).max()))
        k = min(round(_STEPS * math.log2(2 * near.margin)) if near else -_STEPS, highest)
        for stride in (_STEPS, 1):
            falls = 0
            while not is_within(k):
                k, falls = k - stride * (1 + falls // 3), falls + 1
                if k < _STEPS * _NEAREST:
                    return None
            while k + stride <= highest and is_within(k + stride):
                k += stride
        return Circle(2.0 ** (k / _STEPS) / 2, 2.0 ** (k / _STEPS) / 2)
