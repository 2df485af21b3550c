"""What is solved for a model and its flags, and what a failure of each part means."""

from __future__ import annotations

import sys
import time
from argparse import Namespace
from functools import partial
from typing import Any

from .._gate import DEFAULT_EPS
from ..answers.stationary import Stationary
from ..checks.ladder import tolerance
from ..errors import (
    ConvergenceError,
    EngineUnavailableError,
    HighRankError,
    InvalidInputError,
    QbdError,
    TooLargeError,
)
from ..markov.rows import DISCRETE
from ..models.chain import Chain
from ..models.qbd import QBD
from ..models.rules.listing import SeveralClassesError
from . import questions
from .analysis import OF_SOLUTION, Analysis
from .arguments import OF_G, OF_LEVELS, SHIFTS, given
from .inputs import build_model
from .messages import cause_of, reworded
from .states import empty_state, phase_count

_WITHOUT_G = "the stationary numbers need no G: give --route auto"


def analyze(options: Namespace) -> Analysis:
    """Build the model and answer all that the flags ask. Bad input raises InvalidInputError."""
    analysis = Analysis()
    with analysis.collecting_warnings():
        model = build_model(options)
        _check_questions(model, options)
        analysis.figures |= {"time": model.time, "wait_servers": options.wait}
        # This comes first, so that a bad start is refused before a long solve.
        if options.at is not None:
            _follow(analysis, model, options)
        if isinstance(model, Chain):
            _solve_chain(analysis, model, options)
        else:
            _solve_blocks(analysis, model, options)
        if analysis.stationary is not None and options.wait:
            try:
                questions.ask_wait(analysis, analysis.stationary, options.wait)
            except (QbdError, MemoryError) as error:
                analysis.fail(f"--wait: {cause_of(error)}")
    return analysis


def _check_questions(model: QBD | Chain, options: Namespace) -> None:
    if model.time != DISCRETE:
        return
    if options.wait:
        raise InvalidInputError(
            "--wait needs continuous time: in discrete time an arrival and a departure in one "
            "step leave the level as it is, so the model does not tell who waits"
        )
    if options.at is not None and options.at % 1:
        raise InvalidInputError(
            f"--at counts steps in discrete time, so it must be a whole number, not {options.at:g}"
        )


def _on_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def _follow(analysis: Analysis, model: QBD | Chain, options: Namespace) -> None:
    analysis.figures["at_time"] = options.at
    try:
        chain = model.to_chain(options.top) if isinstance(model, QBD) else model
        start = empty_state(chain, options.start_phase)
        analysis.figures["at_start_phase"] = repr(start[1])
        transient = chain.transient(start, options.rtol, options.workers, _on_terminal())
        questions.ask_time(analysis, transient, options)
    except (QbdError, MemoryError) as error:
        if _is_bad_input(error):
            raise InvalidInputError(f"--at: {reworded(error)}") from None
        analysis.fail(f"--at: {cause_of(error)}")


def _is_bad_input(error: Exception) -> bool:
    """Not so a valid model that is too hard, or that has no single stationary distribution."""
    return isinstance(error, InvalidInputError | EngineUnavailableError) and not isinstance(
        error, TooLargeError | HighRankError | SeveralClassesError
    )


def _solve_chain(analysis: Analysis, chain: Chain, options: Namespace) -> None:
    analysis.is_chain = True
    analysis.figures |= {"size": phase_count(chain), "top": chain.top, "eps": options.eps}
    analysis.figures["no_G"] = "the model is a Chain"
    _find_stationary(analysis, partial(_without_g, chain, options, options.eps), options)


def _solve_blocks(analysis: Analysis, model: QBD, options: Namespace) -> None:
    figures, eps = analysis.figures, options.eps or DEFAULT_EPS
    figures |= {"size": model.size, "eps": eps, "top": options.top}
    figures["boundary_size"] = None if model.boundary is None else model.boundary.size
    failure = None
    if options.route:
        figures["no_G"] = "--route leaves it out"
    else:
        failure = _find_g(analysis, model, options, eps)
    # Where G is too hard, the drift alone can cost more than all the stationary numbers.
    for name in () if figures["no_G"] else ("drift", "recurrence"):
        try:
            figures[name] = getattr(model, name)
        except QbdError as error:
            analysis.warn(reworded(error))
    solution = analysis.solution
    if figures["no_G"]:
        # Once G is out of reach, so is the route by levels, which eps would choose.
        own_eps = options.eps if options.route else None
        _find_stationary(analysis, partial(_without_g, model, options, own_eps), options)
    elif options.top is not None:
        if failure:
            analysis.warn(f"the finite buffer does not need G, whose solve failed: {failure}")
        _find_stationary(analysis, partial(_without_g, model, options, eps), options)
    elif failure or solution is None:
        figures["no_stationary"] = "the solve failed"
        analysis.fail(failure or "")
        return
    else:
        _find_stationary(analysis, partial(solution.stationary, options.rtol), options)
    if solution and not solution.converged:
        analysis.warn(
            f"G has not converged: its error is estimated at {solution.error_estimate:.1e}"
        )


def _find_g(analysis: Analysis, model: QBD, options: Namespace, eps: float) -> str | None:
    """Returns the cause of a failure. A G that is out of reach is none, unless it was asked for."""
    names = ("method", "steps", "max_steps", "engine", "leaf_size", "workers")
    settings = {name: value for name in names if (value := getattr(options, name)) is not None}
    figures, failure, start = analysis.figures, None, time.perf_counter()
    try:
        analysis.solution = model.solve(
            eps, shift=SHIFTS[options.shift], progress=_on_terminal(), **settings
        )
    except (QbdError, MemoryError) as error:
        failure = cause_of(error)
        if isinstance(error, HighRankError | MemoryError):
            if not given(options, *OF_G, "engine", "leaf_size", "output"):
                figures["no_G"] = f"it is out of reach: {failure}"
                return None
            failure = f"G is out of reach: {failure}; {_WITHOUT_G}"
        if isinstance(error, InvalidInputError | EngineUnavailableError):
            raise InvalidInputError(failure) from None
        analysis.solution = error.solution if isinstance(error, ConvergenceError) else None
    figures |= {"solve_seconds": time.perf_counter() - start, "converged": False}
    if (solution := analysis.solution) is not None:
        figures |= {name: getattr(solution, name) for name in OF_SOLUTION}
        figures["G_rank"] = solution.G.rank
    return failure


def _without_g(model: QBD | Chain, options: Namespace, eps: float | None) -> Stationary:
    settings: dict[str, Any] = {name: getattr(options, name) for name in (*OF_LEVELS, "workers")}
    settings |= {"eps": eps, "rtol": tolerance(options.rtol, options.eps or DEFAULT_EPS)}
    chain = model.to_chain(options.top) if isinstance(model, QBD) else model
    return chain.stationary(**settings, progress=_on_terminal(), method=options.route or "auto")


def _find_stationary(analysis: Analysis, solve: partial[Stationary], options: Namespace) -> None:
    try:
        questions.ask_levels(analysis, solve(), options)
    except (QbdError, MemoryError) as error:
        # With G in hand there is a result, whatever becomes of the rest.
        is_only_goal = bool(analysis.figures["no_G"])
        if is_only_goal and _is_bad_input(error):
            raise InvalidInputError(reworded(error)) from None
        analysis.figures["no_stationary"] = cause = cause_of(error)
        falls_short = isinstance(error, ConvergenceError | HighRankError | OverflowError)
        if isinstance(error, MemoryError) or (is_only_goal and falls_short):
            analysis.fail(cause)
