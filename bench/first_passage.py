"""The time and memory of G and of what follows from it, beside an earlier release and H2Lib.

Each run has its own process and one thread, and the versions take turns. Times are of the CPU.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import grids
import suite
from common import STEPS, markdown, memory_bytes, parser, require, setting, started
from threadpoolctl import threadpool_limits

from qbdh2 import QBD, Chain, available_engines, gallery


class Cost(NamedTuple):
    """`kept` is resident while the result lives, and `left` once it is gone. Sizes are in GB."""

    seconds: float
    peak: float
    kept: float
    left: float
    note: str


def cpu_timed(task: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = task()
    return time.process_time() - start, result


def papers_problem(size: int, seed: int, **options: Any) -> tuple[float, str, Any]:
    model = gallery.random_banded(size, seed=seed)
    seconds, solution = cpu_timed(partial(model.solve, eps=1e-12, workers=1, **options))
    if options:
        return seconds, "", solution
    require(solution.converged and solution.method == "contour", f"seed {seed} is not solved")
    return seconds, f"estimate {solution.error_estimate:.1e}", solution


def network(size: int) -> tuple[float, str, Any]:
    seconds, solution = cpu_timed(partial(gallery.jackson(size).solve, workers=1))
    require(solution.converged, "Jackson's network is not solved")
    note = f"estimate {solution.error_estimate:.1e}, G has {solution.G.nbytes / 1e9:.2f} GB"
    return seconds, note, solution


def to_the_mean(size: int, method: str) -> tuple[float, str, Any]:
    model = gallery.jackson(size)
    to_g, solution = cpu_timed(partial(model.solve, method=method, workers=1))
    peak = memory_bytes() / 1e9
    to_pi, pi = cpu_timed(solution.stationary)
    rest, mean = cpu_timed(partial(pi.moment, 1))
    require(abs(mean / 5 - 1) < 1e-8, f"the mean is {mean}")
    note = f"error {abs(mean / 5 - 1):.0e}, G in {to_g:.0f} s and {peak:.2f} GB"
    return to_g + to_pi + rest, note, pi


def busy_moments(size: int, name: str) -> tuple[float, str, Any]:
    model = gallery.jackson(size) if name == "Jackson" else suite.tandem(size, 0.7).model
    solve, solution = cpu_timed(partial(model.solve, workers=1))
    pi = solution.stationary()
    start, busy = cpu_timed(pi.busy_period)
    rest, (mean, second) = cpu_timed(lambda: (busy.moment(1), busy.moment(2)))
    # The level of the tandem is an M/M/1 queue.
    is_right = name == "Jackson" or abs(second / mean**2 * (1 - 0.7) / 2 - 1) < 1e-6
    require(is_right, f"the busy period has the moments {mean} and {second}")
    return start + rest, f"{(start + rest) / solve:.1f} solves, second moment {second:.9g}", busy


def many_servers(servers: int) -> tuple[float, str, Any]:
    grid = grids.erlang_cox(servers)
    chain = Chain.from_rules(grid.rule, grid.start, repeats_from=grid.repeats_from)
    # Before QBD had this method, levels were the only route.
    options: dict[str, Any] = {"method": "levels"} if hasattr(QBD, "stationary") else {}
    seconds, mean = cpu_timed(lambda: chain.stationary(workers=1, **options).moment(1))
    return seconds, f"mean {mean:.12g}", None


def measured(task: Callable[[], tuple[float, str, Any]]) -> Cost:
    with threadpool_limits(1):
        seconds, note, result = task()
    kept = memory_bytes("VmRSS")
    del result
    return Cost(seconds, memory_bytes() / 1e9, kept / 1e9, memory_bytes("VmRSS") / 1e9, note)


def alone(task: Callable[[], tuple[float, str, Any]], site: Path | None = None) -> Cost:
    with started(site) as pool:
        return pool.submit(measured, task).result()


def cases(part: str, quick: bool) -> dict[str, partial[tuple[float, str, Any]]]:
    def sized(size: int) -> int:
        return 1100 if quick else size

    if part in ("paper", "h2lib"):
        seeds = range(1 if quick else 4)
        return {f"seed {seed}": partial(papers_problem, sized(12_800), seed) for seed in seeds}
    if part == "jackson":
        return {f"G, {sized(400_000):,} phases": partial(network, sized(400_000))}
    if part == "busy":
        names = ("Jackson", "tandem")[: 1 if quick else 2]
        return {f"{own}'s busy period": partial(busy_moments, sized(20_000), own) for own in names}
    if part == "dense":
        servers = 2 if quick else 8
        return {f"E2/Cox5/{servers}": partial(many_servers, servers)}
    return {f"{part}, {sized(10**6):,} phases": partial(to_the_mean, sized(10**6), part)}


def rows_of(part: str, quick: bool, release: Path | None) -> list[list[str]]:
    rows = []
    for name, task in cases(part, quick).items():
        runs = {"this": partial(alone, task)}
        if release:
            runs["release"] = partial(alone, task, release)
        rounds = 1 if quick else ROUNDS[part]
        turns = [{version: run() for version, run in runs.items()} for _ in range(rounds)]
        best = {version: min(turn[version] for turn in turns) for version in runs}
        if part == "h2lib":
            # Leaves of 64 are the best for H2Lib at this threshold, as bench/speed.py finds.
            best["H2Lib"] = alone(partial(task, engine="h2lib", steps=STEPS, leaf_size=64))
        for version, cost in best.items():
            ratios = [own / ours for own, ours in zip(cost[:2], best["this"][:2], strict=True)]
            rows.append([name, version, *map("{:.2f}".format, (*cost[:4], *ratios)), cost.note])
    return rows


ROUNDS = {"paper": 3, "h2lib": 2, "jackson": 2, "contour": 1, "reduction": 1, "busy": 1, "dense": 2}
HEADER = [
    "Case",
    "Version",
    "Seconds",
    "Peak (GB)",
    "With the result",
    "Without it",
    "Time over this",
    "Peak over this",
    "Note",
]


def main() -> None:
    arguments = parser(__doc__)
    parts = [part for part in ROUNDS if part != "h2lib" or "h2lib" in available_engines()]
    arguments.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments.add_argument("--release", type=Path, help="a folder with an earlier qbdh2 installed")
    options = arguments.parse_args()
    for part in options.only:
        print(markdown(HEADER, rows_of(part, options.quick, options.release)), flush=True)
    print(setting())


if __name__ == "__main__":
    main()
