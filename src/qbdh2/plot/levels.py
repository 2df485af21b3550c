"""Pictures of a distribution of the state, stationary or at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _gate
from .._types import Floats
from ..answers.stationary import Stationary
from ..answers.transient import Snapshot
from ..errors import InvalidInputError
from ..markov.naming import brief
from .axes import BLUE, ORANGE, axes_for, label_log_axes, log_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# By default a picture of the levels leaves out this much probability below, and this much above.
_NEGLIGIBLE_HEAD, _NEGLIGIBLE_TAIL = 1e-5, 1e-8
# Up to the first number every level is drawn. A range that goes further is sampled by the second.
_MOST_LEVELS, _SAMPLED_LEVELS = 1000, 200
_MOST_TICKS, _LONGEST_NAME = 12, 24


def stationary(
    pi: Stationary | Snapshot, ax: Axes | None = None, *, levels: int | None = None
) -> Axes:
    """Draw P(level = n) and P(level >= n) on a logarithmic scale.

    Parameters
    ----------
    pi : Stationary or Snapshot
        The distribution in the long run, or at one time.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new pyplot figure.
    levels : int, optional
        Draw so many levels, from 0. By default at most 1e-5 of the probability lies below the
        picture and 1e-8 above it, and a range of more than 1,000 levels is drawn from about 200.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from qbdh2 import QBD, plot
    >>> pi = QBD(down=2, local=-3, up=1).stationary()
    >>> plot.stationary(pi, Figure().add_subplot()).get_title()
    'Stationary distribution: mean level 1'
    """
    _check_distribution(pi)
    levels = _gate.optional_count(levels, "levels")
    ax = axes_for(ax)
    likely = _likely_levels(pi, levels)
    if levels is None and likely.stop > _MOST_LEVELS:
        shown = _sampled(likely)
        masses, tails = np.array([(pi.level(n).sum(), pi.tail(n)) for n in shown]).T
    else:
        shown, masses = list(likely), pi.level_probabilities(likely.stop)[likely.start :]
        # Beside the last level that is drawn, the rest need not have all its digits.
        rest, error = pi.tail(likely.stop, with_error=True)
        if error > 0.01 * (rest + masses[-1]):
            rest = pi.tail(likely.stop)
        tails = rest + np.cumsum(masses[::-1])[::-1]
    marker = "o" if len(shown) <= 80 else None
    log_plot(ax, shown, masses, color=BLUE, marker=marker, ms=3.5, label="P(level = n)")
    log_plot(ax, shown, tails, color=ORANGE, label="P(level ≥ n)")
    mean = pi.moment(1)
    kind = f"At time {pi.t:g}" if isinstance(pi, Snapshot) else "Stationary distribution"
    title = f"{kind}: mean level {mean:{'.4g' if mean < 1000 else ',.0f'}}"
    label_log_axes(ax, "level n", "probability", title)
    _plain_levels(ax, shown[-1])
    ax.legend(loc="best")
    return ax


def joint(
    pi: Stationary | Snapshot,
    ax: Axes | None = None,
    *,
    levels: int | None = None,
    counter: int | Callable[[Any], Hashable] | None = None,
    label: str | None = None,
) -> Axes:
    """Draw the joint distribution of the level and the phase, or one counter of it, as colours.

    Probabilities below 1e-8 are left blank.

    Parameters
    ----------
    pi : Stationary or Snapshot
        The distribution in the long run, or at one time.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new pyplot figure.
    levels : int, optional
        Draw so many levels, from 0; by default those that `stationary` shows. More than 200 are
        drawn from about 200 evenly spaced ones.
    counter : int or callable, optional
        A place, from 0, in a phase that is a tuple; or a function of the phase, such as `sum`.
        Phases with the same value are added up. By default each phase has a row of its own.
    label : str, optional
        The name of the vertical axis.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    The first and the third of three queues in line:

    >>> from matplotlib.figure import Figure
    >>> from qbdh2 import gallery, plot
    >>> routing = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
    >>> pi = gallery.network([0.2, 0, 0], [1, 1, 1], routing, places=5).stationary()
    >>> plot.joint(pi, Figure().add_subplot(), counter=1, label="third queue").get_title()
    'Level and third queue, in the long run'
    """
    _check_distribution(pi)
    levels = _gate.optional_count(levels, "levels")
    value_of, name = _counter(counter)
    ax = axes_for(ax)
    from matplotlib.colors import LogNorm

    shown = _sampled(_likely_levels(pi, levels))
    columns = [_by_value(pi.level(n), pi.phases(n), value_of) for n in shown]
    values = _row_values(value for column in columns for value in column)
    rows = {value: row for row, value in enumerate(values)}
    table = np.full((len(values), len(shown)), np.nan)
    for i, column in enumerate(columns):
        table[[rows[value] for value in column], i] = list(column.values())
    margin = max(1, (shown[-1] - shown[0]) / len(shown)) / 2
    image = ax.imshow(
        table,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        norm=LogNorm(_NEGLIGIBLE_TAIL, np.nanmax(table, initial=10 * _NEGLIGIBLE_TAIL)),
        extent=(shown[0] - margin, shown[-1] + margin, -0.5, len(values) - 0.5),
    )
    _name_rows(ax, values)
    name = name if label is None else label
    when = f"at time {pi.t:g}" if isinstance(pi, Snapshot) else "in the long run"
    ax.set(xlabel="level", ylabel=name, title=f"Level and {name}, {when}")
    _plain_levels(ax, shown[-1])
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label="probability")
    return ax


def _check_distribution(pi: object) -> None:
    if not isinstance(pi, Snapshot):
        wanted = "the result of solution.stationary(), model.stationary() or transient.at(t)"
        _gate.instance(pi, "pi", Stationary, wanted)


def _likely_levels(pi: Stationary | Snapshot, levels: int | None) -> range:
    """The first `levels`, or else those that hold nearly all the probability."""
    if levels is not None:
        return range(levels)
    if isinstance(pi, Snapshot):
        states = pi.probabilities()
        listed, places = np.unique([level for level, _ in states], return_inverse=True)
        left: Floats = 1.0 - np.cumsum(np.bincount(places, list(states.values())), dtype=np.float64)
        first = int(listed[np.count_nonzero(left > 1 - _NEGLIGIBLE_HEAD)])
        stop = 2 + int(listed[np.count_nonzero(left >= _NEGLIGIBLE_TAIL)])
    elif (left := 1 - np.cumsum(pi.level_probabilities(_MOST_LEVELS - 2)))[-1] < _NEGLIGIBLE_TAIL:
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
    bins = max(2, min(8, 36 // len(f"{last:,}")))
    ax.locator_params(axis="x", integer=True, nbins=bins, min_n_ticks=1)


def _counter(counter: Any) -> tuple[Callable[[Any], Hashable], str]:
    """The function of the phase, and a name for it."""
    if counter is None:
        return lambda phase: phase, "phase"
    if callable(counter):
        return counter, "counter"
    place = _gate.count(counter, "counter", 0)

    def value_of(phase: Any) -> Any:
        parts = phase if isinstance(phase, tuple) else (phase,)
        if place >= len(parts):
            raise InvalidInputError(
                f"the phase {brief(phase)} has no counter {place}",
                "its places count from 0, and the level is not among them",
            )
        return parts[place]

    return value_of, f"counter {place}"


def _by_value(
    vector: Floats, phases: Sequence[Hashable], value_of: Callable[[Any], Hashable]
) -> dict[Hashable, float]:
    sums: dict[Hashable, float] = defaultdict(float)
    for i in np.flatnonzero(vector > 0).tolist():
        if not isinstance(value := value_of(phases[i]), Hashable):
            raise InvalidInputError(
                f"counter must give a number or a name, but gives {brief(value)} "
                f"for the phase {brief(phases[i])}"
            )
        sums[value] += vector[i]
    return {value: total for value, total in sums.items() if total >= _NEGLIGIBLE_TAIL}


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _row_values(met: Iterable[Hashable]) -> Sequence[Any]:
    """In order, where they have one. Integers keep their gaps, so that the axis is to scale."""
    values: list[Any] = list(dict.fromkeys(met)) or [0]
    with suppress(TypeError):
        values = sorted(values)
    if all(map(_is_count, values)) and values[-1] - values[0] < len(values) + _MOST_LEVELS:
        return range(values[0], values[-1] + 1)
    return values


def _name_rows(ax: Axes, values: Sequence[Any]) -> None:
    from matplotlib.ticker import MaxNLocator

    ticks: Sequence[int] = range(0, len(values), -(-len(values) // _MOST_TICKS))
    if isinstance(values, range) and len(values) > _MOST_TICKS:
        round_ones = MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(values[0], values[-1])
        ticks = [int(value) - values[0] for value in round_ones if int(value) in values]
    names = (str(values[row]) for row in ticks)
    short = [name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}…" for name in names]
    ax.set_yticks(ticks, short, parse_math=False)
