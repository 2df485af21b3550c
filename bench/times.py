"""Two moments and the 99th percentile of the sojourn time, beside a solve and the textbook formula.

One thread. The time includes the stationary distribution, but not G.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial

import hard_models as hard
import numpy as np
from common import dense_blocks, markdown, parser, require, setting, timed
from scipy.linalg import expm, lu_factor, lu_solve
from scipy.optimize import brentq
from threadpoolctl import threadpool_limits

from qbdh2 import QBD, AccuracyWarning, Solution, gallery

Numbers = tuple[float, float, float]

# Each model, with the rate of its sojourn time where that is exponential.
MODELS: dict[str, tuple[Callable[[int], QBD], float | None]] = {
    "tandem at load 0.67": (
        partial(gallery.jackson, arrival=(1, 0), service=(1.5, 2), routing=(1, 0)),
        0.5,
    ),
    "tandem at load 0.999": (
        partial(gallery.jackson, arrival=(0.999, 0), service=(1, 2), routing=(1, 0)),
        0.001,
    ),
    "Jackson case 7": (gallery.jackson, None),
    "on/off sources": (lambda m: hard.on_off(m - 1, 40 / m, 1 - 40 / m, 2500), None),
}


def ours(solution: Solution) -> Numbers:
    time = solution.stationary().sojourn_time()
    return time.moment(1), time.moment(2), time.isf(0.01)


def by_kronecker(solution: Solution) -> Numbers:
    """The positions follow y R^d X(t), where X' = X stay + R X down: a system of order m^2.

    The percentile takes one exponential of a short step, and then products with a vector.
    """
    down, local, up = dense_blocks(solution.model)
    r, size = solution.R.toarray(), len(down)
    generator = np.kron(np.eye(size), (local + up).T) + np.kron(r, down.T)
    weights = np.kron(
        solution.stationary().level(0) @ np.linalg.inv(np.eye(size) - r), np.ones(size)
    )
    weights /= weights @ up.ravel()
    factors = lu_factor(-generator)
    once = lu_solve(factors, up.ravel())
    mean, second = weights @ once, 2 * weights @ lu_solve(factors, once)
    step = 1 / np.abs(generator).sum(axis=1).max()
    onwards, state, time = expm(step * generator), up.ravel(), 0.0
    while weights @ (later := onwards @ state) > 0.01:
        state, time = later, time + step
    series = []
    for k in range(1, 20):
        series.append(weights @ state)
        state = generator @ state / k
    rest = brentq(lambda t: float(np.polyval(series[::-1], t)) - 0.01, 0, step)
    return float(mean), float(second), time + rest


def large_row(name: str, size: int) -> tuple[list[object], float]:
    make, rate = MODELS[name]
    model = make(size)
    solve_time, solution = timed(partial(model.solve, workers=1))
    seconds, found = timed(partial(ours, solution))
    if rate:
        right = 1 / rate, 2 / rate**2, math.log(100) / rate
        require(np.allclose(found, right, rtol=1e-6, atol=0), f"{name}: {found} for {right}")
    return [
        name,
        f"{size:,}",
        f"{solve_time:.2f}",
        f"{seconds:.2f}",
        f"{seconds / solve_time:.1f}",
    ], seconds


def small_row(size: int) -> list[object]:
    solution = gallery.jackson(size).solve(workers=1)
    (seconds, found), (textbook, right) = (
        timed(partial(f, solution)) for f in (ours, by_kronecker)
    )
    require(np.allclose(found, right, rtol=1e-6, atol=0), f"m = {size}: {found} for {right}")
    return [size, f"{seconds:.3f}", f"{textbook:.3f}", f"{textbook / seconds:.2g}"]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    warnings.simplefilter("error", AccuracyWarning)
    sizes, rows = (100, 200) if quick else (5000, 20_000), []
    with threadpool_limits(1):
        for name in MODELS:
            (small, before), (large, after) = (large_row(name, size) for size in sizes)
            rows += [[*small, ""], [*large, f"{after / before:.1f}"]]
        print(
            markdown(["Model", "m", "Solve (s)", "Times (s)", "In solves", "Growth"], rows),
            flush=True,
        )
        rows = [small_row(size) for size in ((10,) if quick else (10, 30, 60))]
    print(markdown(["m", "qbdh2 (s)", "Kronecker (s)", "Ratio"], rows))
    print(setting())


if __name__ == "__main__":
    main()
