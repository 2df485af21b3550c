"""Three kinds of number in which to eliminate levels, each with a time's transform in its entries.

A ring has square matrices and columns of its numbers. Column 0 holds the chances of reaching the
target, and column 1 those of being stopped at the rate s. With the moves to other levels, these are
all the ways out of a level, so pivots can come from row sums. Any further columns are *counts*:
what each jump earns, added up over the way.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from ...._types import Floats
from ....blocks.operations import dense
from ....engines.arithmetic import Arithmetic
from ....engines.complex import doubled, from_pairs, scalars, to_pairs
from ....markov.jumps import JumpChain
from ....native.tree import Factors, Tree
from ...law import Complexes

# Products of larger entries stay clear of the subnormal numbers, which are slow. But over a long
# time any chance counts that is not far below that of being stopped.
_FLUSHED, _BELOW_STOPPING = 1e-150, 1e-30


class Ring(Protocol):
    """Columns are arrays of shape (terms or points, phases, 2 or more)."""

    def level(self, chain: JumpChain) -> tuple[Any, Any, Any, Any]:
        """down, local, up, and the first two columns."""

    def sum(self, a: Any, *products: tuple[Any, Any]) -> Any:
        """a, unless it is None, plus the products."""

    def add(self, a: Any, b: Any) -> Any: ...

    def times(self, a: Any, columns: Any) -> Any: ...

    def factor(self, local: Any, exits: Any) -> Any:
        """Minus `local`, whose row sums are `exits`, of shape (terms or points, phases)."""

    def divide(self, factors: Any, b: Any) -> Any: ...

    def solve(self, factors: Any, columns: Any) -> Any: ...

    def ones(self, size: int) -> Any: ...


class Series:
    """Power series in -s, whose coefficients are all positive. `stopping` is a further rate."""

    def __init__(self, order: int, ar: Arithmetic, stopping: float = 0.0) -> None:
        self._count, self._ar, self._stopping = order + 1, ar, stopping

    def level(self, chain: JumpChain) -> tuple[Any, Any, Any, Any]:
        down, local, up = ([self._ar.matrix(block)] for block in chain.blocks)
        local.append(Tree.from_diagonal(1 / chain.rates, self._ar.leaf_size))
        columns = np.zeros((self._count, chain.size, 2))
        columns[0] = np.stack([chain.defect, self._stopping / chain.rates], axis=1)
        return down, local[: self._count], up, columns

    def _pairs(self, k: int, a: Any, b: Any) -> list[tuple[Any, Any]]:
        return [(a[i], b[k - i]) for i in range(min(k + 1, len(a))) if k - i < len(b)]

    def sum(self, a: Any, *products: tuple[Any, Any]) -> Any:
        total = []
        for k in range(self._count):
            terms = [x @ y for left, right in products for x, y in self._pairs(k, left, right)]
            if terms := (a or [])[k : k + 1] + terms:
                total.append(self._ar.sum(*terms))
        return total

    def add(self, a: Any, b: Any) -> Any:
        return [self._ar.sum(*a[k : k + 1], *b[k : k + 1]) for k in range(max(len(a), len(b)))]

    def times(self, a: Any, columns: Any) -> Any:
        return np.array(
            [
                sum(self._ar.times(x, y) for x, y in self._pairs(k, a, columns))
                for k in range(self._count)
            ]
        )

    def factor(self, local: Any, exits: Any) -> Any:
        return self._ar.factor(self._ar.sum(-local[0]), exits[0]), local[1:]

    def divide(self, factors: Any, b: Any) -> Any:
        (visits, later), ar, x = factors, self._ar, list[Tree]()
        for k in range(self._count):
            terms = b[k : k + 1] + [a @ y for a, y in self._pairs(k - 1, later, x)]
            x.append(ar.sum(visits @ (ar.sum(*terms) if k else b[0])))
        return x

    def solve(self, factors: Any, columns: Any) -> Any:
        (visits, later), ar, x = factors, self._ar, list[Floats]()
        for k, column in enumerate(columns):
            x.append(
                ar.times(
                    visits, sum((ar.times(a, y) for a, y in self._pairs(k - 1, later, x)), column)
                )
            )
        return np.array(x)

    def ones(self, size: int) -> Any:
        return np.multiply.outer(np.arange(self._count) == 0, np.ones((size, 1)))


def _columns(chain: JumpChain, s: Complexes) -> Any:
    return np.stack(np.broadcast_arrays(chain.defect, s[:, np.newaxis] / chain.rates), axis=2)


class DensePoints:
    """Complex numbers, at many points at once."""

    def __init__(self, s: Complexes, fastest: float) -> None:
        self._s = s
        self._least = min(_FLUSHED, _BELOW_STOPPING * float(np.abs(s).min()) / fastest)

    def level(self, chain: JumpChain) -> tuple[Any, Any, Any, Any]:
        shape = (len(self._s), chain.size, chain.size)
        down, local, up = (np.broadcast_to(dense(b).astype(complex), shape) for b in chain.blocks)
        return down, local, up, _columns(chain, self._s)

    def sum(self, a: Any, *products: tuple[Any, Any]) -> Any:
        return _flushed(sum((x @ y for x, y in products), 0 if a is None else a), self._least)

    def add(self, a: Any, b: Any) -> Any:
        return a + b

    def times(self, a: Any, columns: Any) -> Any:
        return a @ columns

    def factor(self, local: Any, exits: Any) -> Any:
        return _inverse(local, exits[:, :, np.newaxis], self._least)

    def divide(self, factors: Any, b: Any) -> Any:
        return _flushed(factors @ b, self._least)

    solve = times

    def ones(self, size: int) -> Any:
        return np.ones((len(self._s), size, 1), complex)


def _flushed(a: Any, least: float) -> Any:
    parts = a.view(float)
    parts[np.abs(parts) < least] = 0
    return a


def _inverse(rates: Any, exits: Any, least: float) -> Any:
    """With each pivot from its row sum, which keeps the digits of a small s."""
    if (size := rates.shape[1]) == 1:
        return 1 / exits
    k = size // 2
    across, back = rates[:, :k, k:], rates[:, k:, :k]
    first = _inverse(rates[:, :k, :k], exits[:, :k] + across.sum(axis=2, keepdims=True), least)
    onwards, entered = first @ across, back @ first
    inverse = np.empty(rates.shape, complex)
    inverse[:, k:, k:] = second = _inverse(
        rates[:, k:, k:] + entered @ across, exits[:, k:] + entered @ exits[:, :k], least
    )
    inverse[:, k:, :k] = second @ entered
    inverse[:, :k] = onwards @ inverse[:, k:]
    inverse[:, :k, :k] += first
    return _flushed(inverse, least)


class HierarchicalPoint:
    """Complex numbers at one point, in the real core."""

    def __init__(self, s: complex, ar: Arithmetic) -> None:
        self._s, self._ar = np.array([s]), ar

    def level(self, chain: JumpChain) -> tuple[Any, Any, Any, Any]:
        down, local, up = (doubled(self._ar.matrix(block), self._ar) for block in chain.blocks)
        return down, local, up, _columns(chain, self._s)

    def sum(self, a: Any, *products: tuple[Any, Any]) -> Any:
        return self._ar.sum(*[a] * (a is not None), *(x @ y for x, y in products))

    def add(self, a: Any, b: Any) -> Any:
        return self._ar.sum(a, b)

    def times(self, a: Tree | Factors, columns: Any) -> Any:
        return from_pairs(self._ar.times(a, to_pairs(columns[0])))[np.newaxis]

    def factor(self, local: Any, exits: Any) -> Any:
        excess = self.times(local, self.ones(exits.shape[1]))[0, :, 0] + exits[0]
        return self._ar.factor(self._ar.sum(scalars(excess, local.leaf_size, self._ar), -local))

    def divide(self, factors: Any, b: Any) -> Any:
        return self._ar.sum(factors @ b)

    solve = times

    def ones(self, size: int) -> Any:
        return np.ones((1, size, 1), complex)
