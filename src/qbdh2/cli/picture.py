"""The picture of --plot. It bypasses pyplot, and so needs no display."""

from __future__ import annotations

from importlib import import_module

from ..errors import InvalidInputError
from ..files.atomic import replacing
from ..models.solution import Solution
from .analysis import Analysis

SUFFIXES = (".png", ".pdf", ".svg")


def require_matplotlib() -> None:
    try:
        import_module("matplotlib.figure")
    except ImportError:
        raise InvalidInputError("--plot needs matplotlib; run pip install matplotlib") from None


def draw(path: str, solution: Solution, analysis: Analysis) -> None:
    from matplotlib.figure import Figure

    from .. import plot

    panels = 2 if analysis.stationary is None else 3
    figure = Figure(figsize=(5 * panels, 4.6), layout="constrained")
    plot.convergence(solution, ax=figure.add_subplot(1, panels, 1))
    plot.partition(solution.G, ax=figure.add_subplot(1, panels, 2))
    if analysis.stationary is not None:
        plot.stationary(analysis.stationary, ax=figure.add_subplot(1, panels, 3))
    verdict = "converged" if solution.converged else "NOT CONVERGED"
    figure.suptitle(
        f"G of size {solution.model.size:,}: {verdict}, "
        f"with an error estimate of {solution.error_estimate:.1e}"
    )
    with replacing(path) as stream:
        figure.savefig(stream, format=path.rpartition(".")[2].lower(), dpi=150)
