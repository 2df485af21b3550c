"""Questions about time, beside uniformization and expm_multiply in SciPy.

Each side includes its listing of the states, which for qbdh2 begins with `Chain.from_rules`. The
peers are given a cap on the total count that loses about 1e-8, which qbdh2 has to find. They list a
plain rule's states in a dict, and a vectorized rule's with NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import grids
import numpy as np
from common import Floats, markdown, race, require, run_parts, timed
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import expm_multiply
from scipy.stats import poisson

from qbdh2 import Chain

Moves = Iterator[tuple[Any, ...]]
Listed = tuple[csr_array, Floats]


class Case(NamedTuple):
    """The mean level at time t, or with a `target` the chance of having reached it.

    The peers keep the states whose level and counters add up to `cap` at most.
    """

    rule: Callable[[Any, Any], Moves]
    start: tuple[int, Any]
    t: float
    cap: int
    repeats_from: int | None = None
    vectorized: bool = False
    target: Callable[[Any, Any], Any] | None = None
    right: float | None = None

    def chain(self) -> Chain:
        options: Any = {"repeats_from": self.repeats_from, "vectorized": self.vectorized}
        return Chain.from_rules(self.rule, self.start, **options)

    def ours(self, times: Any = None) -> Any:
        chain, t = self.chain(), self.t
        if self.target:
            time = chain.passage_time(self.start, self.target, workers=1)
            return time.cdf(t if times is None else times)
        found = chain.transient(self.start, workers=1).at([t] if times is None else times)
        return [snapshot.moment(1) for snapshot in found][-1]

    def listed(self) -> Listed:
        """The transposed generator, with the start first, and the reward of each state."""
        rows, cols, rates, rewards = self._by_arrays() if self.vectorized else self._one_by_one()
        moves = csr_array((rates, (cols, rows)), (len(rewards),) * 2, float)
        return csr_array(moves - diags_array(moves.sum(axis=0))), np.array(rewards, float)

    def _one_by_one(self) -> tuple[Any, ...]:
        states, numbers, target, cap = [self.start], {self.start: 0}, self.target, self.cap
        rows, cols, rates, rewards = [], [], [], []
        for i, state in enumerate(states):
            rewards.append(target(*state) if target else state[0])
            for n, phase, rate in () if target and rewards[-1] else self.rule(*state):
                if rate and n + (sum(phase) if type(phase) is tuple else phase) <= cap:
                    if (j := numbers.setdefault((n, phase), len(states))) == len(states):
                        states.append((n, phase))
                    rows.append(i)
                    cols.append(j)
                    rates.append(rate)
        return rows, cols, rates, rewards

    def _by_arrays(self) -> tuple[Any, ...]:
        shape = (self.cap + 1,) * (1 + len(self.start[1]))
        counts = np.indices(shape, np.int32).reshape(len(shape), -1)
        counts = counts[:, counts.sum(axis=0) <= self.cap]
        numbers, parts = np.zeros(shape, np.int32), []
        numbers[tuple(counts)] = rows = np.arange(counts.shape[1], dtype=np.int32)
        for n, phase, rate in self.rule(counts[0], tuple(counts[1:])):
            after, rates = np.array([n, *phase]), np.broadcast_to(rate, rows.shape)
            kept = (rates > 0) & (after.sum(axis=0) <= self.cap)
            parts.append((rows[kept], numbers[tuple(after[:, kept])], rates[kept]))
        return *map(np.concatenate, zip(*parts, strict=True)), counts[0]


def uniformization(listed: Listed, t: float) -> float:
    generator, rewards = listed
    rate = -generator.diagonal().min()
    step = csr_array(generator / rate + diags_array(np.ones(len(rewards))))
    weights = poisson.pmf(np.arange(poisson.isf(1e-10, rate * t) + 1), rate * t)
    vector, total = np.eye(1, len(rewards))[0], 0.0
    for weight in weights.tolist():
        if weight > 1e-16:
            total += weight * float(vector @ rewards)
        vector = step @ vector
    return total


def by_expm_multiply(listed: Listed, t: float) -> float:
    generator, rewards = listed
    return float(expm_multiply(generator * t, np.eye(1, len(rewards))[0]) @ rewards)


def blocking(n: int, others: tuple[int, int]) -> Moves:
    """Three queues in line, of which the last two hold 19."""
    second, third = others
    yield n + 1, others, 1
    yield n - 1, (second + 1, third), n > 0 and second < 19
    yield n, (second - 1, third + 1), second > 0 and third < 19
    yield n, (second, third - 1), third > 0


def toggle(x: int, y: int) -> Moves:
    yield x + 10, y, 0.099 / (0.25 * y**2 + 1.99)
    yield x - 1, y, 0.0075 * x
    yield x, y + 10, 0.099 / (0.25 * x**2 + 1.99)
    yield x, y - 1, 0.0075 * y


def call_centre(n: int, phase: int) -> Moves:
    yield n + 1, phase, 480
    yield n - 1, phase, min(n, 500) + 0.5 * max(n - 500, 0)


def failing(n: int, broken: int) -> Moves:
    """Twenty servers that work a million times as fast as they fail."""
    yield n + 1, broken, 160 * (n < 200)
    yield n - 1, broken, 10 * min(n, 20 - broken)
    yield n, broken + 1, 1e-5 * (20 - broken)
    yield n, broken - 1, 1e-4 * broken


def _in_line(queues: int, load: float, t: float, cap: int, right: float | None = None) -> Case:
    grid = grids.line(queues, load)
    return Case(grid.rule, grid.start, t, cap, 1, True, right=right)


SHORT = {
    "Three queues with blocking: the first reaches 6 by t = 10": Case(
        blocking, (0, (0, 0)), 10, 32, 1, target=lambda n, _: n >= 6, right=0.29905967366
    ),
    "Erlang A with 500 agents, at t = 10": Case(call_centre, (0, 0), 10, 700),
    "A toggle switch flips by t = 2,100": Case(
        toggle, (0, 60), 2100, 340, target=lambda x, y: x > 40 and y < 20, right=0.01309859
    ),
    "Two queues at load 0.99, at t = 200": _in_line(2, 0.99, 200, 135),
    "Three queues at load 0.9, at t = 100": _in_line(3, 0.9, 100, 95),
    "Four queues at load 0.8, at t = 20": _in_line(4, 0.8, 20, 42),
}
STIFF = Case(failing, (0, 0), 1e5, 220)


def _agree(ours: float, other: float | None, name: str) -> None:
    require(other is None or math.isclose(ours, other, rel_tol=1e-6), f"{name}: {ours}, {other}")


def _whole(peer: Callable[[Listed, float], float], case: Case) -> float:
    return peer(case.listed(), case.t)


def short(quick: bool) -> str:
    rows = []
    for name, case in list(SHORT.items())[: 1 if quick else None]:
        tasks: dict[str, Callable[[], Any]]
        tasks = {"qbdh2": case.ours, "steps": partial(_whole, uniformization, case)}
        found = {key: timed(task) for key, task in tasks.items()}
        (taylor, other), ours = timed(partial(_whole, by_expm_multiply, case)), found["qbdh2"][1]
        for own in (case.right, found["steps"][1], other):
            _agree(ours, own, name)
        again = race(tasks | {"rules": case.chain}, 1 if quick or found["steps"][0] > 0.5 else 15)
        whole, steps = (min(found[key][0], again[key]) for key in tasks)
        seconds = (f"{own:.3g}" for own in (whole, again["rules"], steps, taylor))
        rows.append([name, f"{ours:.8g}", *seconds, f"{whole / steps:.2g}"])
    header = "Short horizon", "Value", "qbdh2, s", "Of which `from_rules`", "Uniformization, s"
    return markdown([*header, "`expm_multiply`, s", "qbdh2 / uniformization"], rows)


def _extrapolated(
    peer: Callable[[Listed, float], float], listed: Listed, t: float, share: float
) -> float:
    """From two short times, whose difference has no fixed costs and few steps of a Poisson tail."""
    first, second = (timed(partial(peer, listed, own * share * t))[0] for own in (1, 3))
    return first + (second - first) * (1 - share) / (2 * share)


def long(quick: bool) -> str:
    heavy = _in_line(2, 0.99, 100, 100) if quick else _in_line(2, 0.99, 4e4, 1520, 93.39950697)
    stiff_share = 1e-5 if quick else 1e-4
    cases = {
        "Servers that fail, with rates from 1e-5 to 200, at t = 100,000": (STIFF, stiff_share),
        f"Two queues at load 0.99, at t = {heavy.t:,g}": (heavy, 0.1 if quick else 1e-3),
    }
    rows = []
    for name, (case, share) in cases.items():
        (seconds, ours), (listing, listed) = timed(case.ours), timed(case.listed)
        _agree(ours, case.right, name)
        if case is STIFF:
            early = case._replace(t=share * case.t)
            _agree(early.ours(), uniformization(listed, early.t), name)
        steps = listing + _extrapolated(uniformization, listed, case.t, share)
        taylor = listing + _extrapolated(by_expm_multiply, listed, case.t, share / 3)
        figures = (f"{own:,.0f}" for own in (steps, taylor, steps / seconds, taylor / seconds))
        rows.append([name, f"{ours:.8g}", f"{seconds:.3g}", *figures])
    header = "Long horizon", "Value", "qbdh2, s", "Uniformization, s", "`expm_multiply`, s"
    table = markdown([*header, "Uniformization / qbdh2", "`expm_multiply` / qbdh2"], rows)
    return f"{table}\nThe peers' times are extrapolated from a few thousandths of t, or less.\n"


def curves(quick: bool) -> str:
    cases = {**SHORT, "Servers that fail, at t = 100,000": STIFF}
    cases["Two queues at load 0.99, at t = 2,000"] = _in_line(2, 0.99, 2000, 0)
    rows = []
    for name, case in list(cases.items())[: 2 if quick else None]:
        curve = partial(case.ours, np.linspace(0, case.t, 101)[1:])
        (one, value), (many, values) = timed(case.ours), timed(curve)
        _agree(np.ravel(values)[-1], value, name)
        if one < 0.5 and not quick:
            one, many = race({"one": case.ours, "curve": curve}, 3).values()
        rows.append([name, f"{one:.3g}", f"{many:.3g}", f"{many / one:.2g}"])
    return markdown(["Curve", "The last time alone, s", "100 times up to it, s", "Ratio"], rows)


if __name__ == "__main__":
    run_parts({"short": short, "long": long, "curves": curves}, __doc__)
