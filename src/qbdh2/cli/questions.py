"""The figures that are read from a solved model: its levels, its wait, and its state at a time."""

from __future__ import annotations

from argparse import Namespace
from contextlib import suppress
from typing import TYPE_CHECKING

from ..errors import QbdError, UndeterminedError
from .analysis import Analysis
from .arguments import SHOWN_LEVELS, STORED_LEVELS
from .messages import cause_of, reworded

if TYPE_CHECKING:
    from ..answers.distribution import Distribution
    from ..answers.stationary import Stationary
    from ..answers.transient import Transient

_PERCENTS = (50, 90, 95, 99)
# Where rare levels cost further states, the default list of levels ends once this much is left.
_UNLISTED = 0.01


def ask_levels(analysis: Analysis, pi: Stationary, options: Namespace) -> None:
    """Add the stationary figures: all of them, or none if one raises."""
    count = _level_count(pi, options, are_rare_levels_cheap=pi.method == "levels")
    analysis.figures |= _level_figures(pi, count) | {
        "route": pi.method,
        "tail_level": None if options.tail is None else pi.level_for_tail(options.tail),
        "loss": pi.loss,
    }
    analysis.stationary = pi
    try:
        with suppress(UndeterminedError):
            analysis.figures["mean_sojourn_time"] = pi.sojourn_time().mean()
    except (QbdError, MemoryError) as error:
        analysis.warn(f"the mean sojourn time is left out: {cause_of(error)}")


def ask_wait(analysis: Analysis, pi: Stationary, servers: int) -> None:
    """Add the mean wait, and as much of its distribution as the model determines."""
    figures = analysis.figures
    try:
        wait = pi.waiting_time(servers)
        figures["mean_wait"] = wait.mean()
        figures["wait_probability"] = wait.sf(0)
        figures["wait_percentiles"] = wait.ppf([percent / 100 for percent in _PERCENTS]).tolist()
    except UndeterminedError as error:
        figures["no_wait_percentiles"] = reworded(error)
    else:
        analysis.wait, figures["wait_percents"] = wait, list(_PERCENTS)


def ask_time(analysis: Analysis, transient: Transient, options: Namespace) -> None:
    """Add the figures of the levels at the time of --at."""
    snapshot = transient.at(float(options.at))
    found = _level_figures(snapshot, _level_count(snapshot, options, are_rare_levels_cheap=False))
    analysis.figures |= {f"at_{name}": value for name, value in found.items()}
    analysis.transient = transient


def _level_count(levels: Distribution, options: Namespace, *, are_rare_levels_cheap: bool) -> int:
    if options.levels is not None:
        return int(options.levels)
    count = SHOWN_LEVELS
    if options.json or options.output:
        while count < STORED_LEVELS and (
            are_rare_levels_cheap or levels.tail(count, with_error=True)[0] > _UNLISTED
        ):
            count = min(2 * count, STORED_LEVELS)
    return count


def _level_figures(levels: Distribution, count: int) -> dict[str, object]:
    return {
        # A call with_error gives no warning, so both are made.
        "mean_level": levels.moment(1),
        "mean_level_error": levels.moment(1, with_error=True)[1],
        "level_probabilities": levels.level_probabilities(count).tolist(),
        "tail_probability": levels.tail(count),
    }
