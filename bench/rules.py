"""Rules beside blocks, beside their own calls, and beside line-solver if that is installed.

QBDH2_AGAINST may name a folder that holds another release, which is then timed on small models.
"""

from __future__ import annotations

import itertools
import math
import os
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import in_new_process, markdown, memory_bytes, race, require, run_parts, started, timed
from scipy.stats import beta

from qbdh2 import QBD, AccuracyWarning, Boundary, Chain, Level, TooLargeError, gallery

Moves = Iterator[tuple[Any, ...]]
Rule = Callable[[Any, Any], Moves]

# The customers in the tandem network of PRISM's benchmarks, by its capacity.
CUSTOMERS = {31: 31.815003885, 255: 255.828096980, 1023: 1023.829438141}


def tandem_rule(c: int) -> Rule:
    """The first server is Coxian, and is blocked while the second queue is full."""

    def moves(n: Any, phase: Any) -> Moves:
        second, stage = phase
        yield n + 1, phase, 4.0 * c * (n < c)
        yield n, (second, 1), 0.2 * (n > 0) * (stage == 0)
        yield n - 1, (second + 1, 0), (1.8 + 0.2 * stage) * (n > 0) * (second < c)
        yield n, (second - 1, stage), 4.0 * (second > 0)

    return moves


def tandem_levels(c: int) -> Chain:
    eye, fewer = sp.eye_array(2 * c + 2), 4 * sp.eye_array(2 * c + 2, k=-2)
    down = sp.kron(sp.eye_array(c + 1, k=1), np.array([[1.8, 0], [2, 0]]))
    local = fewer + sp.kron(sp.eye_array(c + 1), np.array([[0, 0.2], [0, 0]]))
    levels = [
        Level(None, fewer, 4 * c * eye),
        Level(down, local, 4 * c * eye, repeat=c - 1),
        Level(down, local),
    ]
    return Chain(levels, time="continuous", normalize=True)


