"""Which runs a solve makes, and what to say when they fall short."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any, NamedTuple

from .._gate import FINEST_EPS
from .._machine import dense_remedy
from ..engines.arithmetic import Arithmetic
from ..engines.base import Engine
from ..engines.core import CoreEngine
from ..engines.select import CHEAPLY_DENSE, fits_densely, is_dense
from ..errors import (
    AccuracyWarning,
    ConvergenceError,
    OutOfRangeError,
    Remedy,
    SingularMatrixError,
)
from ..markov.jumps import JumpChain
from ..markov.phases import Phases
from .dense_run import find_dense_g
from .result import FirstPassage
from .run import Run, find_g, useful_steps
from .shift import EARLY, NONE, choose_shift

DEFAULT_MAX_STEPS = 64
# A coarser threshold asks for speed, and has a cheaper remedy than dense arithmetic.
_FINE_EPS = 1e-12
# The run in plain arrays holds this many at once, with the model's own.
_DENSE_ARRAYS = 16
_TRAPS = (
    "the chain is too ill-conditioned for this precision. Typically its phases hold traps "
    "that it leaves only after very long excursions, or it is nearly null recurrent with "
    "several roots on the unit circle, of which a shift removes only one"
)


class Options(NamedTuple):
    """Those of `QBD.solve`, once checked. A shift of None is the automatic one."""

    steps: int | None = None
    max_steps: int = DEFAULT_MAX_STEPS
    shift: bool | None = None
    workers: int = 1
    progress: bool = False
    may_go_dense: bool = False


def solve(chain: JumpChain, phases: Phases, engine: Engine, options: Options) -> FirstPassage:
    """With `options.may_go_dense`, a hierarchical run that falls short is not the last."""
    size = chain.size
    wanted = size <= CHEAPLY_DENSE or (engine.eps <= _FINE_EPS and fits_densely(size))
    if is_dense(engine, size) or options.steps is not None or not (options.may_go_dense and wanted):
        return _solve(chain, phases, engine, options)
    with suppress(SingularMatrixError, OutOfRangeError):
        found = _solve(chain, phases, engine, options)
        if found.converged or _was_cut_short(found.run, options.max_steps):
            return found
    return _solve(chain, phases, CoreEngine("dense", engine.eps, size, engine.workers), options)


def takes_whole_steps(size: int, phases: Phases, options: Options) -> bool:
    """Whether a dense run would be that of dense_run.py."""
    is_default = options.steps is None and options.shift is None and not options.progress
    return is_default and fits_densely(size, _DENSE_ARRAYS) and phases.is_stable


def _solve(chain: JumpChain, phases: Phases, engine: Engine, options: Options) -> FirstPassage:
    exactly = options.steps is not None
    ar = Arithmetic(engine.eps, engine.leaf_size, options.workers)
    if is_dense(engine, chain.size) and takes_whole_steps(chain.size, phases, options):
        with engine.running():
            done = find_dense_g(chain, engine, options.max_steps)
        if done:
            return FirstPassage(chain, phases, done[0], ar, done[1])
    wanted = not exactly if options.shift is None else options.shift
    kind = choose_shift(phases, forced=options.shift is not None) if wanted else NONE
    if kind == EARLY and options.shift is None and is_dense(engine, chain.size):
        kind = NONE  # it subtracts, and would cost the small entries their digits
    limit = min(options.max_steps, useful_steps(engine, chain.size))
    if options.steps is not None:
        limit = options.steps

    def attempt(kind: str) -> FirstPassage:
        g, run = find_g(
            chain, phases, engine, limit, shift=kind, exactly=exactly, progress=options.progress
        )
        if not (exactly or _was_cut_short(run, options.max_steps)):
            # Where no step can do more, the error estimate decides.
            run = run._replace(finished=run.finished or run.remaining <= math.sqrt(engine.eps))
        return FirstPassage(chain, phases, g, ar, run)

    try:
        found = attempt(kind)
    except (SingularMatrixError, OutOfRangeError):
        if kind != EARLY:
            raise
        # The plain run tells a singular model from a shift that went wrong.
        found = attempt(NONE)
    if not exactly and found.run.shift == EARLY and not found.converged:
        plain = attempt(NONE)
        if plain.converged or plain.error_estimate < found.error_estimate:
            found = plain
    return found


def _was_cut_short(run: Run, max_steps: int) -> bool:
    return len(run.history) == max_steps and not (run.finished or run.broke_down)


def shortfall(
    found: FirstPassage, max_steps: int, solution: Any
) -> AccuracyWarning | ConvergenceError:
    """What to tell of a solve that has not converged."""
    run, steps = found.run, len(found.run.history)
    reached = f"the error of G is estimated at {found.error_estimate:.1e}"
    helps = [Remedy.FINER] * (found.arithmetic.eps > FINEST_EPS) + dense_remedy(found.chain.size)
    helps *= found.g.leaf_size < found.chain.size
    if run.finished:
        return AccuracyWarning(f"{reached}, above sqrt(eps): {_TRAPS}", *helps)
    cause: Remedy | str
    if _was_cut_short(run, max_steps):
        cause, helps = Remedy.MORE_STEPS, []
    elif run.broke_down:
        cause = f"truncation and rounding errors took over, as {_TRAPS}"
    else:
        cause = f"further steps would only add errors, as {_TRAPS}"
    finding = f"cyclic reduction did not converge in {steps} steps, and {reached}"
    return ConvergenceError(finding, solution, cause, *helps, Remedy.READ_ITERATE)
