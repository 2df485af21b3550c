"""The sets of inner loops against one another, and one build of the core against another.

Each runs in a process of its own, and they take many short turns, so that a slow spell hits all
alike. Make the other build with `make build/variant-clang/installed`, and name its `site` folder.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import suite
from common import STEPS, markdown, parser, setting, started, timed
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits

from qbdh2 import QBD, gallery
from qbdh2.native import tree as native

# The model, its size, and the options of its solve.
TASKS: dict[str, tuple[Callable[[int], QBD], int, dict[str, Any]]] = {
    "reduction, band 1": (gallery.random_banded, 800, {"steps": STEPS}),
    "reduction, band 8": (partial(gallery.random_banded, bandwidth=8), 800, {"steps": 6}),
    "contour, band 1": (gallery.random_banded, 3200, {"method": "contour"}),
    "contour, grid": (lambda size: suite.three_queues(size).model, 600, {"method": "contour"}),
    "dense": (lambda size: suite.dense_random(size).model, 120, {}),
}


@cache
def prepared(task: str, shrink: int) -> Any:
    threadpool_limits(1)
    if task == "DGEMM":
        a = np.asfortranarray(np.random.default_rng(0).random((1000 // shrink,) * 2))
        return partial(dgemm, 1.0, a, a)
    make, size, options = TASKS[task]
    return partial(make(size // shrink).solve, eps=1e-12, workers=1, **options)


def run(task: str, kernels: int, shrink: int) -> tuple[float, int]:
    """The seconds and the operations."""
    native.select_kernels(allow_avx2=kernels > 0, allow_avx512=kernels > 1)
    work, before = prepared(task, shrink), native.operations()
    return timed(work)[0], native.operations() - before


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--against", type=Path, help="a folder that holds another build")
    options = arguments.parse_args()
    rounds, shrink = (1, 8) if options.quick else (15, 1)
    widest = native.select_kernels(allow_avx2=True)
    names = native.KERNELS
    with ExitStack() as stack:
        own = stack.enter_context(started(None))
        rivals = {f"{names[k]} / {names[widest]}": ((own, k), (own, widest)) for k in range(widest)}
        if options.against:
            other = stack.enter_context(started(options.against))
            for k in range(max(widest - 1, 0), widest + 1):
                rivals[f"Other build / this, {names[k]}"] = (other, k), (own, k)

        def ratio(task: str, pair: Any) -> str:
            turns = [
                [p.submit(run, task, k, shrink).result()[0] for p, k in pair] for _ in range(rounds)
            ]
            return f"{statistics.median(slow / fast for slow, fast in turns):.2f}"

        rows = [[name, *(ratio(task, pair) for task in TASKS)] for name, pair in rivals.items()]

        def share(task: str) -> float:
            seconds, operations = own.submit(run, task, widest, shrink).result()
            peak = 2 * (1000 // shrink) ** 3 / own.submit(run, "DGEMM", widest, shrink).result()[0]
            return operations / seconds / peak

        # Only the reduction's operations are all counted.
        shares = [statistics.median(share(task) for _ in range(rounds)) for task in list(TASKS)[:2]]
        rows.append(["Share of DGEMM's rate", *map("{:.0%}".format, shares), "", "", ""])
    print(markdown(["Median of the turns", *TASKS], rows))
    if widest < len(names) - 1:
        print(f"This processor has no {' and no '.join(names[widest + 1 :])}.")
    print(setting())


if __name__ == "__main__":
    main()
