"""A long buffer beside the unlimited queue, and a level-dependent chain beside SuperLU.

One thread. Each time runs from the blocks to the checked mean, in a process of its own.
"""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import in_new_process, markdown, memory_bytes, parser, race, require, setting, timed
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from qbdh2 import QBD, AccuracyWarning, Chain, Level, gallery

# (arrival, service, routing)
BUFFERS = {
    "tandem at load 0.67": ((1, 0), (1.5, 2), (1, 0)),
    "Jackson case 7": ((1, 1), (2, 2), (0.4, 0.4)),
    "tandem at load 0.99999": ((1, 0), (1.00001, 2), (1, 0)),
    "tandem at load 1.5": ((1.5, 0), (1, 2), (1, 0)),
}


def buffer_row(name: str, size: int, top: int) -> list[object]:
    warnings.simplefilter("error", AccuracyWarning)
    model, means = gallery.jackson(size, *BUFFERS[name]), {}

    def fresh() -> QBD:
        return QBD(down=model.down, local=model.local, up=model.up, boundary=model.boundary)

    def unlimited() -> None:
        # An overloaded queue has no mean, so its G alone stands for it.
        solution = fresh().solve(workers=1)
        means["unlimited"] = solution.stationary().moment(1) if model.drift < 0 else np.inf

    def finite() -> None:
        means["finite"] = fresh().to_chain(top).stationary(workers=1).moment(1)

    seconds = race({"unlimited": unlimited, "finite": finite}, 2)
    if BUFFERS[name][2][1] == 0:
        logs = np.arange(top + 1) * np.log(BUFFERS[name][0][0] / BUFFERS[name][1][0])
        right = np.average(np.arange(top + 1), weights=np.exp(logs - logs.max()))
    else:
        right = means["unlimited"]
    require(abs(means["finite"] / right - 1) < 1e-8, f"{name}: {means['finite']} for {right}")
    ratio = seconds["finite"] / seconds["unlimited"]
    return [name, f"{seconds['unlimited']:.2f}", f"{seconds['finite']:.2f}", f"{ratio:.1f}"]


def many_servers(size: int, levels: int) -> tuple[list[list[Any]], float]:
    """M/M/inf feeds a finite queue. Returns down, local and up of each level, and the mean.

    Half the servers are busy on average, and the last level's arrivals skip them.
    """
    index = np.arange(size)
    onwards = sp.csr_array((np.ones(size), (index, np.minimum(index + 1, size - 1))))
    serve, eye = 1.25 * sp.eye_array(size, k=-1, format="csr"), sp.eye_array(size, format="csr")
    blocks = [[2 * n / levels * onwards if n else None, serve, eye] for n in range(levels)]
    blocks[-1][1:] = [serve + onwards, None]
    logs = np.cumsum(np.log(np.r_[1, levels / 2 / np.arange(1, levels)]))
    return blocks, float(np.average(np.arange(levels), weights=np.exp(logs - logs.max())))


def by_levels(blocks: list[list[Any]]) -> float:
    warnings.simplefilter("error", AccuracyWarning)
    chain = Chain([Level(*three) for three in blocks], time="continuous", normalize=True)
    return chain.stationary(workers=1).moment(1)


def by_superlu(ordering: Any, blocks: list[list[Any]]) -> float:
    """With a likely state drained, no pivoting, and SuperLU's symmetric mode."""
    levels, size = len(blocks), blocks[0][1].shape[0]
    parts = [
        (part.data, part.row + n * size, part.col + (n + step) * size)
        for n, three in enumerate(blocks)
        for step, part in enumerate((b if b is None else b.tocoo() for b in three), -1)
        if part is not None
    ]
    rates, rows, cols = map(np.concatenate, zip(*parts, strict=True))
    moves, pin = sp.csc_array((rates, (cols, rows))), np.zeros(levels * size)
    pin[levels // 2 * size] = 1
    matrix = sp.csc_array(sp.diags_array(moves.sum(axis=0) + pin) - moves)
    del parts, rates, rows, cols, moves
    weights = splu(matrix, ordering, 0.0, options={"SymmetricMode": True}).solve(pin)
    return float(np.average(np.arange(levels), weights=weights.reshape(levels, size).sum(axis=1)))


def measure(method: Any, size: int, levels: int) -> tuple[float, int]:
    blocks, right = many_servers(size, levels)
    before = memory_bytes("VmRSS")
    with threadpool_limits(1):
        seconds, mean = timed(partial(method, blocks))
    require(abs(mean / right - 1) < 1e-8, f"{mean} for {right}")
    return seconds, memory_bytes() - before


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    size, top = (200, 10_000) if quick else (5000, 10**6)
    header = [f"{size:,} phases", "Unlimited (s)", f"{top:,} levels (s)", "Ratio"]
    print(
        markdown(header, [in_new_process(buffer_row, name, size, top) for name in BUFFERS]),
        flush=True,
    )

    size, levels = (150, 12) if quick else (2000, 500)
    runs = [("qbdh2", by_levels, levels)]
    runs += [(f"splu ({o})", partial(by_superlu, o), levels) for o in ("MMD_AT_PLUS_A", "COLAMD")]
    runs += [("qbdh2", by_levels, 10 * levels)]
    found = [in_new_process(measure, method, size, count) for _, method, count in runs]
    rows = [
        [name, f"{count:,}", f"{seconds:.1f}", f"{seconds / found[0][0]:.2f}", f"{peak / 1e6:,.0f}"]
        for (name, _, count), (seconds, peak) in zip(runs, found, strict=True)
    ]
    print(markdown([f"{size:,} phases", "Levels", "Seconds", "Over the first", "Peak MB"], rows))
    print(setting())


if __name__ == "__main__":
    main()
