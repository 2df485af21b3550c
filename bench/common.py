"""What the benchmarks share: the dense peer, clocks, memory gauges and tables."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.sparse import csr_array
from threadpoolctl import threadpool_info, threadpool_limits

import qbdh2

STEPS = 15

Result = TypeVar("Result")
Floats = NDArray[np.float64]


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--quick", action="store_true", help="small sizes, to try the script")
    return arguments


def output_options(description: str | None) -> argparse.Namespace:
    """For a script that writes files. The folder exists afterwards."""
    arguments = parser(description)
    arguments.add_argument("--output", type=Path, default=Path(__file__).parent / "results")
    options = arguments.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    return options


def run_parts(parts: Mapping[str, Callable[[bool], str]], description: str | None) -> None:
    """Print the table of each part that is asked for, with BLAS on one thread."""
    arguments = parser(description)
    arguments.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    options = arguments.parse_args()
    with threadpool_limits(1):
        for name in options.only:
            print(parts[name](options.quick), flush=True)
    print(setting())


def dense_blocks(model: qbdh2.QBD) -> list[Floats]:
    blocks: Any = (model.down, model.local, model.up)
    return [csr_array(block).toarray() for block in blocks]


def numpy_reduction(blocks: Sequence[Floats], steps: int = STEPS) -> Floats:
    """Plain cyclic reduction: one LU and four products a step, fewer in the last."""
    down, local, up = blocks
    size, first_down = len(down), down
    rest = hat = np.eye(size) - local
    for _ in range(steps - 1):
        both = np.linalg.solve(rest, np.hstack([down, up]))
        falls, rises = down @ both, up @ both
        rest, hat = rest - rises[:, :size] - falls[:, size:], hat - rises[:, :size]
        down, up = falls[:, :size], rises[:, size:]
    return np.asarray(np.linalg.solve(hat - up @ np.linalg.solve(rest, down), first_down), float)


def timed(task: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = task()
    return time.perf_counter() - start, result


def race(tasks: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """The best time of each task. They take turns, so that a slow spell hits all alike."""
    best = dict.fromkeys(tasks, np.inf)
    for _ in range(rounds):
        for name, task in tasks.items():
            best[name] = min(best[name], timed(task)[0])
    return best


def median_ratio(first: Callable[[], Any], second: Callable[[], Any], rounds: int) -> float:
    """For short tasks: each ratio is of two runs in a row, which share a slow spell."""
    return float(np.median([timed(first)[0] / timed(second)[0] for _ in range(rounds)]))


def memory_bytes(field: str = "VmHWM") -> int:
    """This process's peak resident memory, or with "VmRSS" its present one."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    line = next(line for line in status.read_text().splitlines() if line.startswith(field))
    return 1024 * int(line.split()[1])


def in_new_process(function: Callable[..., Result], *arguments: Any) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def started(site: Path | None) -> ProcessPoolExecutor:
    """A process that imports qbdh2 from this folder."""
    with patch.object(sys, "path", [*([os.fspath(site.resolve())] if site else []), *sys.path]):
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        pool.submit(int).result()
    return pool


def require(condition: bool, message: str) -> None:
    """A wrong answer ends a benchmark; a slow one is only reported."""
    if not condition:
        sys.exit(f"wrong answer: {message}")


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def setting() -> str:
    """Versions, BLAS and hardware."""
    processor, cpuinfo = platform.processor(), Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    libraries = sorted(
        f"{info['internal_api']} {info['version']} ({info.get('architecture')})"
        for info in threadpool_info()
        if info["user_api"] == "blas"
    )
    return (
        f"qbdh2 {qbdh2.__version__}, Python {platform.python_version()}, NumPy {np.__version__}, "
        f"SciPy {scipy.__version__}; BLAS: {', '.join(libraries)}; "
        f"{os.cpu_count()} cores of {processor}, {platform.system()} {platform.machine()}"
    )
