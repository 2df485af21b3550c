"""Cyclic reduction against dense NumPy, H2Lib and itself on more threads."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from common import (
    STEPS,
    dense_blocks,
    markdown,
    numpy_reduction,
    race,
    require,
    run_parts,
    timed,
)

from qbdh2 import QBD, available_engines, gallery
from qbdh2.engines import h2lib

Row = tuple[str, str, str]


def solver(model: QBD, engine: str = "hodlr", **options: Any) -> Any:
    options = {"eps": 1e-12, "steps": STEPS, "workers": 1} | options
    return partial(model.solve, engine=engine, **options)


def ratio(name: str, slow: float, fast: float) -> Row:
    return name, f"{slow:.3g} s / {fast:.3g} s", f"{slow / fast:.2f}"


def against_dense(quick: bool) -> list[Row]:
    model = gallery.random_banded(200 if quick else 1600)
    dense_time, g = timed(partial(numpy_reduction, dense_blocks(model)))
    core_time = race({"core": solver(model)}, 3)["core"]
    difference = np.abs(solver(model)().G.toarray() - g).max()
    require(difference <= 1e-9, f"G differs from the dense one by {difference:.1e}")
    return [
        ratio(f"Dense NumPy / core, m = {model.size:,}", dense_time, core_time),
        ("Largest difference in G", "", f"{difference:.1e}"),
    ]


def against_h2lib(quick: bool) -> list[Row]:
    if "h2lib" not in available_engines():
        return [("H2Lib / core", "H2Lib is not installed", "")]
    model, rows = gallery.random_banded(200 if quick else 12800), []
    trial = gallery.random_banded(model.size // 8)
    for eps in (1e-8, 1e-12, 1e-16):
        leaves = race({n: solver(trial, "h2lib", eps=eps, leaf_size=n) for n in (32, 64, 128)}, 1)
        leaf_size = min(leaves, key=leaves.__getitem__)
        before_time, ours = timed(solver(model, eps=eps))
        inside = h2lib.seconds_inside()
        their_time, theirs = timed(solver(model, "h2lib", eps=eps, leaf_size=leaf_size))
        inside = (h2lib.seconds_inside() - inside) / their_time
        our_time = min(before_time, timed(solver(model, eps=eps))[0])
        require(ours.residual <= 10 * theirs.residual + 1e-14, "the residual is above H2Lib's")
        rows += [
            ratio(f"H2Lib / core, m = {model.size:,}, eps = {eps:g}", their_time, our_time),
            (
                f"Their residuals; H2Lib's best leaves are {leaf_size}",
                f"{theirs.residual:.2e} / {ours.residual:.2e}",
                f"{inside:.1%} inside H2Lib",
            ),
        ]
    return rows


def threads(quick: bool) -> list[Row]:
    model = gallery.random_banded(400 if quick else 12800)
    times = race({workers: solver(model, workers=workers) for workers in (1, 2)}, 3)
    return [ratio(f"One thread / two, m = {model.size:,}", times[1], times[2])]


PARTS = {"dense": against_dense, "h2lib": against_h2lib, "threads": threads}


def table(part: Callable[[bool], list[Row]], quick: bool) -> str:
    return markdown(["Comparison", "Measured", "Result"], part(quick))


if __name__ == "__main__":
    run_parts({name: partial(table, part) for name, part in PARTS.items()}, __doc__)
