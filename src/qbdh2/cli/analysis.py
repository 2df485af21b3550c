"""Solve a model, and gather all that is defined for it and the reasons for the rest."""

from __future__ import annotations

import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ..answers.stationary import Stationary
from ..errors import (
    ConvergenceError,
    EngineUnavailableError,
    InvalidInputError,
    QbdError,
    UndeterminedError,
)
from ..models.qbd import QBD
from ..models.solution import Solution
from .arguments import SHIFTS, SHOWN_LEVELS, STORED_LEVELS
from .inputs import build_model
from .messages import cause_of, in_flags, reworded

_SOLUTION_FIGURES = (
    "method",
    "engine",
    "shifted",
    "steps",
    "converged",
    "residual",
    "error_estimate",
)
_LEVEL_FIGURES = (
    "mean_level",
    "mean_level_error",
    "level_probabilities",
    "tail_probability",
    "tail_level",
    "loss",
    "mean_sojourn_time",
)


@dataclass
class Analysis:
    """`figures` always has the same names, with None for what is undefined."""

    figures: dict[str, Any]
    solution: Solution | None = None
    stationary: Stationary | None = None
    no_stationary: str | None = None
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    @contextmanager
    def collecting_warnings(self) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            for category in (UserWarning, RuntimeWarning):
                warnings.simplefilter("always", category)
            try:
                yield
            finally:
                for warning in caught:
                    self.warn(reworded(warning.message))


def analyze(options: Namespace) -> Analysis:
    undefined = (
        "drift",
        "recurrence",
        *_SOLUTION_FIGURES,
        "G_rank",
        "solve_seconds",
        *_LEVEL_FIGURES,
    )
    analysis = Analysis({})
    with analysis.collecting_warnings():
        model = build_model(options)
        analysis.figures = (
            {"size": model.size, "time": model.time, "eps": options.eps, "top": options.top}
            | {"boundary_size": None if model.boundary is None else model.boundary.size}
            | dict.fromkeys(undefined)
            | {"converged": False}
        )
        _solve(analysis, model, options)
        for name in ("drift", "recurrence"):
            try:
                analysis.figures[name] = getattr(model, name)
            except QbdError as error:
                analysis.warn(reworded(error))
        if options.top is not None:
            if analysis.failure:
                analysis.warn(
                    f"the finite buffer does not need G, whose solve failed: {analysis.failure}"
                )
                analysis.failure = None
            _find_levels(analysis, partial(_finite_buffer, model, options), options)
        elif analysis.failure or analysis.solution is None:
            analysis.no_stationary = "the solve failed"
        else:
            _find_levels(analysis, analysis.solution.stationary, options)
    if analysis.solution and not (analysis.figures["converged"] or analysis.failure):
        estimate = analysis.figures["error_estimate"]
        analysis.warn(f"G has not converged: its error is estimated at {estimate:.1e}")
    return analysis


def _solve(analysis: Analysis, model: QBD, options: Namespace) -> None:
    names = ("eps", "method", "steps", "max_steps", "engine", "leaf_size", "workers")
    settings = {name: value for name in names if (value := getattr(options, name)) is not None}
    settings |= {
        "shift": SHIFTS[options.shift],
        "progress": _on_terminal(),
    }
    start = time.perf_counter()
    try:
        with in_flags():
            analysis.solution = model.solve(**settings)
    except (InvalidInputError, EngineUnavailableError):
        raise
    except (QbdError, MemoryError) as error:
        analysis.failure = cause_of(error)
        analysis.solution = error.solution if isinstance(error, ConvergenceError) else None
    analysis.figures["solve_seconds"] = time.perf_counter() - start
    if (solution := analysis.solution) is not None:
        analysis.figures |= {name: getattr(solution, name) for name in _SOLUTION_FIGURES}
        analysis.figures["G_rank"] = solution.G.rank


def _on_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def _finite_buffer(model: QBD, options: Namespace) -> Stationary:
    settings = {name: getattr(options, name) for name in ("eps", "engine", "leaf_size", "workers")}
    return model.to_chain(options.top).stationary(**settings, progress=_on_terminal())


def _mean_sojourn_time(pi: Stationary) -> float | None:
    try:
        return pi.sojourn_time().mean()
    except UndeterminedError:
        return None


def _find_levels(
    analysis: Analysis, stationary: Callable[[], Stationary], options: Namespace
) -> None:
    count = options.levels
    if count is None:
        count = STORED_LEVELS if options.json or options.output else SHOWN_LEVELS
    try:
        pi = stationary()
        figures = (
            pi.moment(1),
            pi.moment(1, with_error=True)[1],
            pi.level_probabilities(count).tolist(),
            pi.tail(count),
            None if options.tail is None else pi.level_for_tail(options.tail),
            pi.loss,
            _mean_sojourn_time(pi),
        )
    except MemoryError as error:
        analysis.no_stationary = analysis.failure = cause_of(error)
    except QbdError as error:
        analysis.no_stationary = reworded(error)
    else:
        analysis.stationary = pi
        analysis.figures |= zip(_LEVEL_FIGURES, figures, strict=True)
