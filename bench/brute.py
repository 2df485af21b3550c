"""Any question about a finite chain of rules, by listing its states. It shares no code with qbdh2.

Elimination never subtracts, and is in extended precision, whose range ends only at 1e-4932.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.stats import poisson

State = tuple[int, Hashable]
Rule = Callable[[int, Any], Iterable[tuple[Any, ...]]]
Array = NDArray[Any]

# Up to this size a distribution comes from squaring, and so at any time.
LARGEST_SQUARED = 250


def _listed(
    rule: Rule, starts: Iterable[State], is_inside: Callable[[State], bool]
) -> tuple[list[State], csr_array, Array]:
    """The states, the rates between them, and those to any state outside."""
    numbers = {state: i for i, state in enumerate(starts)}
    states, entries, exits = list(numbers), [(0, 0, 0.0)], []
    for i, state in enumerate(states):
        exits.append(0.0)
        for level, phase, rate, *_ in rule(*state):
            if not rate or (target := (level, phase)) == state:
                continue
            if not is_inside(target):
                exits[i] += rate
                continue
            if numbers.setdefault(target, len(states)) == len(states):
                states.append(target)
            entries.append((i, numbers[target], float(rate)))
    rows, cols, rates = zip(*entries, strict=True)
    return states, csr_array((rates, (rows, cols)), (len(states),) * 2), np.array(exits)


class _Factors:
    """Of the M-matrix with these rates off its diagonal and these row sums, in a narrow band."""

    def __init__(self, rates: csr_array, exits: Array) -> None:
        self._order = order = reverse_cuthill_mckee(csr_array(rates + rates.T), True)
        moved, size = rates[order][:, order].tocoo(), len(order)
        self._width = width = int(np.abs(moved.row - moved.col).max(initial=0)) + 1
        band = np.zeros((size + width, 2 * width + 1), np.longdouble)
        band[moved.row, moved.col - moved.row + width] = moved.data
        # With rows one entry shorter, the band reads as a square matrix near its diagonal.
        strides = (2 * width * band.itemsize, band.itemsize)
        self._a = a = as_strided(band[0, width:], (size + width,) * 2, strides)
        slack = np.r_[exits[order], np.zeros(width)].astype(np.longdouble)
        for k in range(size):
            rest = slice(k + 1, k + width)
            a[k, k] = slack[k] + a[k, rest].sum()
            shares = a[rest, k] / a[k, k]
            a[rest, rest] += np.outer(shares, a[k, rest])
            slack[rest] += shares * slack[k]

    def solve(self, b: Array, *, from_left: bool = False) -> Array:
        a, width, size = self._a.T if from_left else self._a, self._width, len(b)
        x = np.r_[b[self._order], np.zeros(width)].astype(np.longdouble)
        for k in range(size):
            x[k + 1 : k + width] += a[k + 1 : k + width, k] * (x[k] / a[k, k])
        for k in reversed(range(size)):
            x[k] = (x[k] + a[k, k + 1 : k + width] @ x[k + 1 : k + width]) / a[k, k]
        return np.asarray(x[np.argsort(self._order)])


class Time:
    """Until the rule leaves the states inside, from starts whose chances may sum below 1."""

    def __init__(
        self,
        rule: Rule,
        starts: Mapping[State, float],
        is_inside: Callable[[State], bool],
        *,
        discrete: bool = False,
    ) -> None:
        self.states, self._rates, self._exits = _listed(rule, starts, is_inside)
        self._weights = np.array([starts.get(state, 0) for state in self.states], np.longdouble)
        self._discrete, self._leaving = discrete, self._rates.sum(axis=1) + self._exits
        self.fastest = 1.0 if discrete else float(self._leaving.max())

    @cached_property
    def _factors(self) -> _Factors:
        return _Factors(self._rates, self._exits)

    def moment(self, k: int) -> float:
        """In discrete time, up to the second."""
        x = [np.ones(len(self.states))]
        for j in range(1, k + 1):
            x.append(j * self._factors.solve(x[-1]))
        return float(self._weights @ (x[k] - x[1] * (self._discrete and k == 2)))

    def sf(self, t: float) -> float:
        fastest, size = self.fastest, len(self.states)
        step = csr_array(self._rates + diags_array(fastest - self._leaving)) / fastest
        if size > LARGEST_SQUARED:
            count = int(t if self._discrete else fastest * t + 12 * math.sqrt(fastest * t) + 40)
            x, left = np.ones(size), [float(self._weights.sum())]
            for _ in range(count):
                x = np.asarray(step @ x)
                left.append(float(self._weights.astype(float) @ x))
            chances = poisson.pmf(np.arange(count + 1), fastest * t)
            return left[-1] if self._discrete else float(chances @ left / chances.sum())
        whole = np.zeros((size + 1,) * 2)
        whole[:-1, :-1], whole[:-1, -1], whole[-1, -1] = step.toarray(), self._exits / fastest, 1
        power = int(t) if self._discrete else 1 << max(math.frexp(fastest * t)[1], 0)
        if not self._discrete:
            term = total = np.eye(size + 1)
            for j in range(1, size + 30):
                total = total + (term := term @ whole * (fastest * t / power / j))
            whole = total
        x = np.r_[self._weights.astype(float), 0]
        for bit in range(power.bit_length()):
            # A row sum that is off by rounding would act as a leak, which doubles with each step.
            whole /= whole.sum(axis=1, keepdims=True)
            x, whole = x @ whole if power >> bit & 1 else x, whole @ whole
        return float(x[:-1].sum())


class Brute:
    """The chain in which no move passes `top`. Every state must lead back to `start`."""

    def __init__(self, rule: Rule, start: State, top: float = math.inf) -> None:
        self.rule: Rule = lambda n, phase: (m for m in rule(n, phase) if m[0] <= top)
        self._start = start

    @cached_property
    def probabilities(self) -> dict[State, Any]:
        states, rates, _ = _listed(self.rule, [self._start], lambda _: True)
        drain = (np.arange(len(states)) == 0).astype(float)
        times = _Factors(rates, drain).solve(drain, from_left=True)
        return dict(zip(states, times / times.sum(), strict=True))

    def average(self, f: Callable[[int, Any], float]) -> float:
        return float(sum(p * f(*state) for state, p in self.probabilities.items()))

    def flows(self) -> Iterable[tuple[State, tuple[Any, ...], Any]]:
        for state, p in self.probabilities.items():
            yield from ((state, move, p * move[2]) for move in self.rule(*state) if move[2])

    def throughput(self) -> float:
        return float(sum(flow * max(move[0] - n, 0) for (n, _), move, flow in self.flows()))

    def passage(self, start: State, target: int, *, discrete: bool = False) -> Time:
        side = 1 if start[0] > target else -1
        return Time(self.rule, {start: 1}, lambda s: side * (s[0] - target) > 0, discrete=discrete)

    def _arrivals(self, customers: Callable[[int, int], Iterable[int]]) -> dict[State, Any]:
        """Shares of the flow, by the level that each customer of a rise counts at."""
        found: dict[State, Any] = {}
        for (n, _), (level, phase, *_), flow in self.flows():
            for place in customers(n, level):
                found[place, phase] = found.get((place, phase), 0) + flow
        total = sum(found.values())
        return {state: flow / total for state, flow in found.items()}

    def busy_period(self, *, discrete: bool = False) -> Time:
        starts = self._arrivals(lambda n, level: [level] * (n == 0 < level))
        return Time(self.rule, starts, lambda state: state[0] > 0, discrete=discrete)

    def stay(self, servers: int, typical: int) -> Time:
        """The wait, or for 0 servers the sojourn, where the phases move as at level `typical`."""

        def tagged(position: int, phase: Hashable) -> Iterable[tuple[Any, ...]]:
            return ((position - (m[0] < typical), *m[1:]) for m in self.rule(typical, phase))

        places = self._arrivals(lambda n, level: range(n + 1, level + 1))
        starts = {state: share for state, share in places.items() if state[0] > servers}
        return Time(tagged, starts, lambda state: state[0] > servers)
