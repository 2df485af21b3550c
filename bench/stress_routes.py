"""The hard families again, on grids and forced through each route, against independent references.

A model is put on a grid by two further queues that leave its own numbers as they are.
"""

from __future__ import annotations

import math
import multiprocessing
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import takewhile
from typing import Any
from unittest.mock import patch

import gth
import hard_models as hard
import numpy as np
import scipy.sparse as sp
import seams
from common import markdown, parser, require, setting, timed
from numpy.random import Generator
from seams import Question
from stress import SILENT, TALLY, WARNED, Outcome, judge_question, tally
from threadpoolctl import threadpool_limits

from qbdh2 import QBD, Boundary, Chain
from qbdh2.routes.states.solver import Solver

METHODS = "auto", "levels", "states", "transform"
# No route is forced on a model that is plainly beyond it: so many levels, or phases.
_MOST_LEVELS_BY_STATES, _MOST_PHASES_BY_LEVELS = 3000, 1500
# A rare question ends in a warning at so many states, which keeps the run short.
_MOST_FOR_RARE = 150_000
_TIMES = "sojourn", "busy", "wait", "passage"

# For a method, the questions; or None if it does not apply.
Case = Callable[[str], list[Question] | None]


def on_grid(model: QBD, side: int, rng: Generator) -> QBD:
    """With the phases in a random order."""
    line = hard.balanced(hard.birth_death(np.full(side, 0.05), np.ones(side)))
    extra, eye = sp.kronsum(line, 2 * line), sp.eye_array(side**2)
    sizes = model.size, model.boundary.size if model.boundary else model.size
    usual, zero = (rng.permutation(size * side**2) for size in sizes)
    zero = usual if sizes[0] == sizes[1] else zero

    def wide(block: Any, rows: Any, cols: Any, *, is_local: bool = False) -> Any:
        if block is None:
            return None
        own = sp.kron(sp.csr_array(gth.dense(block)), eye)
        own = own + sp.kron(sp.eye_array(block.shape[0]), extra) if is_local else own
        return sp.csr_array(own)[rows][:, cols]

    own = model.boundary
    boundary = own and Boundary(
        local=wide(own.local, zero, zero, is_local=True),
        up=wide(own.up, zero, usual),
        down=wide(own.down, usual, zero),
    )
    local = wide(model.local, usual, usual, is_local=True)
    return QBD(
        down=wide(model.down, usual, usual),
        local=local,
        up=wide(model.up, usual, usual),
        boundary=boundary,
    )


def upward_drift(size: int, rng: Generator) -> QBD:
    """Servers that break down. The level drifts upwards in most phases, all of which are rare."""
    servers, broken, speed = 3 * size, rng.uniform(0.05, 0.15), 10 ** rng.uniform(-2, 0)
    working = np.arange(servers + 1.0)
    moves = hard.birth_death(speed * (1 - broken) * (servers - working), speed * broken * working)
    return hard.modulated(moves, working, rng.uniform(0.8, 0.97) * (1 - broken) * servers)


def queue(family: Callable[[int, Generator], QBD], rng: Generator) -> Case:
    model = family(int(rng.integers(12, 40)), rng)
    reference, wide = gth.Reference(model), on_grid(model, int(rng.integers(2, 5)), rng)
    levels = [reference.last_level_above(tail) for tail in (1e-2, 1e-6, 1e-12)]

    def questions(method: str) -> list[Question] | None:
        if method == "states" and levels[-1] > _MOST_LEVELS_BY_STATES:
            return None
        pi = cache(partial(wide.stationary, workers=1, method=method))
        found = [
            Question(
                f"moment({k})",
                partial(lambda k: pi().moment(k), k),
                float(reference.moments[k - 1]),
            )
            for k in (1, 2)
        ]
        return found + [
            Question(f"tail({n})", partial(lambda n: pi().tail(n), n), float(reference.tail(n)))
            for n in levels
        ]

    return questions


def seam(family: Callable[[int, Generator], Iterator[Question]], rng: Generator) -> Case:
    size = int(rng.choice([9, 17, 41]))
    side = rng.choice([2, math.inf])
    seed = rng.integers(2**32)

    def questions(method: str) -> list[Question] | None:
        if method == "levels" and math.isinf(side):
            return None
        seams.WAY.set(seams.Way(method, side))
        every = family(size, np.random.default_rng(seed))
        return list(takewhile(lambda own: not own.name.startswith(_TIMES), every))

    return questions


