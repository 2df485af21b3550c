"""Pictures, drawn with matplotlib (the extra `plot`). Each function returns its Axes.

Given `ax`, a function draws there and leaves pyplot alone. Otherwise it opens a pyplot figure.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _gate
from ._gate import ROUNDOFF, instance
from .answers.duration import Duration
from .answers.stationary import Stationary
from .decay import Bound
from .errors import InvalidInputError, MissingDependencyError
from .hmatrix.matrix import HMatrix, unwrap
from .models.qbd import QBD
from .models.solution import Solution
from .native.packed import Region, regions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

__all__ = ["convergence", "decay", "duration", "joint", "partition", "stationary"]

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d95f02", "#444444"
# By default a picture of the levels leaves out this much probability below, and this much above.
_NEGLIGIBLE_HEAD, _NEGLIGIBLE_TAIL = 1e-5, 1e-8
# Up to the first number every level is drawn. A range that goes further is sampled by the second.
_MOST_LEVELS, _SAMPLED_LEVELS = 1000, 200
# A time is drawn until this share of those that take any time is left.
_LAST_SHARE = 1e-3


def _axes(ax: Any) -> Axes:
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise MissingDependencyError(
            "pictures need matplotlib, the extra `plot`: run `pip install matplotlib`, "
            'or `pip install ".[plot]"` in a clone'
        ) from error
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    return instance(ax, "ax", Axes, "a matplotlib Axes")


def _log_plot(ax: Axes, x: ArrayLike, y: ArrayLike, **style: Any) -> None:
    """Zeros leave gaps."""
    heights = np.asarray(y, float)
    ax.plot(x, np.where(heights > 0, heights, np.nan), **style)


def _threshold_line(ax: Axes, height: float, label: str) -> None:
    # This also gives the axis a range when the line is all there is to draw.
    ax.update_datalim([(1, height / 2), (1, height * 2)], updatex=False)
    ax.axhline(height, color=_GREY, ls="--", lw=1, label=label)


def _label_log_axes(ax: Axes, x: str, y: str, title: str) -> None:
    ax.set_yscale("log")
    ax.set(xlabel=x, ylabel=y, title=title)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.grid(alpha=0.25)


def _integer_colorbar(ax: Axes, colors: ScalarMappable, label: str) -> None:
    from matplotlib.ticker import MaxNLocator

    strip = ax.inset_axes((1.03, 0, 0.035, 1))
    ax.figure.colorbar(colors, cax=strip, label=label, ticks=MaxNLocator(integer=True))


def _corners(region: Region) -> list[tuple[int, int]]:
    rows, cols = region
    left, right, top, bottom = cols.start, cols.stop, rows.start, rows.stop
    return [(left, top), (right, top), (right, bottom), (left, bottom)]


def partition(A: HMatrix, ax: Axes | None = None) -> Axes:
    """The blocks of an HMatrix: dense leaves in orange, and the others with their ranks."""
    A = instance(A, "A", HMatrix, "an HMatrix, such as solution.G")
    ax = _axes(ax)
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
    ax.add_collection(PolyCollection(list(map(_corners, leaves)), color=_ORANGE, lw=0.2))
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
    """The norms of the reduced down and up at each step, with the step's largest rank on top.

    After a contour solve: how much each refinement changed the two integrals.
    """
    solution = instance(solution, "solution", Solution, "the result of QBD.solve()")
    ax = _axes(ax)
    history = solution.history
    steps = [record.step for record in history]
    if solution.method == "contour":
        kind, curves, axes = "Contour integral", ("K", "H0"), ("refinement", "change")
    else:
        kind = "Shifted cyclic reduction" if solution.shifted else "Cyclic reduction"
        curves, axes = ("down", "up"), ("step", "inf-norm of the reduced block")
    _log_plot(ax, steps, [r.down_norm for r in history], color=_BLUE, marker="v", label=curves[0])
    _log_plot(ax, steps, [r.up_norm for r in history], color=_ORANGE, marker="^", label=curves[1])
    _threshold_line(ax, solution.eps, f"eps = {solution.eps:g}")
    outcome = "converged" if solution.converged else "not converged"
    _label_log_axes(ax, *axes, f"{kind}: {outcome}")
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
    """The result of `decay.singular_values`, a curve for each step, with a `decay.bound`."""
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
    ax = _axes(ax)
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    indices = np.arange(1, table.shape[1] + 1)
    colors = ScalarMappable(Normalize(0, max(len(table) - 1, 1)), "viridis_r")
    for row, color in zip(table, colors.to_rgba(np.arange(len(table))), strict=True):
        _log_plot(ax, indices, row, color=color, marker="o", ms=2.5, lw=1)
    _threshold_line(ax, ROUNDOFF, "machine precision")
    if bound:
        # Follow the bound down to machine precision, unless that would squash the values.
        ahead = bound.local(np.arange(1, max(5 * len(indices), 150)))
        if ahead[-1] <= ROUNDOFF:
            indices = np.arange(1, max(len(indices), int(np.sum(ahead > ROUNDOFF)) + 1) + 1)
        label = "bound" + (f", from step {bound.step}" if bound.step else "")
        _log_plot(ax, indices, bound.local(indices), color=_ORANGE, label=label)
    title = "The largest south-western block of local"
    _label_log_axes(ax, "index", "singular value", title)
    _integer_colorbar(ax, colors, "step")
    ax.legend(loc="best")
    return ax


def _likely_levels(pi: Stationary, levels: int | None) -> range:
    """The first `levels`, or else those that hold nearly all the probability."""
    if levels is not None:
        return range(levels)
    left = 1 - np.cumsum(pi.level_probabilities(_MOST_LEVELS - 2))
    if left[-1] < _NEGLIGIBLE_TAIL:
        first = int(np.count_nonzero(left > 1 - _NEGLIGIBLE_HEAD))
        stop = 2 + int(np.count_nonzero(left >= _NEGLIGIBLE_TAIL))
    else:
        first = pi.level_for_tail(1 - _NEGLIGIBLE_HEAD) - 1
        stop = pi.level_for_tail(_NEGLIGIBLE_TAIL)
    # Level 0 is worth showing, unless the empty levels would fill much of the picture.
    return range(first if 4 * first > stop else 0, stop)


def _sampled(levels: range) -> list[int]:
    """Evenly spaced, with both ends, where a boundary or a full buffer may hold much mass."""
    span = levels.stop - 1 - levels.start
    gaps = min(span, _SAMPLED_LEVELS)
    return [levels.start + k * span // (gaps or 1) for k in range(gaps + 1)]


def _plain_levels(ax: Axes, last: int) -> None:
    """Whole numbers, with no offset or exponent, and few enough not to overlap."""
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.locator_params(axis="x", integer=True, nbins=max(2, min(8, 36 // len(f"{last:,}"))))


def stationary(pi: Stationary, ax: Axes | None = None, *, levels: int | None = None) -> Axes:
    """P(level = n) and P(level >= n), over the levels that hold the mass, or the first `levels`.

    By default, at most 1e-5 of the probability lies below the picture and 1e-8 above it.
    A range that goes beyond level 1,000 is drawn from about 200 evenly spaced levels.
    """
    pi = instance(pi, "pi", Stationary, "the result of solution.stationary() or chain.stationary()")
    levels = _gate.optional_count(levels, "levels")
    ax = _axes(ax)
    likely = _likely_levels(pi, levels)
    if levels is None and likely.stop > _MOST_LEVELS:
        shown = _sampled(likely)
        masses, tails = np.array([(pi.level(n).sum(), pi.tail(n)) for n in shown]).T
    else:
        shown, masses = list(likely), pi.level_probabilities(likely.stop)[likely.start :]
        tails = pi.tail(likely.stop) + np.cumsum(masses[::-1])[::-1]
    marker = "o" if len(shown) <= 80 else None
    _log_plot(ax, shown, masses, color=_BLUE, marker=marker, ms=3.5, label="P(level = n)")
    _log_plot(ax, shown, tails, color=_ORANGE, label="P(level ≥ n)")
    mean = pi.moment(1)
    title = f"Stationary distribution: mean level {mean:{'.4g' if mean < 1000 else ',.0f'}}"
    _label_log_axes(ax, "level n", "probability", title)
    _plain_levels(ax, shown[-1])
    ax.legend(loc="best")
    return ax


def joint(pi: Stationary, ax: Axes | None = None, *, levels: int | None = None) -> Axes:
    """P(level, phase) as colours, down to 1e-8, over the levels that `stationary` shows."""
    pi = instance(pi, "pi", Stationary, "the result of solution.stationary() or chain.stationary()")
    levels = _gate.optional_count(levels, "levels")
    ax = _axes(ax)
    from matplotlib.colors import LogNorm

    shown = _sampled(_likely_levels(pi, levels))
    columns = []
    for n in shown:
        vector, phases = pi.level(n), pi.phases(n)
        columns.append({phases[i]: vector[i] for i in np.flatnonzero(vector >= _NEGLIGIBLE_TAIL)})
    names: list[Any] = list({phase: None for column in columns for phase in column}) or [0]
    with suppress(TypeError):
        names = sorted(names)
    rows = {phase: row for row, phase in enumerate(names)}
    table = np.full((len(names), len(shown)), np.nan)
    for i, column in enumerate(columns):
        table[[rows[phase] for phase in column], i] = list(column.values())
    margin = max(1, (shown[-1] - shown[0]) / len(shown)) / 2
    image = ax.imshow(
        table,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        norm=LogNorm(_NEGLIGIBLE_TAIL, np.nanmax(table, initial=10 * _NEGLIGIBLE_TAIL)),
        extent=(shown[0] - margin, shown[-1] + margin, -0.5, len(names) - 0.5),
    )
    ticks = range(0, len(names), -(-len(names) // 12))
    ax.set_yticks(ticks, [str(names[row]) for row in ticks], parse_math=False)
    ax.set(xlabel="level", ylabel="phase", title="The joint distribution of level and phase")
    _plain_levels(ax, shown[-1])
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label="probability")
    return ax


def duration(time: Duration, ax: Axes | None = None, *, until: float | None = None) -> Axes:
    """P(T > t), up to `until` or until a thousandth is left, with the mean marked."""
    time = instance(time, "time", Duration, "a Duration, such as pi.sojourn_time()")
    if until is None:
        until = time.isf(_LAST_SHARE * time.sf(0)) or 1.0
        if math.isinf(until):
            raise InvalidInputError(f"the {time.name} need not end", "give `until`")
    if (until := _gate.real_number(until, "until")) <= 0:
        raise InvalidInputError(f"until must be a positive time, not {until:g}")
    ax = _axes(ax)
    times = np.linspace(0, until, _SAMPLED_LEVELS // 2 + 1)
    _log_plot(ax, times, time.sf(times), color=_BLUE, label="P(T > t)")
    if (mean := time.mean()) <= until:
        ax.axvline(mean, color=_GREY, ls="--", lw=1, label=f"mean {mean:.4g}")
    ax.update_datalim([(0, 0.5), (until, 1)])
    ax.set(yscale="log", xlabel="time t", ylabel="probability", title=f"The {time.name}")
    ax.grid(alpha=0.25)
    ax.legend(loc="best")
    return ax
