"""Figure 3 of the paper, from the results that tables.py has written."""

from __future__ import annotations

import sys

from common import output_options
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from tables import THRESHOLDS, Cells, read_cells, results_file


def draw(axes: Axes, cells: Cells, along: str) -> None:
    curves = [("dense", "", "dense NumPy", "k", "-", "s")]
    for method, name, style, marker in (("h2lib", "H2Lib", "--", "^"), ("hodlr", "core", "-", "o")):
        curves += [
            (method, eps, f"{name}, {eps}", f"C{k}", style, marker)
            for k, eps in enumerate(THRESHOLDS)
        ]
    for method, eps, label, colour, style, marker in curves:
        points = sorted(
            (int(cell[along]), float(cell["seconds"]))
            for cell in cells.values()
            if (cell["method"], cell["eps"]) == (method, eps)
        )
        if points:
            x, y = zip(*points, strict=True)
            axes.loglog(
                x, y, color=colour, linestyle=style, marker=marker, markersize=4, label=label
            )
    ticks = sorted({int(cell[along]) for cell in cells.values()})
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set(xlabel=along, ylabel="seconds for 15 steps")
    axes.grid(alpha=0.3)


def main() -> None:
    options = output_options(__doc__)
    figure = Figure(figsize=(10, 4), layout="constrained")
    for table, along, title in ((1, "size", "Tridiagonal blocks"), (2, "band", "Banded blocks")):
        path = results_file(options.output, table, options.quick)
        if not (cells := read_cells(path)):
            sys.exit(f"{path} has no results; run tables.py first, with the same options")
        axes = figure.add_subplot(1, 2, table, title=title)
        draw(axes, cells, along)
    figure.axes[0].legend(fontsize="small")
    figure.savefig(options.output / "figure3.png", dpi=100)
    print(options.output / "figure3.png")


if __name__ == "__main__":
    main()
