"""Models whose phases lie on a grid, as vectorized rules, with their right answers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qbdh2 import Chain

Moves = Iterator[tuple[Any, ...]]


class Grid(NamedTuple):
    """`tails` has P(level >= n) by n."""

    rule: Callable[[Any, Any], Moves]
    start: tuple[int, Any]
    repeats_from: int | None
    mean: float | None = None
    tails: dict[int, float] | None = None

    def chain(self, *, vectorized: bool = True) -> Chain:
        return Chain.from_rules(
            self.rule, self.start, repeats_from=self.repeats_from, vectorized=vectorized
        )


def changed(counts: Sequence[Any], *changes: tuple[int, Any]) -> list[Any]:
    after = list(counts)
    for place, by in changes:
        after[place] = after[place] + by
    return after


def line(
    queues: int, load: float, feedback: float = 0.0, services: Sequence[float] | None = None
) -> Grid:
    """Queues in line. The load is that of the first, whose length is the level."""
    rates = services or [1.0] * queues
    arrival = load * rates[0] * (1 - feedback)

    def moves(n: Any, others: Any) -> Moves:
        counts, last = [n, *others], queues - 1
        steps = [(changed(counts, (0, 1)), arrival)]
        steps += [
            (changed(counts, (i, -1), (i + 1, 1)), rates[i] * (counts[i] > 0)) for i in range(last)
        ]
        served = rates[last] * (counts[last] > 0)
        steps.append((changed(counts, (last, -1)), (1 - feedback) * served))
        if feedback:
            steps.append((changed(counts, (last, -1), (0, 1)), feedback * served))
        return ((after[0], tuple(after[1:]), rate) for after, rate in steps)

    level = round(np.log(0.01) / np.log(load))
    return Grid(moves, (0, (0,) * (queues - 1)), 1, load / (1 - load), {level: load**level})


def coupled(arrival: float = 0.75) -> Grid:
    """Three queues in line. A server is a fifth faster while the one before it is idle."""

    def moves(n: Any, others: Any) -> Moves:
        second, third = others
        yield n + 1, others, arrival
        yield n - 1, (second + 1, third), (n > 0) * (1 + 0.2 * (third == 0))
        yield n, (second - 1, third + 1), (second > 0) * (1 + 0.2 * (n == 0))
        yield n, (second, third - 1), (third > 0) * (1 + 0.2 * (second == 0))

    return Grid(moves, (0, (0, 0)), 1, 2.458879 if arrival == 0.75 else None)


STAGES = (3, 2, 1.5, 1, 0.8)


def erlang_cox(servers: int = 10, load: float = 0.85) -> Grid:
    """E2/Cox5/c. The phase is the stage of the next arrival, and the servers in each stage."""
    stage_rate = 2 * load * servers / sum(0.7**k / rate for k, rate in enumerate(STAGES))

    def moves(n: Any, phase: Any) -> Moves:
        yield n, tuple(changed(phase, (0, 1))), stage_rate * (phase[0] == 0)
        yield (
            n + 1,
            tuple(changed(phase, (0, -1), (1, 1 * (n < servers)))),
            stage_rate * (phase[0] == 1),
        )
        for k, rate in enumerate(STAGES, 1):
            goes_on = 0.7 if k < len(STAGES) else 0
            if goes_on:
                yield n, tuple(changed(phase, (k, -1), (k + 1, 1))), goes_on * rate * phase[k]
            after = changed(phase, (k, -1), (1, 1 * (n > servers)))
            yield n - 1, tuple(after), (1 - goes_on) * rate * phase[k]

    known = {(10, 0.85): (10.661660099, {29: 0.0097070538835}), (10, 0.99): (86.01936, None)}
    return Grid(moves, (0, (0,) * 6), servers + 1, *known.get((servers, load), (None, None)))


def walks(count: int = 5, size: int = 10) -> Grid:
    def moves(n: Any, others: Any) -> Moves:
        places = [n, *others]
        for i in range(count):
            for by, is_free in ((1, places[i] < size - 1), (-1, places[i] > 0)):
                after = changed(places, (i, by))
                yield after[0], tuple(after[1:]), 1.0 * is_free

    return Grid(moves, (0, (0,) * (count - 1)), None, (size - 1) / 2, {size - 1: 1 / size})


# The rate of "enters", by the number of tokens.
KANBAN = {1: 0.0925846346, 2: 0.1738717062, 3: 0.2330711660, 4: 0.2758897531}


def kanban(tokens: int) -> Grid:
    """Ciardo and Tilgner's four cells, with the rates of PRISM's benchmark.

    Each cell counts its parts that are in work, await rework, and are done. The level is the first.
    """

    def moves(n: Any, others: Any) -> Moves:
        parts = [n, *others]
        has_room = [sum(parts[3 * c : 3 * c + 3]) < tokens for c in range(4)]
        is_done = [parts[3 * c + 2] > 0 for c in range(4)]
        steps = [
            ([(0, 1)], 1.0 * has_room[0], "enters"),
            ([(2, -1), (3, 1), (6, 1)], 0.4 * (is_done[0] & has_room[1] & has_room[2]), "forks"),
            ([(5, -1), (8, -1), (9, 1)], 0.5 * (is_done[1] & is_done[2] & has_room[3]), "joins"),
            ([(11, -1)], 0.9 * is_done[3], "leaves"),
        ]
        for k, speed in zip(range(0, 12, 3), (1.2, 1.4, 1.3, 1.1), strict=True):
            steps.append(([(k, -1), (k + 1, 1)], 0.3 * speed * (parts[k] > 0), "fails"))
            steps.append(([(k, -1), (k + 2, 1)], 0.7 * speed * (parts[k] > 0), "passes"))
            steps.append(([(k + 1, -1), (k, 1)], 0.3 * (parts[k + 1] > 0), "returns"))
        for changes, rate, name in steps:
            after = changed(parts, *changes)
            yield after[0], tuple(after[1:]), rate, name

    return Grid(moves, (0, (0,) * 11), None)
