"""The levels that repeat: phi(z) = -(sum of the blocks times z ** their steps), in jumps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..._lazy import lazy
from ..._types import Floats
from ...errors import OutOfRangeError, SingularMatrixError
from ...native.fronts import Factors, Plan
from ...passage.contour.circle import Circle
from ..law import Complexes
from ..states.space import Numbers
from .crew import Crew

# The annulus counts as ended where the norm of psi is this many times that halfway there.
_GROWTH = 4
# Its end is looked for among these powers of 2, in steps of a third.
_NEAREST, _FARTHEST, _STEPS = -44, 3, 3


@dataclass(eq=False)
class Pencil:
    """The `plan` is for the first moves, which are those between different phases.

    `ending` is the rate at which the walk ends, over that of each phase's moves.
    """

    plan: Plan
    rows: Numbers
    cols: Numbers
    steps: Numbers
    chances: Floats
    ending: Floats | float = 0.0

    def factored(
        self, log_z: complex, workers: int = 1, room: NDArray[Any] | None = None
    ) -> Factors:
        return Factors(self.plan, *self._entries(log_z), workers, room)

    def _entries(self, log_z: complex) -> tuple[Any, Any]:
        """The rates at the plan's places, and the row sums."""
        exponents, count = (
            np.arange(self._least, self._least + self._by_step.shape[1]) * log_z,
            self.plan.entry_count,
        )
        # Row sums resolve a z next to 1, which the diagonal would lose to cancellation.
        changes = np.expm1(exponents)
        # As real and imaginary parts, lest the matrix be made complex at each point.
        parts = self._by_step @ changes.view(float).reshape(len(changes), -1)
        sums = self.ending - np.ascontiguousarray(parts).view(changes.dtype)[:, 0]
        return self.chances[:count] * np.exp(exponents)[self.steps[:count] - self._least], sums

    def left_times(self, x: Complexes, log_z: complex) -> Complexes:
        """x times phi(z)."""
        (rates, sums), count = self._entries(log_z), self.plan.entry_count
        return np.asarray(x * sums + self._incidence @ (x[self.rows[:count]] * rates))

    def __post_init__(self) -> None:
        self._jumps: Floats  # psi times ones, in the middle of the annulus
        self._least, size = int(self.steps.min()), self.plan.size
        self._by_step = csr_array(
            (self.chances, (self.rows, self.steps - self._least)),
            (size, int(self.steps.max()) + 1 - self._least),
        )

    @lazy
    def _incidence(self) -> csr_array:
        """A flow leaves its row and enters its column."""
        count = self.plan.entry_count
        ends = np.r_[self.rows[:count], self.cols[:count]], np.tile(np.arange(count), 2)
        return csr_array((np.repeat([1.0 + 0j, -1.0], count), ends), (self.plan.size, count))

    def tilted(self, log_z: float, workers: int) -> tuple[Factors, NDArray[Any]] | None:
        """The factors and psi(z) times ones, for a real z within the annulus."""
        try:
            factors = self.factored(float(log_z), workers)
        except (SingularMatrixError, OutOfRangeError):
            return None
        jumps = factors.solve(np.ones(self.plan.size), from_left=False)
        return (factors, jumps) if 0 < jumps.min() <= jumps.max() < math.inf else None

    def circle(self, near: Circle | None, crew: Crew) -> Circle | None:
        """In the middle of the annulus outside |z| = 1. There is none unless the level falls."""
        jumps: dict[int, Floats] = {}

        def is_within(k: int) -> bool:
            new = [own for own in (k, k - _STEPS) if own not in jumps]

            def jumps_at(i: int) -> Floats:
                found = self.tilted(2.0 ** (new[i] / _STEPS), crew.workers)
                return found[1] if found else np.full(1, math.inf)

            jumps.update(zip(new, crew.map(jumps_at, len(new), self.plan.values), strict=True))
            return bool(jumps[k].max() < _GROWTH * jumps[k - _STEPS].max() < math.inf)

        highest = _STEPS * _FARTHEST - math.ceil(_STEPS * math.log2(np.abs(self.steps).max()))
        k = min(round(_STEPS * math.log2(2 * near.margin)) if near else -_STEPS, highest)
        for stride in (1,) if near else (_STEPS, 1):
            falls = 0
            while not is_within(k):
                k, falls = k - stride * (1 + falls // 3), falls + 1
                if k < _STEPS * _NEAREST:
                    return None
            while k + stride <= highest and is_within(k + stride):
                k += stride
        middle = 2.0 ** ((k - _STEPS) / _STEPS)
        self._jumps = jumps[k - _STEPS]
        return Circle(middle, middle)

    def coupling(self, weights: Floats) -> float:
        """The most jumps of the level's own drift that a change of phase is worth."""
        jumps = self._jumps
        changes = np.abs(np.log(jumps[self.cols] / jumps[self.rows]))
        typical = np.bincount(self.rows, self.chances * changes).max()
        return float(typical * np.average(jumps, weights=weights))
