"""Sparse elimination by fronts or in a band, of real or complex rates with their row sums."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core import ffi, lib
from .._machine import memory_bytes
from ..errors import HighRankError
from .calls import call, pointer, small_integers

_KINDS = {"d": lib.QH_REAL, "D": lib.QH_COMPLEX, "F": lib.QH_SINGLE_COMPLEX}
_FRONT_WORDS = ffi.sizeof("qh_front") // 8
# Room for the borders of all fronts, for each state and entry. Fewer than 1 is usual.
_BORDERS = 12


class Plan:
    """How to eliminate any matrix with entries at these places, which may recur."""

    def __init__(self, size: int, rows: ArrayLike, cols: ArrayLike, operations: float) -> None:
        """HighRankError if that takes more than so many operations."""
        rows, cols = np.asarray(rows), np.asarray(cols)
        room = min(_BORDERS * (size + len(rows)), memory_bytes() // 64)
        sizes = {"order": size, "borders": room, "in_parent": room, "entries": 3 * len(rows)}
        self._arrays: dict[str, Any] = {name: np.empty(n, np.int32) for name, n in sizes.items()}
        self._arrays["fronts"] = np.empty(2 * size * _FRONT_WORDS, np.int64)
        self._counts = {
            "size": size,
            "entry_count": len(rows),
            "border_count": room,
            "operations": operations,
        }
        own = self.struct()
        arguments = small_integers(rows), small_integers(cols), own
        call(lib.qh_dissect, arguments, size, 2000 * len(rows), owners=self)
        found = "reach", "front_count", "border_count", "value_count", "operations"
        self._counts |= {name: getattr(own, name) for name in found}
        used = dict.fromkeys(("borders", "in_parent"), own.border_count)
        for name, count in (used | {"fronts": own.front_count * _FRONT_WORDS}).items():
            self._arrays[name] = self._arrays[name][:count].copy()
        self.entry_count = len(rows)
        self.size, self.values, self.operations = size, int(own.value_count), float(own.operations)

    def struct(self) -> Any:
        own = ffi.new("qh_plan *", self._counts)
        for name, array in self._arrays.items():
            setattr(own, name, pointer(array))
        return own


def plan_within(
    size: int, rows: ArrayLike, cols: ArrayLike, operations: float = math.inf
) -> Plan | None:
    """None if it takes more operations, or a third of the memory."""
    try:
        plan = Plan(size, rows, cols, operations)
    except HighRankError:
        return None
    return plan if 24 * plan.values <= memory_bytes() else None


class Factors:
    """Of the matrix with these row sums, and -rates at the plan's places beside its diagonal."""

    def __init__(
        self,
        plan: Plan,
        rates: NDArray[Any],
        sums: NDArray[Any],
        workers: int = 1,
        room: NDArray[Any] | None = None,
    ) -> None:
        """`room` is an array for the values, which spares the faults of fresh memory."""
        kind = np.result_type(rates, sums, float)
        self._plan, self._workers = plan, workers
        self._values = np.empty(plan.values, kind) if room is None else room
        self._parts = kind.itemsize // 8
        given = [np.ascontiguousarray(own, kind) for own in (rates, sums)]
        arguments = plan.struct(), self._parts, *map(pointer, given), pointer(self._values)
        cost = self._parts**2 * plan.operations + 5000 * plan.size
        call(lib.qh_eliminate_fronts, arguments, plan.size, cost, workers, (self, given))

    @property
    def nbytes(self) -> int:
        return int(self._values.nbytes)

    def halve(self) -> None:
        """Round complex factors to single precision. They then solve only from the left."""
        self._values = self._values.astype(np.complex64)

    def solve(self, b: NDArray[Any], *, from_left: bool) -> NDArray[Any]:
        """b times the inverse if `from_left`, and else the inverse times b."""
        x = np.array(b, np.result_type(self._values, float))
        self.solve_in_place(x, from_left=from_left)
        return x

    def solve_in_place(self, x: NDArray[Any], *, from_left: bool) -> None:
        """For a contiguous x in double precision, which is complex if the factors are."""
        kind, plan = _KINDS[self._values.dtype.char], self._plan
        assert from_left or kind != lib.QH_SINGLE_COMPLEX
        arguments = plan.struct(), kind, pointer(self._values), from_left, pointer(x)
        size = plan.size if self._workers > 1 else 0
        call(lib.qh_solve_fronts, arguments, size, 2 * plan.values, self._workers, (self, x))
