"""Queues whose phases lie on a grid: from vectorized rules to the checked mean and a tail of 1%.

The peers need pyamg and stormpy, and are left out where those are not installed.
"""

from __future__ import annotations

import importlib.util
import math
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import grids
import numpy as np
import peers
from common import markdown, memory_bytes, parser, race, require, setting, started, timed
from grids import Grid
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import qbdh2
from qbdh2 import _machine, gallery

MEMORY = 8_000_000_000


def has(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def answered(grid: Grid, workers: int = 1, **options: Any) -> qbdh2.Stationary:
    with warnings.catch_warnings():
        warnings.simplefilter("error", qbdh2.AccuracyWarning)
        pi = grid.chain().stationary(workers=workers, **options)
        mean = pi.moment(1)
        require(abs(mean / (grid.mean or mean) - 1) <= 1e-6, f"the mean {mean}")
        for level, right in (grid.tails or {round(4.6 * mean): 0.0}).items():
            tail = pi.tail(level)
            require(abs(tail / (right or tail) - 1) <= 1e-6, f"the tail {tail}")
    return pi


def by_gauss_seidel(grid: Grid, states: Callable[[], Any]) -> None:
    points = states()
    # PH/PH/c is seldom empty, so a state with some customers is drained.
    is_likely = (
        (points[0] == 8) & (points[2:5] == 2).all(axis=0) if len(points) == 7 else points[0] == 0
    )
    mean = peers.gauss_seidel(grid, points, int(is_likely.argmax())) @ points[0]
    require(abs(mean / (grid.mean or mean) - 1) <= 1e-5, f"the peer's mean {mean}")


def beside_peers(quick: bool, _: Path | None) -> str:
    networks = [(3, 0.3, 0.2)] if quick else [(3, 0.7, 0.2), (4, 0.6, 0), (3, 0.9, 0.2)]
    cases: list[tuple[str, Grid, Any, Any]] = [
        (
            f"{own[0]} queues at load {own[1]}",
            grids.line(*own),
            partial(peers.up_to_total, own[0], peers.total_for(*own[:2])),
            own,
        )
        for own in networks
    ]
    if not quick:
        cases.insert(
            0,
            (
                "E2/Cox5/10 at load 0.85",
                grids.erlang_cox(),
                partial(peers.erlang_cox_states, 10, 94),
                None,
            ),
        )
    rows = []
    for name, grid, states, network in cases:
        is_long = network is not None and network[1] > 0.8
        tasks: dict[str, Callable[[], Any]] = {
            "auto": partial(answered, grid),
            "states": partial(answered, grid, method="states"),
        }
        if has("pyamg"):
            tasks["peer"] = partial(by_gauss_seidel, grid, states)
        times = race(tasks, 1 if quick or is_long else 3)
        storm = (
            timed(partial(peers.storm_mean, *network))[0]
            if has("stormpy") and network and not is_long
            else None
        )
        peer = (
            [f"{times['peer']:.2f}", f"{times['auto'] / times['peer']:.2f}"]
            if "peer" in times
            else ["", ""]
        )
        rows.append(
            [
                name,
                answered(grid).method,
                f"{times['auto']:.2f}",
                f"{times['states']:.2f}",
                *peer,
                f"{storm:.1f}" if storm else "",
            ]
        )
    header = [
        "Model",
        '`"auto"` takes',
        "Its time (s)",
        "By states (s)",
        "Gauss-Seidel (s)",
        '`"auto"` over that',
        "Storm (s)",
    ]
    return markdown(header, rows)


def finite_grids(quick: bool, _: Path | None) -> str:
    def kanban(tokens: int) -> float:
        return grids.kanban(tokens).chain().stationary(workers=1).rate("enters")

    def by_peer(tokens: int) -> float:
        points = peers.kanban_states(tokens)
        return float(peers.gauss_seidel(grids.kanban(tokens), points) @ (sum(points[:3]) < tokens))

    rows = []
    for tokens in (1,) if quick else (3, 4):
        seconds, found = timed(partial(kanban, tokens))
        other, right = timed(partial(by_peer, tokens)) if has("pyamg") else (math.nan, None)
        for own in filter(None, (right, grids.KANBAN[tokens])):
            require(abs(found / own - 1) <= 1e-6, f"the throughput {found}")
        rows.append([f"Kanban with {tokens} tokens", f"{seconds:.1f}", f"{other:.1f}"])
    others = {
        "Five walks on 0 to 9": grids.walks(),
        "3 queues with rates 1, 1e4 and 1e8": grids.line(3, 0.6, 0, [1, 1e4, 1e8]),
    }
    for name, grid in () if quick else others.items():
        rows.append([name, f"{timed(partial(answered, grid))[0]:.1f}", ""])
    return markdown(["Model", "Seconds", "Gauss-Seidel (s)"], rows)


def measured(
    maker: str, arguments: tuple[Any, ...], far: bool, options: dict[str, Any]
) -> list[object]:
    """In a process of its own, which is told that it has MEMORY.

    With `far`, a tail of 1e-12 is asked for too.
    """
    grid = getattr(grids, maker)(*arguments)
    with threadpool_limits(1), patch.object(_machine, "_memory_quota", lambda: MEMORY):
        _machine.memory_bytes.cache_clear()
        seconds, pi = timed(partial(answered, grid, **options))
    row: list[object] = [pi.method, f"{seconds:.1f}", f"{memory_bytes() / 1e9:.1f}"]
    if not far:
        return [*row, "", ""]
    level = round(27.6 / np.log1p(1 / pi.moment(1)))
    more, (value, error) = timed(lambda: pi.tail(level, with_error=True))
    right = arguments[1] ** level if maker == "line" else value
    require(abs(value - right) <= error <= 1e-6 * value, f"the far tail {value} +- {error}")
    return [*row, f"{more:.1f}", f"{memory_bytes() / 1e9:.1f}"]


def alone(*arguments: Any, site: Path | None = None) -> Any:
    with started(site) as pool:
        return pool.submit(*arguments).result()


def table_of(cases: list[tuple[str, str, tuple[Any, ...], bool, dict[str, Any]]]) -> str:
    rows = [[name, *alone(measured, *own)] for name, *own in cases]
    of_tail = ["A tail of 1e-12 adds (s)", "Peak with it (GB)"]
    return markdown(["Model", "Route", "Seconds", "Peak (GB)", *of_tail], rows)


def many_states(quick: bool, _: Path | None) -> str:
    loads, options = (0.2,) if quick else (0.67, 0.8), {"method": "states"}
    return table_of(
        [(f"4 queues at load {own}", "line", (4, own), False, options) for own in loads]
    )


def heavy_traffic(quick: bool, _: Path | None) -> str:
    if quick:
        return table_of([("2 queues at load 0.9", "line", (2, 0.9), True, {"method": "transform"})])
    return table_of(
        [
            ("3 queues at load 0.9", "line", (3, 0.9, 0.2), True, {}),
            ("3 queues at load 0.95", "line", (3, 0.95, 0.2), False, {}),
            ("2 queues at load 0.9999", "line", (2, 0.9999), True, {}),
            ("E2/Cox5/10 at load 0.85", "erlang_cox", (10, 0.85), True, {"method": "transform"}),
            ("E2/Cox5/10 at load 0.99", "erlang_cox", (10, 0.99), True, {"method": "transform"}),
        ]
    )


def on_two_threads(quick: bool, _: Path | None) -> str:
    """The order is 1, 2, 2, 1, since a run's cost in fresh pages depends on the run before it."""
    rows = []
    cases = [(0.9, "transform", 60), (0.9, "auto", 40), (0.95, "auto", 4)]
    for load, method, pairs in [(0.3, "transform", 1)] if quick else cases:
        task = partial(answered, grids.line(3, load, 0.2), method=method)
        task(1)
        times = np.empty((pairs, 2))
        for pair in range(pairs):
            for workers in (2, 1) if pair % 2 else (1, 2):
                times[pair, workers - 1] = timed(partial(task, workers))[0]
        (one, two), ratios = times.mean(axis=0), times[:, 0] / times[:, 1]
        figures = (one, two, one / two, *np.quantile(ratios, [0.5, 0.25, 0.75]))
        rows.append([load, method, pairs, *(f"{own:.2f}" for own in figures)])
    header = ["Mean on one thread (s)", "On two (s)", "Their ratio", "Median ratio of a pair"]
    return markdown(["Load", "Method", "Pairs", *header, "Lower quartile", "Upper quartile"], rows)


def heaviest(quick: bool, _: Path | None) -> str:
    load = 0.3 if quick else 0.97
    return table_of(
        [
            (f"3 queues at load {load}", "line", (3, load, 0.2), True, {}),
            (f"3 coupled queues, arrivals {load}", "coupled", (load,), True, {}),
        ]
    )


def from_blocks(size: int, load: float | None) -> list[str]:
    """Jackson's network, or two queues in line at this load. A release has to find G."""

    def mean() -> float:
        model = gallery.jackson(size, (load, 0), (1, 1), (1, 0)) if load else gallery.jackson(size)
        is_new = hasattr(model, "stationary")
        return (
            model.stationary(workers=1) if is_new else model.solve(workers=1).stationary()
        ).moment(1)

    with threadpool_limits(1):
        seconds, found = timed(mean)
    require(abs(found / (load / (1 - load) if load else 5) - 1) <= 1e-6, f"the mean {found}")
    return [f"{seconds:.1f}", f"{memory_bytes() / 1e9:.2f}"]


def beside_release(quick: bool, release: Path | None) -> str:
    cases = [(2000, None)] if quick else [(1_000_000, None), (200_000, 0.9999)]
    rows = [
        [
            f"{size:,} phases, load {load or 0.83}",
            *alone(from_blocks, size, load),
            *(alone(from_blocks, size, load, site=release) if release else ["", ""]),
        ]
        for size, load in cases
    ]
    return markdown(
        ["Two queues", "Seconds", "Peak (GB)", "The release (s)", "Its peak (GB)"], rows
    )


def factorizations(quick: bool, _: Path | None) -> str:
    """Of the complex matrix that three queues have at one point of the circle."""
    from qbdh2.native.fronts import Factors, plan_within

    points = peers.up_to_total(2, 30 if quick else 400)
    rates: Any = peers.rates_among(grids.line(2, 0.9), points).tocoo()
    size, entries = points.shape[1], rates.data * np.exp(0.01j)
    sums, b = np.full(size, 1e-3 + 1e-3j), np.ones(size, complex)
    beside = csr_array((entries, (rates.row, rates.col)), rates.shape)
    matrix: Any = csc_array(diags_array(beside.sum(axis=1) + sums) - beside)
    plan = plan_within(size, rates.row, rates.col)
    assert plan is not None
    solvers: dict[str, tuple[Callable[[], Any], Callable[[Any], Any]]] = {
        "qbdh2": (partial(Factors, plan, entries, sums), lambda own: own.solve(b, from_left=True)),
        "SuperLU": (
            partial(splu, matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}),
            lambda own: own.solve(b, "T"),
        ),
    }
    if has("kvxopt"):
        kvxopt, umfpack = map(importlib.import_module, ("kvxopt", "kvxopt.umfpack"))
        column, spmatrix = kvxopt.matrix, kvxopt.spmatrix
        coo = matrix.tocoo()
        given = spmatrix(column(coo.data), coo.row.tolist(), coo.col.tolist())

        def by_umfpack(factors: Any) -> Any:
            umfpack.solve(given, factors, x := column(b), trans="T")
            return np.ravel(x)

        solvers["UMFPACK"] = partial(umfpack.numeric, given, umfpack.symbolic(given)), by_umfpack
    rows = []
    for name, (factor, solve) in solvers.items():
        require(np.abs(solve(factors := factor()) @ matrix - b).max() < 1e-9, name)
        times = race({"factor": factor, "solve": partial(solve, factors)}, 3)
        rows.append([name, f"{times['factor']:.2f}", f"{1000 * times['solve']:.0f}"])
    return markdown([f"{size:,} phases", "Factorization (s)", "Solve (ms)"], rows)


