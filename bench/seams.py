"""Families of chains that are aimed at what a solve may leave out, with their right answers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from brute import LARGEST_SQUARED, Brute, Rule, State, Time
from numpy.random import Generator

from qbdh2 import Chain, Duration, Stationary

# Each is on one side of a size at which the arithmetic changes.
SIZES = (2, 16, 17, 64, 65, 128, 131, 256, 257, 500, 501, 600, 601, 1200, 2000)
_MOST_STEPS = 20_000

Moves = Iterator[tuple[int, Any, float]]


class Question(NamedTuple):
    """`floor` is the absolute error that is allowed."""

    name: str
    call: Callable[[], float]
    right: float
    floor: float = 0.0


def _of_levels(pi: Callable[[], Stationary], brute: Brute, levels: list[int]) -> Iterator[Question]:
    for k in (1, 2):
        right = brute.average(lambda n, _, k=k: n**k)  # type: ignore[misc]
        yield Question(f"moment({k})", partial(lambda k: pi().moment(k), k), right)
    for level in levels:
        right = brute.average(lambda n, _, level=level: n >= level)  # type: ignore[misc]
        yield Question(f"tail({level})", partial(lambda n: pi().tail(n), level), right)
    yield Question("throughput", lambda: pi().throughput, brute.throughput())


def _of_time(
    name: str, ours: Callable[[], Duration], right: Time, times: Sequence[float] | None = None
) -> Iterator[Question]:
    """The distribution is asked for near the mean, where the reference can reach that."""
    time, mean = cache(ours), right.moment(1)
    for k in (1, 2):
        if 1e-280 < (moment := right.moment(k)) < 1e280:
            yield Question(f"{name}.moment({k})", partial(lambda k: time().moment(k), k), moment)
    if times is None:
        is_near = len(right.states) <= LARGEST_SQUARED or mean * right.fastest < _MOST_STEPS
        times = [0.9 * mean if is_near else 3.0]
    for t in times:
        yield Question(f"{name}.sf({t:g})", partial(lambda t: time().sf(t), t), right.sf(t), 1e-10)


class Way(NamedTuple):
    """How stationary numbers are asked for. With a `side`, the phase gains two further queues that
    have so many places and disturb nothing."""

    method: str = "auto"
    side: float = 0


_USUAL = Way()
WAY = ContextVar("WAY", default=_USUAL)


def _stationary(
    moves: Rule, start: State, repeats_from: int | None = None
) -> Callable[[], Stationary]:
    method, side = WAY.get()

    def on_grid(n: int, phase: tuple[Any, int, int]) -> Moves:
        own, a, b = phase
        yield from ((level, (other, a, b), rate) for level, other, rate in moves(n, own))
        yield n, (own, a + 1, b), 0.01 * (a < side)
        yield n, (own, a - 1, b + (b < side)), 1.0 * (a > 0)
        yield n, (own, a, b - 1), 2.0 * (b > 0)

    rule, first = (on_grid, (start[0], (start[1], 0, 0))) if side else (moves, start)
    return cache(
        lambda: Chain.from_rules(rule, first, repeats_from=repeats_from).stationary(
            workers=1, method=method
        )
    )


def _of_phase(pi: Callable[[], Stationary], f: Callable[[Any], bool]) -> Callable[[], float]:
    side = WAY.get().side
    return lambda: pi().expect(lambda phase: f(phase[0] if side else phase))


def _walk(n: int, j: int, size: int, rise: float, fall: float) -> Moves:
    yield n, j + 1, rise * (j < size - 1)
    yield n, j - 1, fall * (j > 0)


def wells(size: int, rng: Generator) -> Iterator[Question]:
    """Two likely ranges of phases with loads of their own, and the second perhaps far rarer."""
    barrier, half = rng.uniform(10, 100), size // 2
    slopes = 10 ** -(np.array([barrier, barrier - rng.uniform(-5, 9)]) / half)
    loads, is_endless = rng.uniform(0.05, 0.4, 2), size <= 131 and rng.random() < 0.5
    top = 70 if is_endless else int(rng.integers(3, 9))

    def moves(n: int, j: int) -> Moves:
        yield n + 1, j, loads[int(j >= half)] * (is_endless or n < top)
        yield n - 1, j, n > 0
        yield from _walk(n, j, size, slopes[0] if j < half else 1, slopes[1] if j >= half else 1)

    pi = _stationary(moves, (0, 0), 1 if is_endless else None)
    brute = Brute(moves, (0, 0), top)
    yield from _of_levels(pi, brute, [3])
    second = brute.average(lambda _, j: j >= half)
    yield Question("second well", _of_phase(pi, lambda j: j >= half), second)
    yield from _of_time("sojourn", lambda: pi().sojourn_time(), brute.stay(0, 1))
    if size <= 131:
        yield from _of_time("busy period", lambda: pi().busy_period(), brute.busy_period())


def traps(size: int, rng: Generator) -> Iterator[Question]:
    """Phases without service, which are rarely entered and take ages to leave."""
    edge, barrier = max(size // int(rng.integers(2, 8)), 1), rng.uniform(10, 60)
    inwards = 10 ** (-barrier / edge)
    outwards = 10 ** -((barrier + rng.uniform(-20, 9)) / (size - edge))

    def moves(n: int, j: int) -> Moves:
        yield n + 1, j, 0.5 * (n < 5)
        yield n - 1, j, 2 * (n > 0 and j < edge)
        yield from _walk(
            n, j, size, inwards if j < edge else 1, 1 if j < edge else min(outwards, 1)
        )

    chain, brute = cache(lambda: Chain.from_rules(moves, (0, 0))), Brute(moves, (0, 0))
    pi = _stationary(moves, (0, 0))
    yield from _of_levels(pi, brute, [5])
    passage = brute.passage((3, 0), 0)
    yield from _of_time(
        "passage", lambda: chain().passage_time((3, 0), 0, workers=1), passage, [2.0]
    )
    yield from _of_time("wait", lambda: pi().waiting_time(), brute.stay(1, 2), [2.0])
    yield from _of_time("busy period", lambda: pi().busy_period(), brute.busy_period(), [])


def late_phases(size: int, rng: Generator) -> Iterator[Question]:
    """From some level on the service is slow, until a far higher one. There is no last level."""
    first, width, is_once = int(rng.integers(34, 70)), (size + 1) // 2, rng.random() < 0.5
    last = first + int(first * rng.uniform(0.5, 1.5))

    def moves(n: int, phase: tuple[bool, int]) -> Moves:
        slow, j = phase
        yield n + 1, (slow or n == first or (n > first and not is_once), j), 1
        yield n - 1, (slow and n > 20, j), (n > 0) * (0.25 if slow and n < last else 4)
        yield from ((n, (slow, k), rate) for _, k, rate in _walk(n, j, width, 1, 2))

    def without_walk(n: int, phase: tuple[bool, int]) -> Moves:
        return (move for move in moves(n, phase) if move[1][1] == 0)

    pi = _stationary(moves, (0, (False, 0)))
    brute = Brute(without_walk, (0, (False, 0)), last + 60)
    yield from _of_levels(pi, brute, [first, last + 5])
    slow = brute.average(lambda _, phase: phase[0])
    yield Question("slow", _of_phase(pi, lambda phase: phase[0]), slow)


def level_cycles(size: int, rng: Generator) -> Iterator[Question]:
    """The server waits for a threshold, and then empties the queue. Arrivals have Erlang stages."""
    stages, is_discrete = min(size // 2, 1 + size % 7), rng.random() < 0.3
    threshold, unit = int(rng.integers(30, 300) / stages) + 5, 0.3 / stages if is_discrete else 1

    def moves(n: int, phase: tuple[bool, int]) -> Moves:
        on, stage = phase
        level = n + (stage == stages - 1)
        yield level, (on or level >= threshold, (stage + 1) % stages), unit * stages
        yield n - 1, (n > 1, stage), unit * 2 * on

    start, target = (0, (False, 0)), threshold + int(rng.integers(3, 6))
    time = "discrete" if is_discrete else "continuous"
    chain = cache(lambda: Chain.from_rules(moves, start, time, threshold))
    right = Brute(moves, start, target).passage(start, target, discrete=is_discrete)
    times = [round(2 * threshold / unit * cycles) for cycles in (1.3, *rng.uniform(8, 30, 2))]
    yield from _of_time("passage", lambda: chain().passage_time(start, target), right, times)


def unreachable(size: int, rng: Generator) -> Iterator[Question]:
    """An idle server may wear out, and is then overloaded or stops. A busy one does not."""
    width, worn = (size + 1) // 2, rng.choice([0, 0.5, 1])
    top, start = rng.choice([math.inf, 40]), (int(rng.integers(1, 9)), (False, 0))

    def moves(n: int, phase: tuple[bool, int]) -> Moves:
        is_worn, j = phase
        yield n + 1, phase, (n < top) * (0.3 if j % 2 else 0.5)
        yield (n - 1, phase, worn if is_worn else 2) if n else (0, (True, j), 0.01)
        yield from ((n, (is_worn, k), rate) for _, k, rate in _walk(n, j, width, 1, 2))

    def passage() -> Duration:
        chain = Chain.from_rules(moves, start, repeats_from=1 if top == math.inf else None)
        return chain.passage_time(start, 0, workers=1)

    yield from _of_time("passage", passage, Brute(moves, start, 40).passage(start, 0))


def power_tails(size: int, rng: Generator) -> Iterator[Question]:
    """Customers balk less the longer the queue, whose probabilities fall like a power of it."""
    power, width = rng.uniform(12, 30), min(size, 1 + size % 5)

    def moves(n: int, j: int, width: int = width) -> Moves:
        yield n + 1, j, (n + 1) / (n + 1 + power)
        yield n - 1, j, n > 0
        yield from _walk(n, j, width, 1, 2)

    pi = _stationary(moves, (0, 0))
    brute = Brute(partial(moves, width=1), (0, 0), 8000)
    yield from _of_levels(pi, brute, [10, 200])
    yield from _of_time("sojourn", lambda: pi().sojourn_time(), brute.stay(0, 1))
    yield from _of_time("busy period", lambda: pi().busy_period(), brute.busy_period())


def extremes(size: int, rng: Generator) -> Iterator[Question]:
    """Customers come only from the rarest phase, so that answers lie from 1e-200 to 1e200."""
    decades, top = rng.uniform(20, 200), 2
    rise = 10 ** (-decades / (size - 1))

    def moves(n: int, j: int) -> Moves:
        yield n + 1, j, 0.5 * (j == size - 1 and n < top)
        yield n - 1, j, n > 0
        yield from _walk(n, j, size, rise, 1)

    chain, brute = cache(lambda: Chain.from_rules(moves, (0, 0))), Brute(moves, (0, 0))
    pi = _stationary(moves, (0, 0))
    yield from _of_levels(pi, brute, [top])
    yield from _of_time("wait", lambda: pi().waiting_time(), brute.stay(1, 1), [1.0])
    right = brute.passage((0, 0), top)
    times: list[float] | None = None if len(right.states) <= LARGEST_SQUARED else []
    yield from _of_time(
        "passage", lambda: chain().passage_time((0, 0), top, workers=1), right, times
    )


FAMILIES: dict[str, Callable[[int, Generator], Iterator[Question]]] = {
    "two wells": wells,
    "traps": traps,
    "phases that appear high up": late_phases,
    "cycles through the levels": level_cycles,
    "unreachable classes": unreachable,
    "power-law tails": power_tails,
    "answers from 1e-200 to 1e200": extremes,
}


def seeded(seed: int) -> tuple[str, Iterator[Question]]:
    """The first 105 seeds have each family at each size. Later ones leave out the two largest."""
    turn, family = divmod(seed, len(FAMILIES))
    size = SIZES[turn if turn < len(SIZES) else (turn - len(SIZES)) % (len(SIZES) - 2)]
    name = list(FAMILIES)[family]
    return name, FAMILIES[name](size, np.random.default_rng(seed))
