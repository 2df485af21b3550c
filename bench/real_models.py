"""Real queues in any order, the choice of an engine, and small dense models, on one thread."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import suite
from common import Floats, markdown, median_ratio, race, require, run_parts, timed

from qbdh2 import QBD


def checked_mean(model: QBD, **options: Any) -> float:
    return model.solve(workers=1, **options).stationary().moment(1)


def fresh_mean(model: QBD, means: list[float]) -> None:
    """A model keeps the order that it has found, so each run makes its own."""
    blocks = {role: getattr(model, role) for role in ("down", "local", "up", "boundary")}
    means.append(checked_mean(QBD(**blocks)))


def orders(quick: bool) -> str:
    rows = []
    for name, make in suite.SPARSE.items():
        # At 100,000 phases a grid has ranks near 2,000, and the sources take many minutes.
        sizes = (6000,) if name in ("three queues", "on/off sources") else (6000, 100_000)
        for size in (300,) if quick else sizes:
            natural, best = make(size)
            models = {"best": suite.reordered(natural, best), "shuffled": suite.shuffled(natural)}
            if best is not None:
                models["natural"] = natural
            means: list[float] = []
            tasks = {kind: partial(fresh_mean, model, means) for kind, model in models.items()}
            times = race(tasks, 3 if size == 6000 and name != "three queues" else 1)
            require(np.ptp(means) <= 2e-6 * means[0], f"{name}: the means are {means}")
            ratios = (
                times.get(kind, times["best"]) / times["best"] for kind in ("natural", "shuffled")
            )
            rows.append(
                [name, f"{natural.size:,}", f"{times['best']:.2f}", *map("{:.2f}".format, ratios)]
            )
    return markdown(["Model", "Phases", "Best order (s)", "Natural", "Shuffled"], rows)


def engines(quick: bool) -> str:
    makers: dict[str, Callable[[int], suite.Case]] = {
        **suite.SPARSE,
        "dense random": suite.dense_random,
        "dense, of rank 4": partial(suite.dense_random, rank=4),
    }
    sizes, rows = (100,) if quick else (100, 200, 400, 900), []
    for name, make in makers.items():
        cells = []
        for size in sizes:
            model = make(size).model
            tasks = {
                e: partial(model.solve, engine=e, workers=1) for e in ("auto", "hodlr", "dense")
            }
            times = race({e: tasks[e] for e in ("hodlr", "dense")}, 1 if size > 200 else 5)
            best = min(times, key=times.__getitem__)
            rounds = 1 if quick else 3 if timed(tasks["auto"])[0] > 0.5 else 15
            cells.append(f"{median_ratio(tasks['auto'], tasks[best], rounds):.2f} ({best})")
        rows.append([name, *cells])
    return markdown(["auto / the best engine", *(f"m = {size}" for size in sizes)], rows)


def numpy_mean(down: Floats, local: Floats, up: Floats) -> float:
    """Plain cyclic reduction until `up` has vanished, then R and level 0. It checks nothing."""
    size, falls, rises = len(down), down, up
    identity = np.eye(size)
    rest = hat = identity - local
    while rises.max() > 1e-15:
        both = np.linalg.solve(rest, np.hstack([falls, rises]))
        after_fall, after_rise = falls @ both, rises @ both
        hat = hat - after_rise[:, :size]
        rest = rest - after_rise[:, :size] - after_fall[:, size:]
        falls, rises = after_fall[:, :size], after_rise[:, size:]
    r = up @ np.linalg.inv(hat)
    levels = np.linalg.inv(identity - r)
    balance, weights = local + down + r @ down - identity, levels.sum(axis=1)
    balance[:, 0] = weights
    return float(np.linalg.solve(balance.T, identity[0]) @ r @ levels @ weights)


def our_mean(down: Floats, local: Floats, up: Floats) -> float:
    return checked_mean(QBD(down=down, local=local, up=up))


def small_models(quick: bool) -> str:
    rows = []
    for size in (10, 40) if quick else (10, 20, 40, 100, 200, 400, 800):
        blocks = suite.dense_blocks(size)
        tasks = {mean: partial(mean, *blocks) for mean in (our_mean, numpy_mean)}
        require(abs(tasks[our_mean]() / tasks[numpy_mean]() - 1) < 1e-10, "the means differ")
        ours, theirs = race(
            tasks, 3 if quick else max(3, min(500, 200_000 // size**2 * 5))
        ).values()
        rows.append([size, f"{1e3 * ours:.3g}", f"{1e3 * theirs:.3g}", f"{ours / theirs:.2f}"])
    return markdown(["Phases", "qbdh2 (ms)", "NumPy (ms)", "Ratio"], rows)


PARTS = {"orders": orders, "engines": engines, "small": small_models}


if __name__ == "__main__":
    run_parts(PARTS, __doc__)
