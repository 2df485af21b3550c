"""The contour method against H2Lib, the reduction and itself on more threads, checks included."""

from __future__ import annotations

from functools import partial
from typing import Any

import gth
import numpy as np
import suite
from common import (
    STEPS,
    in_new_process,
    markdown,
    memory_bytes,
    race,
    require,
    run_parts,
    timed,
)
from jackson import CASES
from threadpoolctl import threadpool_limits

from qbdh2 import QBD, available_engines, gallery

EPS = 1e-12


def solver(model: QBD, **options: Any) -> Any:
    options = {"eps": EPS, "workers": 1} | options
    return partial(model.solve, **options)


def against_h2lib(quick: bool) -> str:
    rows = []
    for seed in range(1 if quick else 4):
        model = gallery.random_banded(600 if quick else 12800, seed=seed)
        before, ours = timed(solver(model))
        require(ours.converged and ours.method == "contour", f"seed {seed} is not solved")
        peer = ["not installed", ""]
        if "h2lib" in available_engines():
            # Leaves of 64 are the best for H2Lib at this threshold, as bench/speed.py finds.
            theirs = timed(solver(model, engine="h2lib", steps=STEPS, leaf_size=64))[0]
            before = min(before, timed(solver(model))[0])
            peer = [f"{theirs:.1f}", f"{theirs / before:.1f}"]
        two = race(
            {workers: solver(model, workers=workers) for workers in (1, 2)}, 1 if quick else 3
        )
        rows.append(
            [seed, f"{before:.2f}", f"{ours.error_estimate:.0e}", *peer, f"{two[1] / two[2]:.2f}"]
        )
    header = [
        "Seed",
        "Converged (s)",
        "Estimate",
        "H2Lib, 15 steps (s)",
        "Ratio",
        "One thread / two",
    ]
    return markdown(header, rows)


def against_dense(quick: bool) -> str:
    rows = []
    for seed in range(1 if quick else 8):
        model = gallery.random_banded(520 if quick else 1600, seed=seed)
        ours = model.solve()
        error = np.abs(ours.G.toarray() - gth.first_passage(model)).sum(axis=1).max()
        require(ours.converged and error <= min(1e-9, ours.error_estimate), f"off by {error:.1e}")
        rows.append([seed, ours.method, f"{error:.0e}", f"{ours.error_estimate:.0e}"])
    return markdown(["Seed", "Method", "Error", "Estimate"], rows)


def against_reduction(quick: bool) -> str:
    size, rows = 600 if quick else 12800, []
    models = {
        "tandem at load 0.7": suite.tandem(size).model,
        "tandem at load 0.9999": suite.tandem(size, 0.9999).model,
        "three queues": suite.three_queues(100 if quick else 2025).model,
    }
    for name, model in models.items():
        tasks = {method: solver(model, method=method) for method in ("reduction", "contour")}
        slow, fast = race(tasks, 1 if quick else 3).values()
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (model.size, 8))
        exact = model.solve(eps=1e-16, method="reduction").G @ signs
        errors = [np.abs(task().G @ signs - exact).max() for task in tasks.values()]
        times = [f"{slow:.2f}", f"{fast:.2f}", f"{slow / fast:.1f}"]
        rows.append([name, f"{model.size:,}", *times, *map("{:.0e}".format, errors)])
    header = ["Model", "Phases", "Reduction (s)", "Contour (s)", "Ratio", "Its error", "Contour's"]
    return markdown(header, rows)


def automatic_choice(quick: bool) -> str:
    size, rows = 600 if quick else 6400, []
    models = {f"Jackson case {k}": gallery.jackson(size, *c) for k, c in enumerate(CASES, 1)}
    models["on/off sources"] = suite.sources(size).model
    for name, model in list(models.items())[-2 if quick else 0 :]:
        tasks = {
            method: partial(model.solve, method=method, workers=1)
            for method in ("auto", "reduction")
        }
        auto, reduction = race(tasks, 1 if quick else 4).values()
        rows.append([name, tasks["auto"]().method, f"{auto / reduction:.2f}"])
    return markdown([f"{size:,} phases", "auto takes", "auto / reduction"], rows)


def to_the_mean(size: int, method: str) -> tuple[float, float, int]:
    def work() -> float:
        pi = gallery.jackson(size).solve(method=method, workers=1).stationary()
        return pi.moment(1)

    with threadpool_limits(1):
        seconds, mean = timed(work)
    return seconds, abs(mean / 5 - 1), memory_bytes()


def million_phases(quick: bool) -> str:
    size = 1000 if quick else 1_000_000
    runs = {method: in_new_process(to_the_mean, size, method) for method in ("reduction", "auto")}
    rows = []
    for method, (seconds, error, peak) in runs.items():
        require(error < 1e-8, f"the mean is off by {error:.1e}")
        share = seconds / runs["reduction"][0]
        rows.append([method, f"{seconds:.0f}", f"{share:.2f}", f"{error:.0e}", f"{peak / 1e9:.1f}"])
    return markdown(
        [f"{size:,} phases", "Seconds", "Share", "Error of the mean", "Peak (GB)"], rows
    )


PARTS = {
    "h2lib": against_h2lib,
    "dense": against_dense,
    "reduction": against_reduction,
    "auto": automatic_choice,
    "million": million_phases,
}


if __name__ == "__main__":
    run_parts(PARTS, __doc__)
