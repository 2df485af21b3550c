"""A dense reference in NumPy that never subtracts, in any floating-point type.

It shares no code with qbdh2. Cyclic reduction gives the chain watched on every 2^h-th level, and
from each of those comes R^(2^h) directly. Squaring R would double its rounding error each time.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Products of larger entries stay clear of the subnormal numbers, which are slow.
TINY = 1e-150


def dense(block: Any, dtype: Any = np.float64) -> Array:
    return np.array(block.toarray() if hasattr(block, "toarray") else block, dtype=dtype, ndmin=2)


def _flushed(a: Array) -> Array:
    a[a < TINY] = 0
    return a


def solve(rates: Array, slack: Array, right: Array) -> Array:
    """Solve with the M-matrix that has these rates off its diagonal, and these row sums."""
    if len(slack) == 1:
        return np.asarray(right / slack[0])
    k = len(slack) // 2
    given = np.hstack([rates[:k, k:], slack[:k, None], right[:k]])
    top = _flushed(solve(rates[:k, :k], slack[:k] + rates[:k, k:].sum(axis=1), given))
    rest = len(slack) - k
    carried = _flushed(rates[k:, :k] @ top)
    bottom = solve(
        rates[k:, k:] + carried[:, :rest],
        slack[k:] + carried[:, rest],
        right[k:] + carried[:, rest + 1 :],
    )
    return np.vstack([top[:, rest + 1 :] + top[:, :rest] @ _flushed(bottom), bottom])


def balance(rates: Array) -> Array:
    """The stationary vector of a generator that can reach its state 0 from every other."""
    rates, size = rates.copy(), len(rates)
    for k in range(size - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        (sources,) = rates[:k, k].nonzero()
        rates[sources, :k] += _flushed(np.outer(rates[sources, k], rates[k, :k]))
    vector = np.ones(size, rates.dtype)
    for k in range(1, size):
        vector[k] = vector[:k] @ rates[:k, k]
        if vector[k] > 1 / TINY:
            vector[: k + 1] /= vector[k]
    return np.asarray(vector / vector.sum())


def first_passage(model: Any, dtype: Any = np.float64) -> Array:
    """G of a chain that does not leak, recurrent or transient, by logarithmic reduction."""
    down, local, up = (dense(b, dtype) for b in (model.down, model.local, model.up))
    size = len(down)
    g, reach = np.zeros_like(down), np.eye(size, dtype=dtype)
    for _ in range(200):
        both = _flushed(solve(local, (down + up).sum(axis=1), np.hstack([down, up])))
        below, above = both[:, :size], both[:, size:]
        g, reach = g + reach @ below, _flushed(reach @ above)
        if reach.sum(axis=1).max() < 1e-19 or below.sum(axis=1).max() < 1e-19:
            return np.asarray(g, float)
        products = below @ below, below @ above + above @ below, above @ above
        down, local, up = map(_flushed, products)
    raise ArithmeticError("the reference does not converge")


class Reference:
    """G, R and the stationary distribution of a positive recurrent QBD."""

    def __init__(self, model: Any, dtype: Any = np.float64) -> None:
        down, local, up = (dense(b, dtype) for b in (model.down, model.local, model.up))
        np.fill_diagonal(local, 0)
        self.G, self._powers, stay = _reduce(down, local, up)
        self.R = self._powers[0]
        zero, rise, fall = local + down, up, down
        if (boundary := model.boundary) is not None:
            zero = dense(boundary.local, dtype)
            rise = up if boundary.up is None else dense(boundary.up, dtype)
            fall = down if boundary.down is None else dense(boundary.down, dtype)
        self.zero = balance(zero + rise @ stay @ fall)
        self.first = self.zero @ rise @ stay
        # Row j: the sum of (level - 1)^j times the level's vector, over levels 1 to 2^h.
        sums = np.stack([self.first, 0 * self.first, 0 * self.first])
        self._weights = np.ones(len(down), dtype)
        for h, power in enumerate(self._powers):
            s = dtype(2) ** h
            sums = sums + np.array([[1, 0, 0], [s, 1, 0], [s * s, 2 * s, 1]]) @ sums @ power
            self._weights = self._weights + power @ self._weights
        total = self.zero.sum() + sums[0].sum()
        self.zero, self.first, sums = self.zero / total, self.first / total, sums / total
        plain, linear, square = sums.sum(axis=1)
        self.moments = (float(plain + linear), float(plain + 2 * linear + square))
        self.marginal = sums[0] + (self.zero if len(zero) == len(down) else 0)

    def level(self, n: int) -> Array:
        if not n:
            return np.asarray(self.zero)
        row = self.first * (n - 1 < 2 ** len(self._powers))
        for h, power in enumerate(self._powers):
            row = row @ power if (n - 1) >> h & 1 else row
        return np.asarray(row)

    def tail(self, n: int) -> float:
        return float(self.level(n) @ self._weights) if n else 1.0

    def last_level_above(self, probability: float) -> int:
        """The last level whose tail exceeds this, or 1."""
        n, row = 1, self.first
        for h, power in reversed(list(enumerate(self._powers))):
            if (further := row @ power) @ self._weights > probability:
                n, row = n + 2**h, further
        return n


def _reduce(down: Array, local: Array, up: Array) -> tuple[Array, list[Array], Array]:
    """G, the powers R^(2^h) until they are negligible, and inverse(-U)."""
    size, steps = len(down), []
    while True:
        both = _flushed(solve(local, (down + up).sum(axis=1), np.hstack([down, up])))
        below, above = both[:, :size], both[:, size:]
        steps.append((down.sum(axis=1), local, up, below, above))
        if above.sum(axis=1).max() < 1e-70:
            break
        if len(steps) > 100:
            raise ArithmeticError("the reference does not converge")
        local = _flushed(local + up @ below + down @ above)
        down, up = _flushed(down @ below), _flushed(up @ above)
    g, powers = np.zeros_like(down), []
    while steps:
        falls, local, up, below, above = steps.pop()
        g = _flushed(below + above @ g)
        stay = _flushed(solve(_flushed(local + up @ g), falls, np.eye(size, dtype=g.dtype)))
        powers.append(_flushed(up @ stay))
    return g, powers[::-1], stay
