"""The core's work with psi(z), the inverse of phi(z) = -(down / z + local + z up), when banded."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core import ffi, lib
from .._types import Floats, Indices
from ..native.calls import call, doubles
from ..native.tree import Tree, new_slot

# The core takes this many points, and this many probes, at once.
LANES = PROBES = 4


class Rule(NamedTuple):
    """Points z = exp(log_radius + i angles), and a row of complex weights for each of two sums."""

    log_radius: float
    angles: Floats
    weights: NDArray[np.complex128]

    def by_angle(self) -> Rule:
        """Points that share their lanes then decay alike, and are trimmed together."""
        order = np.argsort(self.angles)
        return Rule(self.log_radius, self.angles[order], self.weights[:, order])

    def points(self) -> Any:
        parts = np.stack([self.weights.real, self.weights.imag], axis=1).reshape(4, -1)
        table = np.column_stack([np.full(len(self.angles), self.log_radius), self.angles, *parts])
        return ffi.from_buffer("qh_point[]", np.ascontiguousarray(table))


class Pencil:
    """From the entries of down, local and up, and three columns of sums as qh_pencil has them."""

    def __init__(self, entries: Sequence[tuple[Indices, Indices, Floats]], sums: Floats) -> None:
        self.size = size = len(sums)
        self.lower, self.upper = widths(entries)
        above, below = np.zeros((size, self.upper, 3)), np.zeros((size, self.lower, 3))
        for k, (rows, cols, values) in enumerate(entries):
            for band, first, second in ((above, rows, cols), (below, cols, rows)):
                kept = second > first
                band[first[kept], (second - first - 1)[kept], k] = values[kept]
        self._buffers = doubles(above), doubles(below), doubles(sums)
        self._struct = ffi.new("qh_pencil *", (size, self.lower, self.upper, *self._buffers))
        # About the operations for one point.
        self._cost = 10.0 * size * (self.lower + 2 * PROBES) * (self.upper + 2)

    def norms(self, logs: Sequence[float]) -> Floats:
        """The inf-norms of psi(exp(x)) at LANES real x; inf where phi is no M-matrix."""
        norms = np.empty(LANES)
        arguments = (self._struct, list(logs), doubles(norms))
        call(lib.qh_resolvent_norms, arguments, self.size, LANES * self._cost, 1, self)
        return norms

    def probe(
        self, rule: Rule, x: Floats, workers: int, sketch_rows: int = 0
    ) -> tuple[Floats, Floats]:
        """Both sums times x, and a sketch of the real and imaginary part of each psi(z) @ x."""
        count = len(rule.angles)
        images, sketch = np.zeros((2, *x.shape)), np.empty((count, 2, sketch_rows))
        arguments = (self._struct, rule.points(), count, doubles(x), doubles(images))
        outputs = (sketch_rows, doubles(sketch))
        cost = count * self._cost
        call(lib.qh_resolvent_probe, (*arguments, *outputs), self.size, cost, workers, self)
        return images, sketch

    def transposed_sums(
        self, rule: Rule, leaf_size: int, eps: float, workers: int
    ) -> tuple[Tree, Tree]:
        count, size, second = len(rule.angles), self.size, new_slot()
        leaf_size = min(leaf_size, size)
        arguments = (self._struct, rule.points(), count, leaf_size, eps, second)
        cost = 100 * count * self._cost
        first = Tree(size, leaf_size, lib.qh_resolvent_sums, arguments, cost, workers, self)
        return first, Tree.from_slot(size, leaf_size, second)

    def values_for(self, count: int) -> int:
        """The doubles that `transposed_sums` holds for this many points."""
        per_side = sum(2 * width if width > 1 else 1 for width in (self.lower, self.upper))
        return 2 * self.size * (count + LANES - 1) * (per_side + 1)


def widths(entries: Sequence[tuple[Indices, Indices, Floats]]) -> tuple[int, int]:
    """The diagonals below and above the main one; at least one each."""
    steps = [cols - rows for rows, cols, _ in entries]
    return -min(int(s.min(initial=-1)) for s in steps), max(int(s.max(initial=1)) for s in steps)
