"""Seeded models at a time, against a dense matrix exponential in extended precision.

The level and the phase move independently in most, so that a chain of thousands of states has the
product of two small exponentials as its answer. The others are coupled, and small.

A further kind has levels that repeat without end. It is made to take the transform whatever that
costs, and is compared with SciPy's uniformization on more levels than it can reach.
"""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import gth
import numpy as np
from common import Floats, markdown, parser, require, setting
from scipy.sparse import csr_array, diags_array, eye_array, kron
from scipy.stats import poisson
from threadpoolctl import threadpool_limits

from qbdh2 import QBD, AccuracyWarning, Chain, QbdError
from qbdh2.routes.time import snapshots, unlisted

RTOL = 1e-6
KINDS = "plain", "stiff", "rare", "nearly deterministic", "periodic", "coupled", "discrete"
BY_TRANSFORM = "by transform"
# Smaller numbers need only be right beside this.
SMALLEST = 1e-60


def exponential(rates: Floats, t: float, is_discrete: bool) -> Any:
    """The transition matrix of these rates between different states."""
    q = rates.astype(np.longdouble)
    q -= np.diag(q.sum(axis=1))
    one = np.eye(len(q), dtype=np.longdouble)
    if is_discrete:
        return np.linalg.matrix_power(one + q, int(t))
    fastest = -q.diagonal().min()
    halvings = max(math.frexp(fastest * t)[1], 0) + 6
    short, total = np.longdouble(t) / 2**halvings, one
    for k in range(24, 0, -1):
        total = one + total @ (q + fastest * one) * (short / k)
    total = total * np.exp(-fastest * short)
    for _ in range(halvings):
        total = total @ total
    return total


def _line(rises: Any, falls: Any, size: int) -> Floats:
    steps = np.ones(size - 1)
    return np.asarray(np.diag(rises * steps, 1) + np.diag(falls * steps, -1))


def _part(kind: str, size: int, rng: np.random.Generator) -> Floats:
    """The rates of one coordinate."""
    if kind == "stiff":
        rates = _line(1, 1, size) + (rng.random((size, size)) < 0.3 / size)
        rates *= 10 ** rng.uniform(-4, 3, (size, 1)) * rng.uniform(0.3, 1, (size, size))
    elif kind == "rare":
        rates = _line(10 ** rng.uniform(-3, -0.5), np.arange(1, size) ** rng.choice([0, 1]), size)
    elif kind == "nearly deterministic":
        rates = _line(1, rng.choice([0, 0.01]), size) * 10 ** rng.uniform(-3, 0)
    elif kind == "periodic":
        rates = np.roll(np.eye(size), 1, axis=1) * 10 ** rng.uniform(-1, 2)
    else:
        rates = _line(rng.uniform(0.3, 1.3), 1, size) * 10 ** rng.uniform(-3, 0)
    np.fill_diagonal(rates, 0)
    return rates


class Number(NamedTuple):
    name: str
    ours: Callable[[], float]
    right: float


def _ended(rates: Floats, is_target: Any, t: float, is_discrete: bool) -> tuple[float, float]:
    """The chances of having reached the target from state 0, and of not having."""
    row = exponential(rates * ~is_target[:, np.newaxis], t, is_discrete)[0]
    return float(row[is_target].sum()), float(row[~is_target].sum())


def _mean_time(rates: Floats, is_target: Any) -> float:
    inside, ones = rates[~is_target], np.ones((np.count_nonzero(~is_target), 1))
    return float(gth.solve(inside[:, ~is_target], inside[:, is_target].sum(axis=1), ones)[0, 0])


