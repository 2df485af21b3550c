"""Which runs a solve makes, and what to say when they fall short."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..engines.base import Engine
from ..errors import (
    AccuracyWarning,
    ConvergenceError,
    OutOfRangeError,
    Remedy,
    SingularMatrixError,
)
from ..hmatrix.matrix import HMatrix
from ..markov.jumps import JumpChain
from ..markov.phases import Phases
from .result import FirstPassage
from .run import find_g, useful_steps
from .shift import EARLY, NONE, choose_shift

_TRAPS = (
    "the chain is too ill-conditioned for this precision. Typically its phases hold traps "
    "that it leaves only after very long excursions, or it is nearly null recurrent with "
    "several roots on the unit circle, of which a shift removes only one"
)


class Options(NamedTuple):
    """Those of `QBD.solve`, once checked. A shift of None is the automatic one."""

    steps: int | None = None
    max_steps: int = 64
    shift: bool | None = None
    workers: int | None = None
    progress: bool = False


def solve(chain: JumpChain, phases: Phases, engine: Engine, options: Options) -> FirstPassage:
    exactly = options.steps is not None
    wanted = not exactly if options.shift is None else options.shift
    kind = choose_shift(phases, forced=options.shift is not None) if wanted else NONE
    limit = min(options.max_steps, useful_steps(engine.eps))
    if options.steps is not None:
        limit = options.steps

    def attempt(kind: str) -> FirstPassage:
        g, run = find_g(
            chain, phases, engine, limit, shift=kind, exactly=exactly, progress=options.progress
        )
        return FirstPassage(chain, phases, HMatrix.from_tree(g, engine.eps), run, options.workers)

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


def shortfall(
    found: FirstPassage, max_steps: int, solution: Any
) -> AccuracyWarning | ConvergenceError:
    """What to tell of a solve that has not converged."""
    run, steps = found.run, len(found.run.history)
    reached = f"the error of G is estimated at {found.error_estimate:.1e}"
    if run.finished:
        return AccuracyWarning(f"{reached}, above sqrt(eps): {_TRAPS}", Remedy.FINER)
    cause: Remedy | str
    if steps == max_steps and not run.broke_down:
        cause = Remedy.MORE_STEPS
    elif run.broke_down:
        cause = f"truncation and rounding errors took over, as {_TRAPS}"
    else:
        cause = f"further steps would only add errors, as {_TRAPS}"
    finding = f"cyclic reduction did not converge in {steps} steps, and {reached}"
    return ConvergenceError(finding, solution, cause, Remedy.READ_ITERATE)
