"""The policy of a solve: its options, when to shift, and what to say when it falls short."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _gate
from ..engines.base import Engine, Matrix
from ..errors import (
    AccuracyWarning,
    ConvergenceError,
    InvalidInputError,
    OutOfRangeError,
    SingularMatrixError,
)
from ..hmatrix.matrix import HMatrix
from .checks import DISCRETE
from .passage import BreakdownError, Passage
from .run import find_g, useful_steps
from .shift import EARLY, NONE, choose_shift
from .solution import Solution

if TYPE_CHECKING:
    from .model import QBD


class State(NamedTuple):
    """The paper's four sequences after `step` steps. local_hat starts from local - I, or local."""

    step: int
    down: HMatrix
    local: HMatrix
    up: HMatrix
    local_hat: HMatrix


def solve(
    model: QBD,
    engine: Engine,
    *,
    steps: Any,
    max_steps: Any,
    shift: Any,
    workers: Any,
    progress: Any,
) -> Solution:
    steps, max_steps = _gate.optional_count(steps, "steps", 0), _gate.count(max_steps, "max_steps")
    progress = _gate.flag(progress, "progress")
    automatic = isinstance(shift, str) and shift == "auto"
    if not automatic and not isinstance(shift, bool | np.bool_):
        raise InvalidInputError(f'shift must be True, False or "auto", not {shift!r}')
    chain, phases = model._chain, model._phases
    wanted = steps is None if automatic else bool(shift)
    kind = choose_shift(phases, forced=not automatic) if wanted else NONE
    exactly = steps is not None
    limit = min(max_steps, useful_steps(engine.eps)) if steps is None else steps

    def attempt(kind: str) -> Solution:
        g, run = find_g(
            chain, phases, engine, limit, shift=kind, exactly=exactly, progress=progress
        )
        return Solution(model, HMatrix._wrap(g, engine.eps), run, workers)

    try:
        solution = attempt(kind)
    except (SingularMatrixError, OutOfRangeError):
        if kind != EARLY:
            raise
        # The plain run tells a singular model from a shift that went wrong.
        solution = attempt(NONE)
    if not exactly and solution._run.shift == EARLY and not solution.converged:
        plain = attempt(NONE)
        if plain.converged or plain.error_estimate < solution.error_estimate:
            solution = plain
    if steps is None:
        _report(solution, max_steps)
    return solution


def _report(solution: Solution, max_steps: int) -> None:
    if solution.converged:
        return
    run, steps = solution._run, solution.steps
    reached = f"the error of G is estimated at {solution.error_estimate:.1e}"
    traps = (
        "the chain is too ill-conditioned for this precision. Typically its phases hold traps "
        "that it leaves only after very long excursions, or it is nearly null recurrent with "
        "several roots on the unit circle, of which a shift removes only one"
    )
    if run.finished:
        message = f"{reached}, above sqrt(eps): {traps}; a smaller eps may help"
        warnings.warn(message, AccuracyWarning, stacklevel=4)
        return
    if steps == max_steps and not run.broke_down:
        cause = "max_steps is too small"
    elif run.broke_down:
        cause = f"truncation and rounding errors took over, as {traps}"
    else:
        cause = f"further steps would only add errors, as {traps}"
    raise ConvergenceError(
        f"cyclic reduction did not converge in {steps} steps: {cause}. The best iterate is in this "
        f"error's .solution, and {reached}",
        solution,
    )


def iterate(model: QBD, engine: Engine) -> Iterator[State]:
    passage = Passage(model._chain, engine, for_g_alone=False)
    reduction = passage.reduction

    def in_own_units(matrix: Matrix, *, plus_identity: bool = False) -> HMatrix:
        tree = engine.store(matrix).scaled(model._chain.rates, workers=engine.workers)
        if plus_identity:
            tree.add_to_diagonal(np.ones(model.size))
        return HMatrix._wrap(tree, engine.eps)

    while True:
        local = in_own_units(reduction.local, plus_identity=model.time == DISCRETE)
        down, up, hat = map(in_own_units, (reduction.down, reduction.up, reduction.hat))
        yield State(reduction.steps, down, local, up, hat)
        try:
            with engine.running():
                passage.begin_step()
                passage.end_step()
        except BreakdownError:
            raise ConvergenceError(
                f"after step {reduction.steps}, truncation and rounding errors have taken over"
            ) from None