def _independent(kind: str, rng: np.random.Generator) -> Iterator[Number]:
    is_discrete, sizes = kind == "discrete", rng.integers(20, 56, 2)
    if is_discrete:
        parts = [_part("plain", sizes[0], rng), _part(rng.choice(KINDS[:5]), sizes[1], rng)]
        parts = [own / max(own.sum(axis=1).max(), 1) for own in parts]
        if rng.random() < 0.5:
            parts[1] = np.roll(np.eye(sizes[1]), 1, axis=1)
    else:
        kinds = rng.permutation([kind, rng.choice([kind, "plain", "stiff"])])
        parts = [_part(own, size, rng) for own, size in zip(kinds, sizes, strict=True)]
    names = rng.permutation(sizes[1]).tolist()
    places = {name: place for place, name in enumerate(names)}
    steps = [own + np.diag(np.maximum(1 - own.sum(axis=1), 0)) * is_discrete for own in parts]
    rows = [[[(j, r) for j, r in enumerate(row) if r] for row in own.tolist()] for own in steps]

    def moves(n: int, name: int) -> Iterator[tuple[int, int, float]]:
        first, second = rows[0][n], rows[1][places[name]]
        if is_discrete:
            yield from ((m, names[j], a * b) for m, a in first for j, b in second)
        else:
            yield from ((m, name, a) for m, a in first)
            yield from ((n, names[j], b) for j, b in second)

    chain = Chain.from_rules(moves, (0, names[0]), "discrete" if is_discrete else "continuous")
    fastest = max(float(own.sum(axis=1).max()) for own in parts)
    t = 10 ** rng.uniform(0.5, 5 if is_discrete else 7.5) / fastest
    t = math.ceil(t) if is_discrete else t
    levels, phases = (exponential(own, t, is_discrete)[0] for own in parts)
    n, j = (int(rng.integers(1, min(size, 16))) for size in sizes)
    at = chain.transient((0, names[0]), workers=1).at([t // 3, t])[1]
    yield Number("mean", lambda: at.moment(1), float(levels @ np.arange(sizes[0])))
    yield Number("tail", lambda: at.tail(n), float(levels[n:].sum()))
    yield Number("phase", lambda: at.expect(lambda name: name == names[j]), float(phases[j]))
    time = chain.passage_time((0, names[0]), lambda _, name: places[name] >= j, workers=1)
    is_target = np.arange(sizes[1]) >= j
    ended, not_ended = _ended(parts[1], is_target, t, is_discrete)
    yield Number("cdf", lambda: time.cdf(t), ended)
    yield Number("sf", lambda: time.sf(t), not_ended)
    yield Number("mean time", time.mean, _mean_time(parts[1], is_target))


def _coupled(rng: np.random.Generator) -> Iterator[Number]:
    count, size = rng.integers(3, 9, 2).tolist()
    levels = np.arange(count * size) // size
    is_near = np.abs(levels[:, np.newaxis] - levels) <= rng.choice([1, 2])
    rates = _line(1, 0.5, len(levels)) + is_near * (rng.random(is_near.shape) < 0.1)
    rates *= 10 ** rng.uniform(-rng.choice([1, 6, 9]), 0, rates.shape)
    np.fill_diagonal(rates, 0)

    def moves(n: int, k: int) -> Iterator[tuple[int, int, float]]:
        return ((*divmod(j, size), rate) for j, rate in enumerate(rates[n * size + k].tolist()))

    chain, t = Chain.from_rules(moves, (0, 0)), 10 ** rng.uniform(-1, 8)
    row, followed = exponential(rates, t, False)[0], chain.transient((0, 0), workers=1)
    yield Number("mean", lambda: followed.at(t).moment(1), float(row @ levels))
    yield Number("tail", lambda: followed.at(t).tail(count - 1), float(row[-size:].sum()))
    # A faint flow into a further state counts the time, to first order.
    faint, counted = 1e-13 / t, np.pad(rates, (0, 1))
    counted[:-1, -1] = faint * levels
    integral = float(exponential(counted, t, False)[0, -1] / faint)
    yield Number("accumulated", lambda: followed.accumulated(lambda n, _: n, t), integral)
    time, is_target = chain.passage_time((0, 0), count - 1, workers=1), levels == count - 1
    yield Number("cdf", lambda: time.cdf(t), _ended(rates, is_target, t, False)[0])
    yield Number("mean time", time.mean, _mean_time(rates, is_target))


def _uniformized(moves: Any, start: int, t: float, is_discrete: bool) -> Floats:
    rate = 1.0 if is_discrete else moves.sum(axis=1).max()
    step = csr_array((moves / rate + diags_array(1 - moves.sum(axis=1) / rate)).T)
    steps = np.arange(rate * t + 1 + (not is_discrete) * 10 * math.sqrt(rate * t + 20))
    vector, total = np.eye(1, moves.shape[0], start)[0], np.zeros(moves.shape[0])
    for weight in steps == t if is_discrete else poisson.pmf(steps, rate * t):
        total, vector = total + weight * vector if weight else total, step @ vector
    return total


def _repeating_blocks(rng: np.random.Generator) -> dict[int, Floats]:
    """By their steps. The phases change the rates, and may change with the level."""
    size, longest = int(rng.integers(1, 10)), int(rng.choice([1, 1, 1, 2, 3]))
    local = _part(rng.choice(KINDS[:5]), size, rng) if size > 1 else np.zeros((1, 1))
    local /= max(local.sum(axis=1).max(), 1)
    turn = np.roll(np.eye(size), rng.choice([0, 0, 1]), axis=1)
    unevenness = rng.choice([0, 0.03, 0.5])
    rises, falls = (1 + unevenness * rng.uniform(-1, 1, (size, 1)) for _ in range(2))
    load = 1 + rng.choice([-1, -1, -1, 0.3]) * 10 ** rng.uniform(-3, -1)
    blocks = {0: local, longest: load * rises * turn, -longest: falls * np.eye(size)}
    if longest > 1:
        # With few short jumps, the levels nearly recur.
        blocks[1] = blocks[-1] = rng.choice([1, 1, 0.2, 1e-2, 1e-5]) * np.eye(size)
    return blocks


def _unending(rng: np.random.Generator) -> Iterator[Number]:
    blocks, is_discrete = _repeating_blocks(rng), rng.random() < 0.25
    size, longest = len(blocks[0]), max(blocks)
    fastest = (totals := np.sum(list(blocks.values()), axis=(0, 2))).max()
    scale = rng.choice([1, 0.8]) / fastest if is_discrete else 1.0
    blocks = {step: scale * block for step, block in blocks.items()}
    is_by_blocks = longest == 1 and not is_discrete and rng.random() < 0.4
    servers = longest if is_by_blocks else longest * int(rng.choice([1, 1, 4, 30]))
    t, level = int(10 ** rng.uniform(3.2, 4) / scale / fastest), rng.choice([0, 0, 5, 40, 200])
    start = int(level), int(rng.integers(size))

    def share(n: Any, step: int) -> Any:
        return np.minimum(n / servers, 1) * (n + step >= 0) if step < 0 else 1.0

    def moves(n: int, k: int) -> Iterator[tuple[int, int, float]]:
        for step, block in blocks.items():
            yield from ((n + step, j, r) for j, r in enumerate(share(n, step) * block[k]) if r)

    time: Any = "discrete" if is_discrete else "continuous"
    chain: Any = Chain.from_rules(moves, (0, 0), time, repeats_from=servers)
    if is_by_blocks:
        local = blocks[0] - np.diag(totals)
        chain = QBD(down=blocks[-1], local=local, up=blocks[1])
    climb = t * np.sum([step * block for step, block in blocks.items()], axis=(0, 2)).max(initial=0)
    levels = np.arange(int(level + servers + climb + 10 * longest * math.sqrt(scale * fastest * t)))
    ones, whole = np.ones(len(levels)), []
    for step, block in blocks.items():
        shift = diags_array(ones * share(levels, step)) @ eye_array(len(levels), k=step)
        whole.append(kron(shift, csr_array(block), "csr"))
    right = _uniformized(sum(whole), level * size + start[1], t, is_discrete).reshape(-1, size)
    with patch.object(snapshots, "MANY_STATES", 0), patch.object(unlisted, "HANDICAP", 0):
        at = chain.transient(start, workers=1).at([t // 3, t, 2 * t][: rng.integers(2, 4)])[1]
        masses, k = right.sum(axis=1), int(rng.integers(size))
        yield Number("mean", lambda: at.moment(1), masses @ levels)
        yield Number("second moment", lambda: at.moment(2), masses @ levels**2)
        yield Number("phase", lambda: at.expect(lambda own: own == k), right[:, k].sum())
        for chance in (0.9, 0.3, 0.01):
            n = int(masses.cumsum().searchsorted(1 - chance)) + 1
            yield Number(f"tail of {chance}", partial(at.tail, n), masses[n:].sum())
        odd = partial(at.average, lambda n, _: n % 3 == 1, vectorized=True)
        yield Number("every third level", odd, masses[1::3].sum())


def verdicts(seed: int, kind: str) -> dict[str, str]:
    """For each number of a model: right, warned, refused, or wrong in silence."""
    rng, found, families = (
        np.random.default_rng(seed),
        {},
        {"coupled": _coupled, BY_TRANSFORM: _unending},
    )
    for name, ours, right in families.get(kind, partial(_independent, kind))(rng):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            try:
                is_right = abs(ours() - right) <= RTOL * max(right, SMALLEST)
            except QbdError:
                found[name] = "refused"
            else:
                found[name] = "warned" if caught else "right" if is_right else "wrong"
    return found


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, nargs=2, default=(0, 200), metavar="N")
    options = arguments.parse_args()
    order = "right", "warned", "refused", "wrong"
    tallies = {own: Counter[str]() for own in (*KINDS, BY_TRANSFORM)}
    seeds = (0, 1, 5) if options.quick else range(*options.seeds)
    models = [(seed, KINDS[seed % len(KINDS)]) for seed in seeds]
    with threadpool_limits(1):
        for seed, kind in models + [(seed, BY_TRANSFORM) for seed in seeds[6::10]]:
            found = verdicts(seed, kind)
            tallies[kind][worst := max(found.values(), key=order.index)] += 1
            if worst != "right":
                print(
                    f"Seed {seed}, {kind}:",
                    {name: own for name, own in found.items() if own != "right"},
                )
    tallies["all"] = sum(tallies.values(), Counter())
    header = "Models", "Count", "Right, no warning", "Warned", "Refused", "Wrong in silence"
    rows = [[kind, own.total(), *(own[k] for k in order)] for kind, own in tallies.items()]
    print(f"\n{markdown(header, rows)}\n{setting()}")
    require(not tallies["all"]["wrong"], "a number at a time is wrong, with no warning")


if __name__ == "__main__":
    main()
