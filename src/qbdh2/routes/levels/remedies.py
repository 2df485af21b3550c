"""The attempts at a chain, from the cheapest to the surest. Each is made on first need."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from ... import _gate
from ..._gate import FINEST_EPS, ROUNDOFF
from ..._lazy import lazy
from ...engines.arithmetic import Arithmetic
from ...engines.select import (
    CHEAPLY_DENSE,
    best_leaf_size,
    fits_densely,
    select_engine,
)
from ...errors import QbdError, Remedy, SingularMatrixError
from ...hmatrix.convert import DEFAULT_LEAF_SIZE
from ...markov.jumps import JumpChain
from ...markov.phases import Phases
from ...passage import methods, policy
from ...passage.contour.band import is_narrow
from ...passage.result import FirstPassage
from ...passage.run import REDUCTION
from ...reduction.history import progress_bar
from ...sparse.graph import Graph
from .arrange import following, well_ordered
from .attempt import Attempt, Exact, Trimmed, Truncated
from .frame import Frame
from .layout import Layout
from .likely import Likelihood, likelihood
from .solved import NOT_UNIQUE, Solved

# Phases with these shares of the time are left out in turn: for means, for tails, for far tails.
_TRIMS = (1e-40, 1e-90, 1e-250)
# Up to this size, a dense solve of the likely phases comes before a finer one of all.
_QUICK_TRIM = 600
# The sums over all levels subtract. A dense G serves them only while that costs few digits.
_MILD_CANCELLATION = 1e4
# An anchor that multiplies the threshold to more than this may hide a second closed class.
_HOPELESS = 1e-3


def _if_narrow(chain: JumpChain) -> JumpChain | None:
    return chain if is_narrow(chain) else None


@dataclass(frozen=True)
class Settings:
    """The options of a solve, as the user gave them."""

    eps: float
    engine: str = "auto"
    leaf_size: int | None = None
    workers: int | None = None
    progress: bool = False


class Attempts:
    """`given` holds the G of an endless last run, if that has been solved already."""

    def __init__(self, layout: Layout, settings: Settings, given: FirstPassage | None) -> None:
        self._layout, self._settings, self._given = layout, settings, given
        self._made: dict[int, Attempt | QbdError | None] = {}

    def __iter__(self) -> Iterator[Attempt]:
        trims = [
            [partial(self._trimmed, s, quick=quick) for s in _TRIMS] for quick in (True, False)
        ]
        makers: list[Callable[[], Attempt | None]]
        makers = [self._first, *trims[0], self._finer, *trims[1], self._dense]
        for i, make in enumerate(makers):
            if i not in self._made:
                try:
                    self._made[i] = make()
                except QbdError as error:
                    self._made[i] = error.with_traceback(None)
            if isinstance(made := self._made[i], Attempt):
                yield made

    def require_one(self) -> None:
        """Raise unless the chain has one stationary distribution, as far as can be told."""
        # Dense elimination finds a second closed class by itself.
        union = self._frame.union if self._frame.size > DEFAULT_LEAF_SIZE else None
        if union is not None and Graph.of(union).closed_classes().max() > 0:
            raise SingularMatrixError(NOT_UNIQUE)
        for attempt in self:
            if attempt.solved.balance.condition * attempt.solved.ar.eps < _HOPELESS:
                return
        last = [made for made in self._made.values() if made][-1]
        is_sure = self.may_go_dense and isinstance(last, SingularMatrixError)
        if isinstance(last, QbdError) and (is_sure or not any(self)):
            if self.may_go_dense or Remedy.DENSE in last.remedies:
                raise last
            raise type(last)(last.finding, *last.remedies, Remedy.DENSE)

    @lazy
    def _frame(self) -> Frame:
        return Frame.of(self._layout.runs, self._layout.slots)

    @lazy
    def _ordered(self) -> Frame:
        return well_ordered(self._frame, self._layout.runs, self._layout.slots)

    @property
    def _workers(self) -> int:
        return _gate.thread_count(self._settings.workers)

    @property
    def _asked_for_dense(self) -> bool:
        return (
            self._settings.engine == "dense" or (self._settings.leaf_size or 0) >= self._frame.size
        )

    @property
    def may_go_dense(self) -> bool:
        return self._asked_for_dense or fits_densely(self._frame.size)

    @property
    def _goes_straight_to_dense(self) -> bool:
        return self._asked_for_dense or (self.may_go_dense and self._frame.size <= CHEAPLY_DENSE)

    def _solved(
        self, frame: Frame, ar: Arithmetic, engine: str = "hodlr", method: str = REDUCTION
    ) -> Solved:
        g, (chain, length) = None, frame.runs[-1]
        if math.isinf(length) and ar.leaf_size < frame.size:
            own = select_engine(chain.blocks, engine=engine, **vars(ar))
            options = policy.Options(workers=ar.workers, progress=self._settings.progress)
            band = partial(_if_narrow, chain)
            g = methods.solve(chain, Phases(chain), own, options, method, band).g
        with progress_bar(self._settings.progress, "levels", "level") as tick:
            return Solved(frame, ar, g, tick)

    def _first(self) -> Attempt | None:
        if self._given is not None:
            return self._from_given(self._given)
        settings, frame = self._settings, self._ordered
        engine = select_engine(
            frame.typical_blocks(),
            eps=settings.eps,
            engine=settings.engine,
            leaf_size=settings.leaf_size,
            workers=settings.workers,
        )
        ar = Arithmetic(engine.eps, engine.leaf_size, self._workers)
        solved = self._solved(
            frame, ar, engine.name, "auto" if settings.engine == "auto" else REDUCTION
        )
        return Truncated(solved) if ar.leaf_size < frame.size else Exact(solved, self._layout.group)

    def _from_given(self, given: FirstPassage) -> Attempt | None:
        frame, ar = following(self._frame, self._layout.runs, given.chain), given.arithmetic
        if frame.size > given.chain.size:
            ar = replace(ar, leaf_size=min(max(ar.leaf_size, DEFAULT_LEAF_SIZE), frame.size))
        is_dense = given.g.leaf_size == given.chain.size
        # A dense G promises every entry, so it gives way where it would lose the small ones.
        keeps_entries = is_dense and self.may_go_dense
        if keeps_entries and (given.run.subtracts or ar.leaf_size < frame.size):
            return None
        # The boundary may need another order of the phases than the one that G has.
        if not is_dense and frame.rank > 2 * ar.leaf_size and 2 * self._ordered.rank <= frame.rank:
            return None
        solved = Solved(frame, ar, frame.last_g(given.g, ar))
        if keeps_entries and solved.endless and solved.endless.cancellation > _MILD_CANCELLATION:
            return None
        return Truncated(solved)

    def _finer(self) -> Attempt | None:
        frame, first = self._ordered, self._made[0]
        if self._goes_straight_to_dense:
            return None
        leaf_size = best_leaf_size(
            frame.typical_blocks(), FINEST_EPS, may_be_dense=self.may_go_dense
        )
        earlier = first.solved if isinstance(first, Truncated) else None
        if earlier and earlier.ar.eps < 10 * ROUNDOFF and earlier.ar.leaf_size == leaf_size:
            leaf_size *= 2  # so that the two do not make the same errors
        if leaf_size >= frame.size or isinstance(first, Exact):
            return None
        return Truncated(
            self._solved(frame, Arithmetic(FINEST_EPS, leaf_size, self._workers)), earlier
        )

    @lazy
    def _likelihood(self) -> Likelihood | None:
        return None if self._goes_straight_to_dense else likelihood(self._frame)

    def _trimmed(self, share: float, *, quick: bool) -> Attempt | None:
        if self._likelihood is None:
            return None
        (kept,) = (self._likelihood.shares > share).nonzero()
        size = len(kept)
        saves_work = 3 * size <= 2 * self._frame.size
        if quick != (size <= _QUICK_TRIM) or not (saves_work and fits_densely(size)):
            return None
        ar = Arithmetic(FINEST_EPS, size, self._workers)
        solved = self._solved(self._frame.selected(kept), ar)
        return Trimmed(solved, self._layout.group, self._frame, kept, self._likelihood.detour)

    def _dense(self) -> Attempt | None:
        if not self.may_go_dense or isinstance(self._made[0], Exact):
            return None
        frame = self._frame
        solved = self._solved(frame, Arithmetic(FINEST_EPS, frame.size, self._workers))
        return Exact(solved, self._layout.group)
