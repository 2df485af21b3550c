"""Tables 1 and 2 of the paper: 15 steps on one thread, by dense NumPy, H2Lib and the core.

Each cell is added to a CSV file as it ends, and a new run carries on where the last one stopped.
"""

from __future__ import annotations

import csv
import io
from functools import partial
from pathlib import Path

import numpy as np
from common import STEPS, dense_blocks, markdown, numpy_reduction, parser, race, setting, timed
from paper import TABLE_1, TABLE_2
from threadpoolctl import threadpool_limits

from qbdh2 import QBD, available_engines, gallery

THRESHOLDS = ("1e-16", "1e-12", "1e-8")
KEY = ("size", "band", "method", "eps")
FIELDS = (
    *KEY,
    "seconds",
    "residual",
    "rank",
    "megabytes",
    "error_estimate",
    "leaf_size",
    "setting",
)

Cell = dict[str, str]
Cells = dict[tuple[str, ...], Cell]


def problems(table: int, quick: bool) -> dict[int, tuple[int, int]]:
    """(size, band) for each row's label."""
    if table == 1:
        return {size: (size, 1) for size in list(TABLE_1)[: 2 if quick else None]}
    return {band: (200 if quick else 1600, band) for band in list(TABLE_2)[: 2 if quick else None]}


def results_file(folder: Path, table: int, quick: bool) -> Path:
    return folder / f"table{table}{'-quick' * quick}.csv"


def read_cells(path: Path) -> Cells:
    text = path.read_text() if path.exists() else ""
    whole_lines = text[: text.rfind("\n") + 1]
    return {tuple(c[k] for k in KEY): c for c in csv.DictReader(io.StringIO(whole_lines))}


def write_cells(path: Path, cells: Cells) -> None:
    draft = path.with_suffix(".tmp")
    with draft.open("w", newline="") as file:
        writer = csv.DictWriter(file, FIELDS)
        writer.writeheader()
        writer.writerows(cells.values())
    draft.replace(path)


def measure_dense(model: QBD) -> Cell:
    down, local, up = blocks = dense_blocks(model)
    seconds, g = timed(partial(numpy_reduction, blocks))
    if seconds < 1:
        seconds = race({0: partial(numpy_reduction, blocks)}, 3)[0]
    residual = np.abs(down + (local + up @ g) @ g - g).sum(axis=1).max()
    return {
        "seconds": f"{seconds:.3g}",
        "residual": f"{residual:.1e}",
        "megabytes": f"{g.nbytes / 1e6:.3g}",
    }


def measure(model: QBD, band: int, engine: str, eps: float) -> Cell:
    # H2Lib gets larger leaves for wider bands, as the core gives itself.
    leaf_size = min(max(64, 10 * band), model.size // 2) if engine == "h2lib" else None
    solve = partial(model.solve, eps=eps, steps=STEPS, engine=engine, leaf_size=leaf_size)
    seconds, solution = timed(partial(solve, workers=1))
    if seconds < 1:
        seconds = race({0: partial(solve, workers=1)}, 3)[0]
    return {
        "seconds": f"{seconds:.3g}",
        "residual": f"{solution.residual:.1e}",
        "rank": str(max(record.rank for record in solution.history)),
        "megabytes": f"{solution.G.nbytes / 1e6:.3g}",
        "error_estimate": f"{solution.error_estimate:.0e}" if engine == "hodlr" else "",
        "leaf_size": str(solution.G.leaf_size),
    }


def fill(path: Path, rows: dict[int, tuple[int, int]], dense_limit: int) -> Cells:
    cells = read_cells(path)
    engines = [engine for engine in ("h2lib", "hodlr") if engine in available_engines()]
    for size, band in rows.values():
        model = gallery.random_banded(size, band)
        methods = [("dense", "")] * (size <= dense_limit)
        for method, eps in methods + [(engine, eps) for eps in THRESHOLDS for engine in engines]:
            key = (str(size), str(band), method, eps)
            if key not in cells:
                cell = measure(model, band, method, float(eps)) if eps else measure_dense(model)
                cells[key] = dict(zip(KEY, key, strict=True)) | cell | {"setting": setting()}
                write_cells(path, cells)
                print(*key, cell, flush=True)
    return cells


def report(table: int, rows: dict[int, tuple[int, int]], cells: Cells) -> str:
    lines: list[list[object]] = []
    for label, (size, band) in rows.items():
        printed = (TABLE_1 if table == 1 else TABLE_2)[label]
        for eps, (seconds, residual) in zip(("", *THRESHOLDS), printed, strict=True):
            peer = cells.get((str(size), str(band), "h2lib" if eps else "dense", eps), {})
            core = cells.get((str(size), str(band), "hodlr", eps), {})

            def both(field: str, peer: Cell = peer, core: Cell = core) -> str:
                found = [cell[field] for cell in (peer, core) if cell.get(field)]
                return " / ".join(found)

            lead = f"{float(peer['seconds']) / float(core['seconds']):.0f}" if peer and core else ""
            comparable = table == 1 or size == 1600
            paper = f"{seconds:g}, {residual:.1e}" if comparable else ""
            figures = map(both, ("residual", "error_estimate", "rank", "megabytes"))
            lines.append([label, eps or "dense", paper, both("seconds"), lead, *figures])
    header = ["m" if table == 1 else "Band", "eps", "Paper: s, residual", "Seconds", "Lead"]
    header += ["Residual", "Error estimate", "Rank", "G (MB)"]
    settings = "\n".join(sorted({cell["setting"] for cell in cells.values()}))
    legend = "A pair is H2Lib / core; the estimate is the core's."
    return f"{markdown(header, lines)}\n{legend} {settings}\n"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--table", type=int, choices=(1, 2), help="only this one")
    arguments.add_argument("--dense-limit", type=int, default=1600, help="the largest dense run")
    arguments.add_argument("--output", type=Path, default=Path(__file__).parent / "results")
    options = arguments.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for table in [options.table] if options.table else (1, 2):
        path, rows = (
            results_file(options.output, table, options.quick),
            problems(table, options.quick),
        )
        with threadpool_limits(1):
            text = report(table, rows, fill(path, rows, options.dense_limit))
        path.with_suffix(".md").write_text(text)
        print(f"\nTable {table}\n\n{text}")


if __name__ == "__main__":
    main()