def on_a_cluster(quick: bool, _: Path | None) -> str:
    from qbdh2.routes.transform.cluster import SpreadPoints

    dask = importlib.import_module("distributed")
    seen: list[tuple[list[int], int, int]] = []
    solve = SpreadPoints.lowest_tiers

    def watched(self: Any, sources: Any) -> Any:
        found = solve(self, sources)
        sizes = client.gather(
            [client.submit(sys.getsizeof, own, workers=[at]) for at, own in self._shares]
        )
        seen.append((sizes, sources.rows.nbytes + found.nbytes, found.size))
        return found

    options: Any = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
    }
    with (
        dask.LocalCluster(n_workers=2, **options) as cluster,
        dask.Client(cluster) as client,
        patch.object(SpreadPoints, "lowest_tiers", watched),
    ):
        seconds = timed(
            partial(answered, grids.line(3, 0.5 if quick else 0.9, 0.2), client=client)
        )[0]
    sizes, traffic, phases = seen[-1]
    row = [
        f"{phases:,}",
        f"{seconds:.1f}",
        f"{sum(sizes) / 1e6:.0f}",
        f"{max(sizes) / sum(sizes):.2f}",
        len(seen),
        f"{traffic / 1e6:.2f}",
    ]
    return markdown(
        [
            "Phases",
            "Seconds",
            "Factors (MB)",
            "Largest share",
            "Iterations",
            "Traffic of a worker in each (MB)",
        ],
        [row],
    )


PARTS = {
    "peers": beside_peers,
    "finite": finite_grids,
    "states": many_states,
    "heavy": heavy_traffic,
    "threads": on_two_threads,
    "heaviest": heaviest,
    "release": beside_release,
    "factors": factorizations,
    "cluster": on_a_cluster,
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    arguments.add_argument("--release", type=Path, help="a folder with an earlier qbdh2 installed")
    options = arguments.parse_args()
    with threadpool_limits(1):
        for name in options.only:
            print(PARTS[name](options.quick, options.release), flush=True)
    print(setting())


if __name__ == "__main__":
    main()