def wells_on_a_plane(rng: Generator) -> Case:
    """The second lies along no axis from the first. The chain is reversible, and so known."""
    side, loads, places = int(rng.integers(30, 70)), rng.uniform(0.1, 0.6, 2), np.arange(4.0)
    centre, depth = rng.uniform(0.6, 0.95, 2) * side, rng.uniform(-3, 25)
    x, y = np.indices((side + 2,) * 2) - 1
    energies = np.array([x + y, np.abs(x - centre[0]) + np.abs(y - centre[1])]) * rng.uniform(1, 3)
    energies[1] += depth
    energy, load = energies.min(axis=0), loads[energies.argmin(axis=0)]

    def weight(n: Any, a: Any, b: Any) -> Any:
        return np.exp(-energy[a + 1, b + 1]) * load[a + 1, b + 1] ** n

    def moves(n: Any, phase: Any) -> Iterator[tuple[Any, ...]]:
        a, b = phase
        yield n + 1, phase, load[a + 1, b + 1] * (n < places[-1])
        yield n - 1, phase, 1.0 * (n > 0)
        for c, d in ((a + 1, b), (a - 1, b), (a, b + 1), (a, b - 1)):
            is_inside = (np.minimum(c, d) >= 0) & (np.maximum(c, d) < side)
            yield n, (c, d), is_inside * np.minimum(weight(n, c, d) / weight(n, a, b), 1)

    shares = np.array([weight(n, x[1:-1, 1:-1], y[1:-1, 1:-1]) for n in places])
    shares /= shares.sum()

    def questions(method: str) -> list[Question] | None:
        if method == "levels" and side**2 > _MOST_PHASES_BY_LEVELS:
            return None
        pi = cache(
            lambda: Chain.from_rules(moves, (0, (0, 0)), vectorized=True).stationary(
                workers=1, method=method
            )
        )
        return [
            Question("mean", lambda: pi().moment(1), float(shares.sum(axis=(1, 2)) @ places)),
            Question(
                "counter",
                lambda: pi().expect(lambda phase: phase[0]),
                float(shares.sum(axis=(0, 2)) @ np.arange(side)),
            ),
        ]

    return questions


_QUEUES = hard.FAMILIES | {"rare phases that drift upwards": upward_drift}
_SEAMS = {
    name: own
    for name, own in seams.FAMILIES.items()
    if own not in (seams.level_cycles, seams.unreachable)
}
FAMILIES: dict[str, Callable[[Generator], Case]] = {
    name: partial(queue, own) for name, own in _QUEUES.items()
}
FAMILIES |= {name: partial(seam, own) for name, own in _SEAMS.items()}
FAMILIES["two wells on a plane"] = wells_on_a_plane


def run_seed(methods: list[str], seed: int) -> tuple[str, dict[str, tuple[float, list[Outcome]]]]:
    family = list(FAMILIES)[seed % len(FAMILIES)]
    found: dict[str, tuple[float, list[Outcome]]] = {}
    with threadpool_limits(1), patch.object(Solver, "most_for_rare", _MOST_FOR_RARE):
        case = FAMILIES[family](np.random.default_rng(seed))
        for method in methods:
            if (method != "transform" or family in _QUEUES) and (questions := case(method)):
                found[method] = timed(partial(list, map(judge_question, questions)))
    return family, found


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, nargs=2, metavar="SEED")
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments.add_argument("--processes", type=int)
    options = arguments.parse_args()
    seeds = [5, 19, 25] if options.quick else range(*options.seeds or [4 * len(FAMILIES)])
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        results = dict(zip(seeds, pool.map(partial(run_seed, options.methods), seeds), strict=True))
    for method in options.methods:
        outcomes = defaultdict[str, list[Outcome]](list)
        for family, found in results.values():
            for name in (family, "all") if method in found else ():
                outcomes[name] += found[method][1]
        rows = [tally(name, outcomes[name]) for name in (*FAMILIES, "all") if name in outcomes]
        print(markdown([f'method="{method}"', *TALLY], rows))
    if set(options.methods) == set(METHODS):
        auto = best = 0.0
        for _, found in results.values():
            # The best route is the quickest of those with the fewest warnings.
            ranked = [
                ([o.verdict for o in own].count(WARNED), time)
                for name, (time, own) in found.items()
                if name != "auto"
            ]
            auto, best = auto + found["auto"][0], best + min(ranked)[1]
        print(f'"auto" took {auto:.1f} s, and the best route for each model {best:.1f} s.')
    failed = [
        (seed, method)
        for seed, (_, found) in results.items()
        for method, (_, own) in found.items()
        if SILENT in (o.verdict for o in own)
    ]
    require(not failed, f"silence at {failed}")
    print(setting())


if __name__ == "__main__":
    main()
