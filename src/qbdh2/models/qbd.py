"""A quasi-birth-death chain."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .. import _gate
from .._gate import DEFAULT_EPS
from ..blocks.operations import Block, as_blocks, freeze
from ..engines.select import DENSE_REACH, ENGINES, USUAL, WHOLE_STEPS, select_engine
from ..errors import AccuracyWarning, InvalidInputError
from ..markov.jumps import jump_chain
from ..markov.naming import counted
from ..markov.rows import CONTINUOUS, DISCRETE, Rows, plain_rows, tolerance_for
from ..markov.stability import require_conservative
from ..passage import methods, policy
from ..passage.iterates import State, iterate
from ..passage.repeating import RepeatingLevels
from ..passage.run import CONTOUR
from .boundary import Boundary, describe, fit_boundary
from .level import MOST_REPEATS
from .solution import Solution

if TYPE_CHECKING:
    from distributed import Client

    from ..answers.duration import Duration
    from ..answers.stationary import Stationary
    from ..answers.transient import Transient
    from .chain import Chain
    from .passages import Target
    from .starts import Given


class QBD:
    """A chain on levels 0, 1, 2, ... whose blocks move it one level `down`, within it, or `up`.

    The blocks hold probabilities or rates; `time` follows from their row sums unless it is given.
    Rows may sum to less (a substochastic model), but not to more. `normalize` repairs the sums of
    entries typed with few digits. Without a `boundary`, level 0 reflects: it has local + down.
    """

    def __init__(
        self,
        *,
        down: Any,
        local: Any,
        up: Any,
        boundary: Boundary | None = None,
        time: str | None = None,
        normalize: bool = False,
        tolerance: float | None = None,
    ) -> None:
        if time is not None:
            _gate.choice(time, "time", (DISCRETE, CONTINUOUS))
        normalize = _gate.flag(normalize, "normalize")
        tolerance = tolerance_for([down, local, up], tolerance)
        is_bare = boundary is None and not normalize
        blocks: Iterable[Block]
        if is_bare and (plain := plain_rows((down, local, up), time, tolerance)):
            (blocks, time), defect = plain, np.zeros(len(down))
        else:
            given = {"down": down, "local": local, "up": up}
            rows = Rows(dict(zip(given, as_blocks(**given), strict=True)), "local", time, tolerance)
            any_amount = time is not None
            if normalize:
                rows.normalize(any_amount=any_amount)
            defect = rows.defect(may_leak=True)
            if boundary is not None:
                may_leak = bool(defect.any())
                boundary = fit_boundary(
                    boundary, rows, normalize=normalize, any_amount=any_amount, may_leak=may_leak
                )
            blocks, time = rows.blocks.values(), rows.time
        self._down, self._local, self._up = map(freeze, blocks)
        self._boundary, self._time, self._tolerance = boundary, time, tolerance
        beside = []
        if boundary is not None and boundary.size == self.size:
            beside = [b for b in (boundary.down, boundary.local, boundary.up) if b is not None]
        chain = jump_chain(self._down, self._local, self._up, defect)
        self._levels = RepeatingLevels(chain, beside)

    @property
    def down(self) -> Block:
        return self._down

    @property
    def local(self) -> Block:
        return self._local

    @property
    def up(self) -> Block:
        return self._up

    @property
    def boundary(self) -> Boundary | None:
        return self._boundary

    @property
    def size(self) -> int:
        """The number of phases."""
        return int(self._local.shape[0])

    @property
    def time(self) -> str:
        """Either "discrete" or "continuous"."""
        return self._time

    @property
    def tolerance(self) -> float:
        """The relative error of a row sum that counts as rounding."""
        return self._tolerance

    @property
    def drift(self) -> float:
        """The mean change of level per step or unit of time, far from level 0; negative if stable.

        A substochastic model's leak is ignored. If reducible phases make the drift depend on the
        start, QbdError says so.
        """
        return self._levels.phases.drift

    @property
    def recurrence(self) -> str:
        """One of "positive recurrent", "null recurrent", "transient" and "substochastic"."""
        return self._levels.phases.recurrence

    def to_chain(self, top: int | None = None) -> Chain:
        """The model as a Chain. A `top` level has local + up, so that rises are lost there."""
        from .chain import chain_of

        if top is not None:
            top = _gate.count(top, "top", 0, MOST_REPEATS - 1)
        require_conservative(self._levels.chain)
        blocks = {-1: self._down, 0: self._local, 1: self._up}
        return chain_of(describe(blocks, self._boundary, self._time, top))

    def stationary(
        self,
        eps: float | None = None,
        rtol: float | None = None,
        engine: str = "auto",
        leaf_size: int | None = None,
        workers: int | None = None,
        progress: bool = False,
        method: str = "auto",
        client: Client | None = None,
    ) -> Stationary:
        """As `Chain.stationary`. Unlike `solve().stationary()`, it need not form G."""
        options = eps, rtol, engine, leaf_size, workers, progress, method, client
        return self.to_chain().stationary(*options)

    def transient(
        self,
        start: Given,
        rtol: float | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Transient:
        """Follow the chain from a start, such as (level, phase). As `Chain.transient`."""
        return self.to_chain().transient(start, rtol, workers, progress)

    def passage_time(
        self,
        start: Given,
        target: Target,
        eps: float = DEFAULT_EPS,
        rtol: float | None = None,
        workers: int | None = None,
        progress: bool = False,
        vectorized: bool = False,
    ) -> Duration:
        """The time from a start until the chain first reaches a target. As `Chain.passage_time`."""
        return self.to_chain().passage_time(start, target, eps, rtol, workers, progress, vectorized)

    def __repr__(self) -> str:
        zero = f" and a boundary of {self._boundary.size:,}" if self._boundary else ""
        return f"<QBD with {counted(self.size, 'phase')}{zero}, in {self.time} time>"

    def solve(
        self,
        eps: float = DEFAULT_EPS,
        steps: int | None = None,
        max_steps: int | None = None,
        shift: bool | Literal["auto"] = "auto",
        engine: str = "auto",
        leaf_size: int | None = None,
        workers: int | None = None,
        progress: bool = False,
        method: str = "auto",
    ) -> Solution:
        """Find the minimal solution of G = down + local G + up G G (0 on the left for rates).

        `steps=n` runs n steps and reports `converged` without raising. Otherwise a run that does
        not finish raises ConvergenceError, and an error estimate above sqrt(eps) gives
        AccuracyWarning. `shift=True` has no effect where there is no single root to shift.

        `method` is "reduction", "contour" or "auto". Each of `steps`, `max_steps` (by default 64),
        `shift` and `engine` belongs to the reduction, and so chooses it.
        """
        automatic = isinstance(shift, str) and shift == "auto"
        if not automatic and not isinstance(shift, bool | np.bool_):
            raise InvalidInputError(f'shift must be True, False or "auto", not {shift!r}')
        options = policy.Options(
            steps=_gate.optional_count(steps, "steps", 0),
            max_steps=_gate.optional_count(max_steps, "max_steps") or policy.DEFAULT_MAX_STEPS,
            shift=None if automatic else bool(shift),
            workers=_gate.thread_count(workers),
            progress=_gate.flag(progress, "progress"),
            may_go_dense=_gate.choice(engine, "engine", ENGINES) == "auto" and leaf_size is None,
        )
        is_given = {
            "steps": steps is not None,
            "max_steps": max_steps is not None,
            "shift": not automatic,
            "engine": engine != "auto",
        }
        method = methods.checked_method(method, [name for name in is_given if is_given[name]])
        given = {"eps": eps, "engine": engine, "leaf_size": leaf_size, "workers": workers}
        # Beyond this size the phases wait, as a refusal should come at once.
        is_whole = self.size <= DENSE_REACH and policy.takes_whole_steps(
            self.size, self._levels.phases, options
        )
        chosen = select_engine(
            self._levels.ordered.blocks, **given, crossover=WHOLE_STEPS if is_whole else USUAL
        )
        banded = partial(self._levels.banded, insist=method == CONTOUR)
        found = methods.solve(
            self._levels.ordered, self._levels.phases, chosen, options, method, banded
        )
        solution = Solution(self, self._levels.chain, found)
        if steps is None and not found.converged:
            complaint = policy.shortfall(found, options.max_steps, solution)
            if not isinstance(complaint, AccuracyWarning):
                raise complaint
            warnings.warn(complaint, stacklevel=2)
        return solution

    def iterate(
        self,
        eps: float = DEFAULT_EPS,
        engine: str = "auto",
        leaf_size: int | None = None,
        workers: int | None = None,
    ) -> Iterator[State]:
        """The paper's sequences, unshifted, from step 0 (the input) onwards."""
        chosen = select_engine(
            self._levels.ordered.blocks,
            eps=eps,
            engine=engine,
            leaf_size=leaf_size,
            workers=workers,
        )
        return iterate(self._levels.ordered, chosen, discrete=self._time == DISCRETE)


def repeating_levels(model: QBD) -> RepeatingLevels:
    return model._levels  # noqa: SLF001