def tandem(quick: bool) -> str:
    c = 31 if quick else 1023

    def customers(make: Callable[[], Chain], second: Callable[[Any], int]) -> None:
        pi = make().stationary(workers=1)
        found = pi.moment(1) + pi.expect(second)
        require(abs(found / CUSTOMERS[c] - 1) < 1e-9, f"{found} customers")

    rules = partial(Chain.from_rules, tandem_rule(c), (0, (0, 0)), "continuous", 1, c - 1)
    tasks = {
        "Levels": partial(customers, partial(tandem_levels, c), lambda k: k // 2),
        "Plain rule": partial(customers, rules, lambda k: k[0]),
        "Vectorized rule": partial(customers, partial(rules, True), lambda k: k[0]),
    }
    return ratios(f"Tandem, c = {c:,}", race(tasks, 1 if quick else 5))


def ratios(title: str, seconds: dict[str, float]) -> str:
    first = next(iter(seconds.values()))
    rows = [[name, f"{1000 * own:.4g}", f"{own / first:.2f}"] for name, own in seconds.items()]
    return markdown([title, "ms", "Over the first"], rows)


def erlang_c(arrival: float, servers: int = 10) -> float:
    terms = [arrival**n / math.factorial(n) for n in range(servers + 1)]
    waiting = terms[-1] / (1 - arrival / servers)
    return arrival + waiting / (sum(terms[:-1]) + waiting) * arrival / (servers - arrival)


def centre_by_rules(arrival: float = 8.0) -> float:
    def moves(n: int, phase: None) -> Moves:
        yield n + 1, phase, arrival
        yield n - 1, phase, min(n, 10) * 1.0

    return Chain.from_rules(moves, (0, None), repeats_from=10).stationary(workers=1).moment(1)


def centre_by_levels(arrival: float = 8.0) -> float:
    levels = [Level(n or None, up=arrival, repeat=math.inf if n == 10 else 1) for n in range(11)]
    return Chain(levels, time="continuous", normalize=True).stationary(workers=1).moment(1)


def centre_by_line(arrival: float) -> float:
    """Its fastest solver that is exact here."""
    import line_solver as line

    model = line.Network("centre")
    source, queue = line.Source(model, "in"), line.Queue(model, "agents", line.SchedStrategy.FCFS)
    sink, calls = line.Sink(model, "out"), line.OpenClass(model, "calls")
    source.set_arrival(calls, line.Exp(arrival))
    queue.set_service(calls, line.Exp(1.0))
    queue.set_number_of_servers(10)
    model.link(line.Network.serial_routing([source, queue, sink]))
    return float(line.MVA(model, verbose=False).getAvgQLen()[1, 0])


def two_phases(boundary: Boundary | None = None) -> float:
    down, local, up = np.array([[[0, 0], [3, 4]], [[-6, 5], [3, -12]], [[1, 0], [2, 0]]], float)
    model = QBD(down=down, local=local, up=up, boundary=boundary)
    return model.solve(workers=1).stationary().moment(1)


SMALL: dict[str, Callable[[], float]] = {
    "A bare QBD of 2 phases": two_phases,
    "The same with a Boundary": lambda: two_phases(Boundary(local=np.array([[-6.0, 5], [6, -8]]))),
    "gallery.jackson(10)": lambda: gallery.jackson(10).solve(workers=1).stationary().moment(1),
    "M/M/10 by Levels": centre_by_levels,
    "M/M/10 by rules": centre_by_rules,
}


def small_seconds(rounds: int) -> dict[str, float]:
    return race(SMALL, rounds)


def small(quick: bool) -> str:
    folders = [None, *map(Path, filter(None, [os.environ.get("QBDH2_AGAINST")]))]
    pools = list(map(started, folders))
    turns = [
        [pool.submit(small_seconds, 10).result() for pool in pools] for _ in range(10 - 9 * quick)
    ]
    for pool in pools:
        pool.shutdown()
    rows = [
        [name, *(f"{1000 * min(turn[k][name] for turn in turns):.2f}" for k in range(len(pools)))]
        for name in SMALL
    ]
    return markdown(["To the checked mean", "ms", "The other release"][: 1 + len(pools)], rows)


def sweep(quick: bool) -> str:
    arrivals = np.linspace(0.5, 9.9, 20 if quick else 1000).tolist()

    def run(mean: Callable[[float], float]) -> None:
        for arrival in arrivals:
            require(math.isclose(mean(arrival), erlang_c(arrival)), f"M/M/10 at {arrival}")

    tasks = {"Rules": partial(run, centre_by_rules)}
    if find_spec("line_solver"):
        tasks["line-solver"] = partial(run, centre_by_line)
    return ratios(f"{len(arrivals):,} call centres", race(tasks, 3))


def calls_alone(rule: Rule, states: list[tuple[int, Any]]) -> None:
    deque(itertools.chain.from_iterable(itertools.starmap(rule, states)), 0)


def impatient_tandem_rule(c: int) -> Rule:
    """No two levels are alike."""

    def moves(n: Any, second: Any) -> Moves:
        yield n + 1, second, 4.0 * c * (n < c)
        yield n - 1, second, 0.1 * n
        yield n - 1, second + 1, 2.0 * (n > 0) * (second < c)
        yield n, second - 1, 4.0 * (second > 0)

    return moves


def shared_room_rule(c: int) -> Rule:
    """The second queue has no bound of its own."""

    def moves(n: Any, second: Any) -> Moves:
        yield n + 1, second, 1.0 * (n + second < c)
        yield n - 1, second + 1, 2.0 * (n > 0)
        yield n, second - 1, 4.0 * (second > 0)

    return moves


def building(quick: bool) -> str:
    """With no word on what repeats, so that the rule is called for each state."""
    tandem, square, room = (31, 40, 50) if quick else (706, 999, 1412)
    staged = list(itertools.product(range(tandem + 1), range(2)))
    cases: dict[str, tuple[Rule, Iterable[Any]]] = {
        "Tandem": (
            tandem_rule(tandem),
            ((n, own) for n in range(tandem + 1) for own in staged if n or not own[1]),
        ),
        "With impatience": (
            impatient_tandem_rule(square),
            itertools.product(range(square + 1), repeat=2),
        ),
        "In a shared room": (
            shared_room_rule(room),
            ((n, k) for n in range(room + 1) for k in range(room + 1 - n)),
        ),
    }
    rows = []
    for name, (rule, every) in cases.items():
        build = partial(Chain.from_rules, rule, (states := list(every))[0])
        tasks: list[Callable[[], object]]
        tasks = [partial(calls_alone, rule, states), build, partial(build, vectorized=True)]
        calls, plain, vectorized = race(dict(enumerate(tasks)), 1 if quick else 3).values()
        figures = calls, plain, vectorized, plain / calls, plain / vectorized
        rows.append([name, f"{len(states):,}", *(f"{own:.3g}" for own in figures)])
    seconds = "The calls alone (s)", "Plain rule (s)", "Vectorized (s)"
    return markdown(["Model", "States", *seconds, "Plain / calls", "Plain / vectorized"], rows)


def backlog(quick: bool) -> str:
    """w -> max(0, w + c - served). By hand, as many levels as the longest jump become one."""
    most, served = (40, 14) if quick else (995, 350)
    chances = np.diff(beta.cdf(np.arange(most + 1) / most, 2, 7))
    steps, calls, empty = np.arange(1, most + 1) - served, list[tuple[int, Any]](), {}
    pairs = list(zip(steps.tolist(), chances.tolist(), strict=True))

    def moves(w: int, phase: None) -> Moves:
        for step, chance in pairs:
            yield max(0, w + step), phase, chance

    def counted(w: int, phase: None) -> Moves:
        calls.append((w, phase))
        return moves(w, phase)

    def by_rules(rule: Rule = moves) -> None:
        chain = Chain.from_rules(rule, (0, None), "discrete", repeats_from=served)
        empty["rules"] = chain.stationary(workers=1).level(0)[0]

    def by_hand() -> None:
        size = most - served
        rows, wide = np.arange(size)[:, np.newaxis], np.zeros((size, 3 * size))
        wide[rows, size + rows + steps] = chances
        down, local, up = np.hsplit(wide, 3)
        first = local.copy()
        first[:, 0] += down.sum(axis=1)
        model = QBD(down=down, local=local, up=up, boundary=Boundary(local=first))
        empty["hand"] = model.solve(workers=1).stationary().level(0)[0]

    by_rules(counted)
    tasks: dict[str, Callable[[], object]] = {
        "By hand": by_hand,
        "Rules": by_rules,
        "The calls alone": partial(calls_alone, moves, calls),
    }
    seconds = race(tasks, 3)
    right = empty["hand"] if quick else 0.77842781577
    require(all(math.isclose(own, right) for own in empty.values()), f"P(0) is {empty}")
    return ratios("Backlog", seconds)


def geometric_batches(n: int, phase: int) -> Moves:
    for size in itertools.count(1):
        yield n + size, phase, 0.5**size


def finite_square(n: Any, k: Any) -> Moves:
    yield n + 1, k, 1.0 * (n < 5000)
    yield n - 1, k, 1.0 * (n > 0)
    yield n, k + 1, 1.0 * (k < 5000)
    yield n, k - 1, 1.0 * (k > 0)


ENDLESS: dict[str, Callable[[], object]] = {
    "Geometric batches": lambda: Chain.from_rules(geometric_batches, (0, 0)),
    "One move for ever": lambda: Chain.from_rules(
        lambda n, k: itertools.repeat((n + 1, k, 1)), (0, 0)
    ),
    "A growing tuple": lambda: Chain.from_rules(lambda n, k: [(n, (*k, 0), 1)], (0, ())),
    "A phase that doubles": lambda: Chain.from_rules(lambda n, k: [(n, 2 * k, 1)], (0, 1)),
    "A counter without end": lambda: Chain.from_rules(lambda n, k: [(n, k + 1, 1)], (0, 0)),
    "25 million states": lambda: Chain.from_rules(finite_square, (0, 0)),
    "A jump of a million": lambda: Chain.from_rules(
        lambda n, k: [(n + 10**6, k, 1)], (0, 0), repeats_from=0
    ),
    "Levels without end": lambda: Chain(Level(up=n) for n in itertools.count(1)),
}


def refusal(name: str) -> list[str]:
    def refused() -> bool:
        try:
            ENDLESS[name]()
        except TooLargeError:
            return True
        return False

    seconds, is_refused = timed(refused)
    require(is_refused, f"{name} is accepted")
    return [name, f"{seconds:.2f}", f"{memory_bytes() / 1e9:.2f}"]


def endless(quick: bool) -> str:
    rows = [in_new_process(refusal, name) for name in list(ENDLESS)[: 1 if quick else None]]
    return markdown(["Refused", "Seconds", "Peak (GB)"], rows)


if __name__ == "__main__":
    warnings.simplefilter("error", AccuracyWarning)
    parts = (tandem, small, sweep, building, backlog, endless)
    run_parts({part.__name__: part for part in parts}, __doc__)
