"""Pictures of the solver's work: a matrix's blocks, its convergence, and the decay of its ranks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import _gate
from .._gate import ROUNDOFF, instance
from ..decay import Bound
from ..errors import InvalidInputError
from ..hmatrix.matrix import HMatrix, unwrap
from ..models.qbd import QBD
from ..models.solution import Solution
from ..native.packed import Region, regions
from .axes import BLUE, GREY, ORANGE, axes_for, label_log_axes, log_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable


def _threshold_line(ax: Axes, height: float, label: str) -> None:
    # This also gives the axis a range when the line is all there is to draw.
    ax.update_datalim([(1, height / 2), (1, height * 2)], updatex=False)
    ax.axhline(height, color=GREY, ls="--", lw=1, label=label)


def _integer_colorbar(ax: Axes, colors: ScalarMappable, label: str) -> None:
    from matplotlib.ticker import MaxNLocator

    strip = ax.inset_axes((1.03, 0, 0.035, 1))
    ax.figure.colorbar(colors, cax=strip, label=label, ticks=MaxNLocator(integer=True))


def _corners(region: Region) -> list[tuple[int, int]]:
    rows, cols = region
    left, right, top, bottom = cols.start, cols.stop, rows.start, rows.stop
    return [(left, top), (right, top), (right, bottom), (left, bottom)]


def partition(A: HMatrix, ax: Axes | None = None) -> Axes:
    """Draw the blocks of an HMatrix: dense leaves in orange, and the others with their ranks.

    Parameters
    ----------
    A : HMatrix
        Such as `solution.G`. It is drawn in the order in which it holds its rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from qbdh2 import gallery, plot
    >>> G = gallery.jackson(100).solve(leaf_size=25).G
    >>> plot.partition(G, Figure().add_subplot()).get_xlabel()
    'column'
    """
    A = instance(A, "A", HMatrix, "an HMatrix, such as solution.G")
    ax = axes_for(ax)
    from matplotlib.collections import PolyCollection

    size = A.shape[0]
    places = list(regions(size, A.leaf_size))
    leaves = [place for place in places if place.rows == place.cols]
    others = [place for place in places if place.rows != place.cols]
    ranks = unwrap(A).tree.pack().table[:, 0]
    # Full-width borders would hide the small blocks of a deep partition.
    borders = [min(0.8, 40 * len(place.rows) / size) for place in others]
    blocks = PolyCollection(
        list(map(_corners, others)), array=ranks, cmap="Blues", edgecolors="white", lw=borders
    )
    deepest = max(A.rank, 1)
    blocks.set_clim(0, deepest)
    ax.add_collection(blocks)
    ax.add_collection(PolyCollection(list(map(_corners, leaves)), color=ORANGE, lw=0.2))
    for (rows, cols), rank in zip(others, ranks, strict=True):
        if (share := len(rows) / size) > 1 / 40:
            ax.text(
                (cols.start + cols.stop) / 2,
                (rows.start + rows.stop) / 2,
                str(rank),
                color="white" if rank > 0.55 * deepest else "black",
                fontsize=min(20, 32 * share**0.5),
                ha="center",
                va="center_baseline",
            )
    if others:
        _integer_colorbar(ax, blocks, "rank")
    title = f"{size:,} x {size:,}"
    if (saving := 8 * size**2 / A.nbytes) >= 2:
        title += f", in 1/{saving:,.0f} of a dense array's memory"
    ax.set(xlim=(0, size), ylim=(size, 0), aspect="equal", xlabel="column", ylabel="row")
    ax.set_title(title)
    ax.locator_params(integer=True, nbins=5)
    return ax


def convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw the norms of the reduced `down` and `up` at each step, and the step's largest rank.

    Only one of the two norms need vanish. After a contour solve, the curves show how much each
    refinement changed the two integrals.

    Parameters
    ----------
    solution : Solution
        The result of `QBD.solve`, converged or not.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from qbdh2 import QBD, plot
    >>> solution = QBD(down=2, local=-3, up=1).solve(shift=False)
    >>> plot.convergence(solution, Figure().add_subplot()).get_title()
    'Cyclic reduction: converged'
    """
    solution = instance(solution, "solution", Solution, "the result of QBD.solve()")
    ax = axes_for(ax)
    history = solution.history
    steps = [record.step for record in history]
    if solution.method == "contour":
        kind, curves, axes = "Contour integral", ("K", "H0"), ("refinement", "change")
    else:
        kind = "Shifted cyclic reduction" if solution.shifted else "Cyclic reduction"
        curves, axes = ("down", "up"), ("step", "inf-norm of the reduced block")
    log_plot(ax, steps, [r.down_norm for r in history], color=BLUE, marker="v", label=curves[0])
    log_plot(ax, steps, [r.up_norm for r in history], color=ORANGE, marker="^", label=curves[1])
    _threshold_line(ax, solution.eps, f"eps = {solution.eps:g}")
    outcome = "converged" if solution.converged else "not converged"
    label_log_axes(ax, *axes, f"{kind}: {outcome}")
    # Quadratic convergence can overshoot by hundreds of decades.
    ax.set_ylim(bottom=max(ax.get_ylim()[0], solution.eps * 1e-12))
    if solution.method != "contour" and any(record.rank for record in history):
        shown = history[:: -(-len(history) // 20)]
        top = ax.secondary_xaxis("top")
        top.set_xticks([r.step for r in shown], [str(r.rank) for r in shown])
        top.set_xlabel("largest rank")
    ax.legend(loc="best")
    return ax


def decay(values: ArrayLike, ax: Axes | None = None, *, bound: Bound | None = None) -> Axes:
    """Draw the singular values of an off-diagonal block, with a curve for each step.

    Parameters
    ----------
    values : array_like
        A row for each step, as from `decay.singular_values`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new pyplot figure.
    bound : Bound, optional
        The result of `decay.bound`, to be drawn beside them.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from qbdh2 import decay, gallery, plot
    >>> values = decay.singular_values(gallery.jackson(60), 3)
    >>> plot.decay(values, Figure().add_subplot()).get_ylabel()
    'singular value'
    """
    if isinstance(values, QBD):
        raise InvalidInputError("values is a QBD; pass decay.singular_values(model)")
    table = _gate.real_array(values, "values")
    if table.ndim != 2 or not len(table) or (table < 0).any():
        raise InvalidInputError(
            "values must hold a row of nonnegative numbers for each step, as from "
            f"decay.singular_values, but has shape {table.shape} and minimum {table.min(initial=0)}"
        )
    if bound is not None:
        instance(bound, "bound", Bound, "the result of decay.bound(model)")
    ax = axes_for(ax)
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    indices = np.arange(1, table.shape[1] + 1)
    colors = ScalarMappable(Normalize(0, max(len(table) - 1, 1)), "viridis_r")
    for row, color in zip(table, colors.to_rgba(np.arange(len(table))), strict=True):
        log_plot(ax, indices, row, color=color, marker="o", ms=2.5, lw=1)
    _threshold_line(ax, ROUNDOFF, "machine precision")
    if bound:
        # Follow the bound down to machine precision, unless that would squash the values.
        ahead = bound.local(np.arange(1, max(5 * len(indices), 150)))
        if ahead[-1] <= ROUNDOFF:
            indices = np.arange(1, max(len(indices), int(np.sum(ahead > ROUNDOFF)) + 1) + 1)
        label = "bound" + (f", from step {bound.step}" if bound.step else "")
        log_plot(ax, indices, bound.local(indices), color=ORANGE, label=label)
    title = "The largest south-western block of local"
    label_log_axes(ax, "index", "singular value", title)
    _integer_colorbar(ax, colors, "step")
    ax.legend(loc="best")
    return ax
