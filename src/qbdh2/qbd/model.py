"""A quasi-birth-death chain."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

from .. import _gate
from .._gate import DEFAULT_EPS
from .._lazy import lazy
from ..engines.select import select_engine
from ..hmatrix.blocks import Block, as_blocks, freeze
from .boundary import Boundary, fit_boundary
from .chain import jump_chain
from .checks import CONTINUOUS, DISCRETE, Rows, tolerance_for
from .phases import Phases
from .solution import Solution
from .solve import State, iterate, solve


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
    ) -> None:
        if time is not None:
            _gate.choice(time, "time", (DISCRETE, CONTINUOUS))
        normalize = _gate.flag(normalize, "normalize")
        given = {"down": down, "local": local, "up": up}
        self._assemble(given, boundary, time, tolerance_for([down, local, up]), normalize)

    def _assemble(
        self,
        given: dict[str, Any],
        boundary: Boundary | None,
        time: str | None,
        tolerance: float,
        normalize: bool,
    ) -> None:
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
        self._down, self._local, self._up = (
            freeze(rows.blocks[n]) for n in ("down", "local", "up")
        )
        self._boundary, self._time, self._tolerance = boundary, rows.time, tolerance
        self._chain = jump_chain(self._down, self._local, self._up, defect)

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
        return self._chain.size

    @property
    def time(self) -> str:
        """Either "discrete" or "continuous"."""
        return self._time

    @lazy
    def _phases(self) -> Phases:
        return Phases(self._chain)

    @property
    def drift(self) -> float:
        """The mean change of level per step or unit of time, far from level 0; negative if stable.

        A substochastic model's leak is ignored. If reducible phases make the drift depend on the
        start, QbdError says so.
        """
        return self._phases.drift

    @property
    def recurrence(self) -> str:
        """One of "positive recurrent", "null recurrent", "transient" and "substochastic"."""
        return self._phases.recurrence

    def __repr__(self) -> str:
        return f"<QBD with {self.size} phases, in {self.time} time>"

    def solve(
        self,
        eps: float = DEFAULT_EPS,
        steps: int | None = None,
        max_steps: int = 64,
        shift: bool | Literal["auto"] = "auto",
        engine: str = "auto",
        leaf_size: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Solution:
        """Find the minimal solution of G = down + local G + up G G (0 on the left for rates).

        `steps=n` runs n steps and reports `converged` without raising. Otherwise a run that does
        not finish raises ConvergenceError, and an error estimate above sqrt(eps) gives
        AccuracyWarning. `shift=True` has no effect where there is no single root to shift.
        """
        chosen = select_engine(
            self._chain.blocks, eps=eps, engine=engine, leaf_size=leaf_size, workers=workers
        )
        return solve(
            self,
            chosen,
            steps=steps,
            max_steps=max_steps,
            shift=shift,
            workers=workers,
            progress=progress,
        )

    def iterate(
        self,
        eps: float = DEFAULT_EPS,
        engine: str = "auto",
        leaf_size: int | None = None,
        workers: int | None = None,
    ) -> Iterator[State]:
        """The paper's sequences, unshifted, from step 0 (the input) onwards."""
        chosen = select_engine(
            self._chain.blocks, eps=eps, engine=engine, leaf_size=leaf_size, workers=workers
        )
        return iterate(self, chosen)
