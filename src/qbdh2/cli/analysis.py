"""All that is found out about a model, and the reasons for what is not."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .messages import reworded

if TYPE_CHECKING:
    from ..answers.duration import Duration
    from ..answers.stationary import Stationary
    from ..answers.transient import Transient
    from ..models.solution import Solution

OF_SOLUTION = ("method", "engine", "shifted", "steps", "converged", "residual", "error_estimate")
_FIGURES = (
    *("size", "time", "eps", "top", "boundary_size", "drift", "recurrence"),
    *(*OF_SOLUTION, "G_rank", "solve_seconds"),
    *("route", "mean_level", "mean_level_error", "level_probabilities", "tail_probability"),
    *("tail_level", "loss", "mean_sojourn_time"),
    *("wait_servers", "mean_wait", "wait_probability", "wait_percents", "wait_percentiles"),
    *("at_time", "at_start_phase", "at_mean_level", "at_mean_level_error"),
    *("at_level_probabilities", "at_tail_probability"),
    *("no_G", "no_stationary", "no_wait_percentiles"),
)


@dataclass
class Analysis:
    """`figures` always has the same names, with None for what is undefined.

    `wait` is kept only if its whole distribution is known.
    """

    figures: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(_FIGURES))
    is_chain: bool = False
    solution: Solution | None = None
    stationary: Stationary | None = None
    wait: Duration | None = None
    transient: Transient | None = None
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def has_result(self) -> bool:
        """Whether there is anything to draw."""
        return any(own is not None for own in (self.solution, self.stationary, self.transient))

    def warn(self, message: str) -> None:
        """Keep a warning, once."""
        if message not in self.warnings:
            self.warnings.append(message)

    def fail(self, cause: str) -> None:
        """Keep the cause of a failure, after any earlier one."""
        self.failure = "; ".join(filter(None, [self.failure, cause]))

    @contextmanager
    def collecting_warnings(self) -> Iterator[None]:
        """Keep the warnings that are given meanwhile, in the command's words."""
        with warnings.catch_warnings(record=True) as caught:
            for category in (UserWarning, RuntimeWarning):
                warnings.simplefilter("always", category)
            try:
                yield
            finally:
                for warning in caught:
                    self.warn(reworded(warning.message))
