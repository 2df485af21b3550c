"""The ten Jackson networks of Motyer and Taylor by cyclic reduction, against their product form."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
from common import in_new_process, markdown, memory_bytes, parser, require, setting, timed

from qbdh2 import AccuracyWarning, Stationary, gallery

# (arrival, service, routing)
CASES = [
    ((1, 0), (1.5, 2), (1, 0)),
    ((1, 0), (2, 1.5), (1, 0)),
    ((0, 1), (1.5, 2), (0, 1)),
    ((0, 1), (2, 1.5), (0, 1)),
    ((1, 1), (2, 2), (0.1, 0.8)),
    ((1, 1), (2, 2), (0.8, 0.1)),
    ((1, 1), (2, 2), (0.4, 0.4)),
    ((1, 1), (10, 10), (0.5, 0.5)),
    ((1, 5), (10, 15), (0.4, 0.9)),
    ((5, 1), (15, 10), (0.9, 0.4)),
]
HEADER = [
    "Case",
    "Steps",
    "Solve (s)",
    "π and two moments (s)",
    "Share",
    "Error of π",
    "Relative error of the mean",
    "Peak (GB)",
]


def loads(case: Sequence[tuple[float, float]]) -> tuple[float, float]:
    (l1, l2), (mu1, mu2), (p, q) = case
    return (l1 + q * l2) / ((1 - p * q) * mu1), (l2 + p * l1) / ((1 - p * q) * mu2)


def run_case(number: int, size: int) -> list[object]:
    warnings.simplefilter("error", AccuracyWarning)
    r1, r2 = loads(case := CASES[number - 1])
    solve_time, solution = timed(partial(gallery.jackson(size, *case).solve, method="reduction"))

    def with_moments() -> tuple[Stationary, float, float]:
        pi = solution.stationary()
        return pi, pi.moment(1), pi.moment(2)

    pi_time, (pi, mean, _) = timed(with_moments)
    phases = (1 - r2) * r2 ** np.arange(size)
    error = max(np.abs(pi.level(n) - (1 - r1) * r1**n * phases).max() for n in range(20))
    mean_error = abs(mean * (1 - r1) / r1 - 1)
    require(error <= 1e-10 and mean_error <= 1e-8, f"case {number}: {error:.1e}, {mean_error:.1e}")
    times = [f"{solve_time:.1f}", f"{pi_time:.1f}", f"{pi_time / solve_time:.2f}"]
    errors = [f"{error:.0e}", f"{mean_error:.0e}"]
    return [number, solution.steps, *times, *errors, f"{memory_bytes() / 1e9:.1f}"]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--size", type=int, default=100_000)
    arguments.add_argument("--cases", type=int, nargs="+", choices=range(1, 11))
    options = arguments.parse_args()
    size = 2000 if options.quick else options.size
    cases = options.cases or ((3, 7) if options.quick else range(1, 11))
    print(f"m = {size:,}\n")
    print(markdown(HEADER, [in_new_process(run_case, number, size) for number in cases]))
    print(setting())


if __name__ == "__main__":
    main()
