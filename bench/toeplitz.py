"""Time block Toeplitz solves against SciPy's sparse LU and the sine transform, on one thread.

Each run is a process of its own, so that its peak memory can be read. The error is against a
known solution, in the inf-norm. The exit status is 1 if some answer is wrong, and never depends
on a time.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import Floats, in_new_process, memory_bytes, parser
from scipy import fft, sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from qbdh2.toeplitz import solve_block_toeplitz

Blocks = dict[str, Any]
Solver = Callable[[Floats], Floats]

EPS = 1e-12
LARGEST_ERROR = 1e-8
OURS, SPLU, SINE = "qbdh2", "splu (MMD_AT_PLUS_A)", "sine transform"


class Measurement(NamedTuple):
    seconds: float
    megabytes: float
    error: float


def tridiagonal(below: Floats, middle: Floats, above: Floats) -> Any:
    return sparse.diags_array([below[1:], middle, above[:-1]], offsets=[-1, 0, 1], format="csr")


def poisson(m: int) -> Blocks:
    ones = np.ones(m)
    neighbour = -sparse.eye_array(m, format="csr")
    return {"lower": neighbour, "diagonal": tridiagonal(-ones, 4 * ones, -ones), "upper": neighbour}


def convection_diffusion(m: int) -> Blocks:
    """-a u_xx - u_yy + p u_x + q u_y, with a, p, q varying in y: no two blocks commute."""
    h = 1 / (m + 1)
    y = np.linspace(h, 1 - h, m, dtype=np.float64)
    a, p, q = 1 + y**2, 40 * y * (1 - y), 5 * np.cos(3 * y)
    return {
        "lower": sparse.diags_array(-a - p * h / 2, format="csr"),
        "diagonal": tridiagonal(-1 - q * h / 2, 2 * a + 2, -1 + q * h / 2),
        "upper": sparse.diags_array(-a + p * h / 2, format="csr"),
    }


PROBLEMS = {"convection-diffusion": convection_diffusion, "Poisson": poisson}


def prepare_ours(blocks: Blocks, m: int) -> Solver:
    return lambda b: solve_block_toeplitz(b, **blocks, eps=EPS, workers=1)


def prepare_splu(blocks: Blocks, m: int) -> Solver:
    matrix: Any = sparse.csc_array((m * m, m * m))
    for name, offset in (("lower", -1), ("diagonal", 0), ("upper", 1)):
        matrix += sparse.kron(sparse.eye_array(m, k=offset), blocks[name], format="csc")
    return lambda b: np.asarray(splu(matrix, permc_spec="MMD_AT_PLUS_A").solve(b), np.float64)


def prepare_sine(blocks: Blocks, m: int) -> Solver:
    def solve(b: Floats) -> Floats:
        eigenvalues = 4 * np.sin(np.pi * np.arange(1, m + 1) / (2 * m + 2)) ** 2
        modes = fft.dstn(b.reshape(m, m), type=1, workers=1)
        modes /= eigenvalues[:, np.newaxis] + eigenvalues
        return np.asarray(fft.idstn(modes, type=1, workers=1, overwrite_x=True), np.float64).ravel()

    return solve


METHODS = {OURS: prepare_ours, SPLU: prepare_splu, SINE: prepare_sine}


def known_solution(m: int) -> Floats:
    """Rough, and with a mean, so that it holds both ends of the spectrum."""
    return np.random.default_rng(0).uniform(0, 1, (m, m))


def right_side(blocks: Blocks, x: Floats) -> Floats:
    b = x @ blocks["diagonal"].T
    b[1:] += x[:-1] @ blocks["lower"].T
    b[:-1] += x[1:] @ blocks["upper"].T
    return np.asarray(b).ravel()


def restart_peak() -> None:
    """Linux can forget the peak that building the input left. Elsewhere it hides as much."""
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")


def measure(problem: str, method: str, m: int, repeats: int) -> Measurement:
    blocks = PROBLEMS[problem](m)
    b, solve = right_side(blocks, known_solution(m)), METHODS[method](blocks, m)
    seconds, peaks = [], []
    with threadpool_limits(1):
        restart_peak()
        baseline = memory_bytes()
        for _ in range(repeats):
            start = time.perf_counter()
            x = solve(b)
            seconds.append(time.perf_counter() - start)
            peaks.append((memory_bytes() - baseline) / 1e6)
    error = float(np.abs(x - known_solution(m).ravel()).max())
    return Measurement(min(seconds), peaks[0], error)


def main() -> int:
    flags = parser(__doc__)
    flags.add_argument("--repeats", type=int, default=1, help="report the best of this many runs")
    arguments = flags.parse_args()
    if (repeats := arguments.repeats) < 1:
        flags.error("--repeats must be at least 1")
    small, large, smooth = (100, 200, 255) if arguments.quick else (1000, 4000, 4095)
    # splu is left out on the large grid, where it would need tens of gigabytes.
    cases = [
        ("convection-diffusion", small, [OURS, SPLU]),
        ("Poisson", small, [OURS, SPLU, SINE]),
        ("convection-diffusion", large, [OURS]),
        ("Poisson", large, [OURS, SINE]),
        # The sine transform is slow where m + 1 is prime, as 4,001 is, and quickest at 2^k.
        ("Poisson", smooth, [OURS, SINE]),
    ]
    print(f"Factor plus one solve, one thread, eps = {EPS:g}, best of {repeats}.\n")
    print("| Problem | m = n | Method | Seconds | Time / qbdh2's | Peak MB | Error |")
    print("|---|--:|---|--:|--:|--:|--:|")
    all_right = True
    for problem, m, methods in cases:
        results: dict[str, Measurement] = {}
        for method in methods:
            seconds, megabytes, error = results[method] = in_new_process(
                measure, problem, method, m, repeats
            )
            all_right &= error <= LARGEST_ERROR
            print(
                f"| {problem} | {m:,} | {method} | {seconds:.3f} | "
                f"{seconds / results[OURS].seconds:.2f} | {megabytes:,.0f} | {error:.1e} |",
                flush=True,
            )
    if not all_right:
        print(f"An error is above {LARGEST_ERROR:g}.", file=sys.stderr)
    return 0 if all_right else 1


if __name__ == "__main__":
    sys.exit(main())
