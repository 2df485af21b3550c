"""The picture of --plot. It bypasses pyplot, and so needs no display."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InvalidInputError
from ..files.atomic import replacing
from ..markov.rows import DISCRETE
from .analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SUFFIXES = (".png", ".pdf", ".svg")
_TIMES = 61


def require_matplotlib() -> None:
    """Raise InvalidInputError if it is not installed."""
    try:
        import_module("matplotlib.figure")
    except ImportError:
        raise InvalidInputError("--plot needs matplotlib; run pip install matplotlib") from None


def draw(path: str, analysis: Analysis) -> None:
    """Write a picture with a panel for each result."""
    from matplotlib.figure import Figure

    panels = _panels(analysis)
    rows = 1 if len(panels) <= 3 else 2
    columns = -(-len(panels) // rows)
    figure = Figure(figsize=(5 * columns, 4.6 * rows), layout="constrained")
    for place, panel in enumerate(panels, 1):
        panel(figure.add_subplot(rows, columns, place))
    if (solution := analysis.solution) is not None:
        verdict = "converged" if solution.converged else "NOT CONVERGED"
        figure.suptitle(
            f"G of size {solution.model.size:,}: {verdict}, "
            f"with an error estimate of {solution.error_estimate:.1e}"
        )
    with replacing(path) as stream:
        figure.savefig(stream, format=path.rpartition(".")[2].lower(), dpi=150)


def _panels(analysis: Analysis) -> list[Callable[[Axes], Axes]]:
    from .. import plot

    panels: list[Callable[[Axes], Axes]] = []
    if (solution := analysis.solution) is not None:
        panels += [partial(plot.convergence, solution), partial(plot.partition, solution.G)]
    if analysis.stationary is not None:
        panels.append(partial(plot.stationary, analysis.stationary))
    if analysis.wait is not None:
        panels.append(partial(plot.duration, analysis.wait))
    if analysis.transient is not None:
        times = np.linspace(0, analysis.figures["at_time"], _TIMES)
        if analysis.figures["time"] == DISCRETE:
            times = times.round()
        panels.append(partial(plot.over_time, analysis.transient.at(np.unique(times))))
    return panels
