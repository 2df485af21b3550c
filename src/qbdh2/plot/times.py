"""Pictures with time on the horizontal axis."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _gate
from ..answers.duration import Duration
from ..answers.transient import Snapshot
from ..errors import InvalidInputError
from .axes import GREY, axes_for, log_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A time is drawn, at so many points, until this share of those that take any time is left.
_POINTS, _LAST_SHARE = 101, 1e-3


def duration(
    time: Duration, ax: Axes | None = None, *, until: float | None = None, label: str | None = None
) -> Axes:
    """Draw P(T > t) of a random time T on a logarithmic scale, and mark its mean.

    Parameters
    ----------
    time : Duration
        A wait, a sojourn, a busy period or a passage.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new pyplot figure.
    until : float, optional
        The last time. By default a thousandth of the chance P(T > 0) is left there. A time that
        need not end has no default.
    label : str, optional
        The curve's name in the legend, to compare several on one Axes.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from qbdh2 import QBD, plot
    >>> wait = QBD(down=2, local=-3, up=1).stationary().waiting_time()
    >>> plot.duration(wait, Figure().add_subplot()).get_legend_handles_labels()[1]
    ['P(T > t)', 'mean 0.5']
    """
    time = _gate.instance(time, "time", Duration, "a Duration, such as pi.sojourn_time()")
    if until is None:
        until = time.isf(_LAST_SHARE * time.sf(0)) or 1.0
        if math.isinf(until):
            raise InvalidInputError(f"the {time.name} need not end", "give `until`")
    if (until := _gate.real_number(until, "until")) <= 0:
        raise InvalidInputError(f"until must be a positive time, not {until:g}")
    ax = axes_for(ax)
    times, style = np.linspace(0, until, _POINTS), "default"
    if time._is_discrete:  # noqa: SLF001
        times, style = np.unique(np.append(np.floor(times), until)), "steps-post"
    survival = time.sf(times)
    curve = log_plot(ax, times, survival, drawstyle=style, label=label or "P(T > t)")
    if (mean := time.mean()) <= until:
        color = curve.get_color() if label else GREY
        ax.axvline(mean, color=color, ls="--", lw=1, label=f"mean {mean:.4g}")
    ax.update_datalim([(0, 0.5), (until, 1)])
    title = f"The {time.name}" + " is always 0" * (not survival.any())
    ax.set(yscale="log", xlabel="time t", ylabel="P(T > t)", title=title)
    ax.grid(alpha=0.25)
    ax.legend(loc="best")
    return ax


def over_time(
    snapshots: Iterable[Snapshot],
    ax: Axes | None = None,
    *,
    f: Callable[[Any, Any], Any] | str | None = None,
    times: ArrayLike | None = None,
    label: str | None = None,
) -> Axes:
    """Draw a mean against time: that of the level, of a function, or the rate of a named move.

    Parameters
    ----------
    snapshots : list of Snapshot
        As `model.transient(start).at(times)` gives them.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new pyplot figure.
    f : callable or str, optional
        A function of (level, phase), where a bool gives a probability; or the name of a move.
        By default the curve is the mean level.
    times : array_like, optional
        A time for each snapshot, in place of its own `t`. Give them if the snapshots come from
        several chains, one after the other, as the clock of each starts at 0.
    label : str, optional
        The curve's name in the legend, to compare several on one Axes.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from qbdh2 import gallery, plot
    >>> snapshots = gallery.erlang_a().transient((40, None)).at(range(11))
    >>> plot.over_time(snapshots, Figure().add_subplot(), f="abandoned").get_ylabel()
    "rate of 'abandoned'"
    """
    listed = list(snapshots) if isinstance(snapshots, Iterable) else []
    if not listed or not all(isinstance(own, Snapshot) for own in listed):
        raise InvalidInputError(
            "snapshots must be a list of Snapshot that is not empty",
            "pass model.transient(start).at(times), for a list of times",
        )
    given = [own.t for own in listed] if times is None else times
    clock = _gate.shaped_array(given, "times", (len(listed),))
    if f is None:
        name, values = "mean level", [own.moment(1) for own in listed]
    elif isinstance(f, str):
        name, values = f"rate of {f!r}", [own.rate(f) for own in listed]
    else:
        name, values = "mean", [own.average(f) for own in listed]
    ax = axes_for(ax)
    order, marker = clock.argsort(kind="stable"), "o" if len(listed) <= 30 else None
    ax.plot(clock[order], np.array(values)[order], marker=marker, ms=3.5, label=label)
    ax.set(xlabel="time t", ylabel=name, title=f"The {name} over time")
    ax.grid(alpha=0.25)
    if label:
        ax.legend(loc="best")
    return ax
