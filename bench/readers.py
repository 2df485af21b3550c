"""The readers of text: peak memory over the file's size, and time over a library's reader."""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
from common import (
    Floats,
    in_new_process,
    markdown,
    memory_bytes,
    parser,
    race,
    require,
    setting,
    timed,
)
from scipy import sparse

from qbdh2.files.read import read_block

Peer = Callable[[Path], Any] | None


def write_rows(path: Path, head: str, line: str, table: Floats, tail: str = "") -> None:
    with path.open("w", newline="") as stream:
        stream.write(head)
        for part in np.array_split(table, 100):
            stream.write(line * len(part) % tuple(part.ravel().tolist()))
        stream.write(tail)


def mmread(path: Path) -> Any:
    return scipy.io.mmread(path)


def ours(path: Path) -> Any:
    return read_block(str(path), square=True)


def dense(
    path: Path, size: int, *, cell: str, gap: str, head: str = "", end: str = "\n", tail: str = ""
) -> Any:
    bytes_per_entry = len(cell % (1 / 3)) + 1
    m = int((size / bytes_per_entry) ** 0.5)
    matrix = np.random.default_rng(0).random((m, m)).round(0 if cell == "%d" else 9)
    write_rows(path, head.format(m=m), gap.join([cell] * m) + end, matrix, tail)
    return matrix


def entries(path: Path, size: int, *, head: str, line: str, order: str = "rows") -> Any:
    m = size // (3 * len(line % (size // 100, size // 100, 0.123456789)))
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(m), 3)
    cols = (rows + np.tile([0, 1, 2], m)) % m
    if "symmetric" in head:
        rows, cols = np.maximum(rows, cols), np.minimum(rows, cols)
    values = np.ones(3 * m) if line.endswith("%d\n") else (rng.random(3 * m) + 1).round(9)
    table = np.column_stack([rows + 1, cols + 1, values])
    table = rng.permutation(table) if order == "shuffled" else table
    write_rows(path, head.format(m=m, count=3 * m), line, table)
    matrix = sparse.csr_array((values, (rows, cols)))
    return matrix + matrix.T - sparse.diags(matrix.diagonal()) if "symmetric" in head else matrix


def market_array(path: Path, size: int) -> Any:
    m = int((size / 21) ** 0.5)
    matrix = np.random.default_rng(0).random((m, m))
    with path.open("wb") as stream:
        scipy.io.mmwrite(stream, matrix)
    return matrix


class Case(NamedTuple):
    write: Callable[[Path, int], Any]
    peer: Peer = None


MARKET = "%%MatrixMarket matrix coordinate real general\n{m} {m} {count}\n"
OCTAVE = "# name: A\n# type: matrix\n# rows: {m}\n# columns: {m}\n"
LONG, CSV = "%d %d %.16e\n", partial(np.loadtxt, delimiter=",")
CASES = {
    "Market": Case(partial(entries, head=MARKET, line=LONG), mmread),
    "Market, shuffled": Case(partial(entries, head=MARKET, line=LONG, order="shuffled"), mmread),
    "Market, CRLF": Case(partial(entries, head=MARKET, line="%d %d %.16e\r\n"), mmread),
    "Market, one digit": Case(partial(entries, head=MARKET, line="%d %d %d\n"), mmread),
    "Market, symmetric": Case(
        partial(entries, head=MARKET.replace("general", "symmetric"), line=LONG), mmread
    ),
    "Market array": Case(market_array, mmread),
    "CSV": Case(partial(dense, cell="%.18e", gap=","), CSV),
    "CSV, one digit": Case(partial(dense, cell="%d", gap=","), CSV),
    "Triplets": Case(partial(entries, head="", line=LONG), np.loadtxt),
    "Octave": Case(partial(dense, cell="%.17g", gap=" ", head=OCTAVE), np.loadtxt),
    "MATLAB literal": Case(partial(dense, cell="%.17g", gap=" ", head="A = [", tail="];")),
    "MATLAB literal, one line": Case(
        partial(dense, cell="%.17g", gap=" ", head="A = [", end=";", tail="];")
    ),
}


def read_and_check(path: Path, expected: Path) -> tuple[float, int, bool]:
    """The peak is that of the whole process, with the interpreter and the libraries."""
    seconds, block = timed(partial(ours, path))
    peak, matrix = memory_bytes(), pickle.loads(expected.read_bytes())
    return seconds, peak, block.shape == matrix.shape and not abs(block - matrix).max()


def measure(name: str, folder: str, quick: bool) -> list[str]:
    (write, peer), path, expected = CASES[name], Path(folder, "block"), Path(folder, "expected")
    expected.write_bytes(pickle.dumps(write(path, 10**5 if quick else 10**8)))
    task = partial(read_and_check, path, expected)
    seconds, peak, is_right = task() if quick else in_new_process(task)
    require(is_right, name)
    size, against = os.path.getsize(path), ""
    if peer:
        best = race(
            {read: partial(read, path) for read in (ours, peer)}, 5 if peer is mmread else 1
        )
        seconds = best[ours]
        against = f"{seconds / best[peer]:.1f} ({'mmread' if peer is mmread else 'loadtxt'})"
    return [
        name,
        f"{size / 1e6:.3g}",
        "" if quick else f"{peak / size:.1f}",
        f"{seconds:.2f}",
        against,
    ]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", default="", help="the cases whose names hold this text")
    options = arguments.parse_args()
    print(markdown(["File", "MB", "Peak memory / size", "Seconds", "Over a library's"], []), end="")
    with tempfile.TemporaryDirectory() as folder:
        for name in (name for name in CASES if options.only in name):
            print("|", " | ".join(measure(name, folder, options.quick)), "|", flush=True)
    print(f"\n{setting()}")


if __name__ == "__main__":
    main()
