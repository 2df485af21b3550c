"""What the pictures share: their Axes, colours and logarithmic scales."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._gate import instance
from ..errors import MissingDependencyError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

BLUE, ORANGE, GREY = "#1f6fb2", "#d95f02", "#444444"


def axes_for(ax: Any) -> Axes:
    """`ax` once it is checked, or for None that of a new pyplot figure."""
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


def log_plot(ax: Axes, x: ArrayLike, y: ArrayLike, **style: Any) -> Line2D:
    """Draw a curve for a logarithmic scale, in which zeros leave gaps."""
    heights = np.asarray(y, float)
    return ax.plot(x, np.where(heights > 0, heights, np.nan), **style)[0]


def label_log_axes(ax: Axes, x: str, y: str, title: str) -> None:
    """Make the vertical scale logarithmic and the horizontal one whole, and name them."""
    ax.set_yscale("log")
    ax.set(xlabel=x, ylabel=y, title=title)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.grid(alpha=0.25)
