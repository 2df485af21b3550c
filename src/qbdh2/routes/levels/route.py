"""The route by levels: which attempts it makes at a chain, and in what order."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..._gate import FINEST_EPS, ROUNDOFF
from ..._lazy import lazy
from ..._machine import dense_remedy
from ...blocks.reorder import LARGEST_UNORDERED, is_full
from ...engines.arithmetic import Arithmetic
from ...engines.select import (
    CHEAPLY_DENSE,
    WHOLE_STEPS,
    best_leaf_size,
    fits_densely,
    select_engine,
)
from ...errors import QbdError, Remedy, SingularMatrixError
from ...hmatrix.convert import DEFAULT_LEAF_SIZE
from ...markov.description import Description
from ...markov.jumps import JumpChain
from ...markov.phases import Phases
from ...markov.roots import middle_root
from ...markov.stability import require_stable
from ...native.tree import long_computation
from ...passage import methods, policy
from ...passage.contour.band import is_narrow
from ...passage.result import FirstPassage
from ...passage.run import REDUCTION
from ...reduction.history import progress_bar
from ..protocol import Rung, Settings
from .arrange import following, well_ordered
from .attempt import LevelAttempt
from .direct import Direct
from .frame import Frame
from .layout import Layout
from .solved import NOT_UNIQUE, Solved
from .solved_attempts import Exact, Truncated

# The sums over all levels subtract. A dense G serves them only while that costs few digits.
_MILD_CANCELLATION = 1e4
# The direct way is effort 0.
_FIRST = 1


def _if_narrow(chain: JumpChain) -> JumpChain | None:
    return chain if is_narrow(chain) else None


class LevelRoute:
    """`layouts` gives that of each cut, or None past the last.

    `given` holds the G of an endless last run, if that has been solved already.
    """

    name = "levels"
    efforts = 4

    def __init__(
        self,
        layouts: Callable[[int], Layout | None],
        settings: Settings,
        given: FirstPassage | None = None,
    ) -> None:
        self._layouts, self.settings, self._given = layouts, settings, given
        self._cuts: dict[int, _Efforts | None] = {}

    def _cut(self, cut: int) -> _Efforts | None:
        if cut not in self._cuts:
            layout = self._layouts(cut)
            self._cuts[cut] = _Efforts(layout, self.settings, self._given) if layout else None
        return self._cuts[cut]

    def description(self, cut: int) -> Description:
        """Of a cut that the chain has."""
        return self._layout(cut).description

    def _layout(self, cut: int) -> Layout:
        efforts = self._cut(cut)
        assert efforts is not None
        return efforts.layout

    def has_cut(self, cut: int) -> bool:
        return self.description(cut - 1).is_cut and self._cut(cut) is not None

    def may_go_dense(self, cut: int) -> bool:
        return bool((efforts := self._cut(cut)) and efforts.may_go_dense)

    def size(self, cut: int) -> int:
        """The most phases that are solved together."""
        return max(run.chain.size for run in self._layout(cut).runs)

    def decay_rate(self) -> float:
        layout = self._layout(0)
        chain, length = layout.runs[-1]
        if length < math.inf:
            return 0.0
        return float((1 / middle_root(chain, Phases(chain), 1)) ** (1 / layout.group))

    def attempt(self, rung: Rung) -> LevelAttempt | QbdError | None:
        efforts = self._cut(rung.cut)
        made = efforts.made(rung.effort) if efforts else None
        return made.sharper if rung.is_sharp and isinstance(made, LevelAttempt) else made


class _Efforts:
    """The attempts at one cut, from the cheapest to the surest. Each is made on first need."""

    def __init__(self, layout: Layout, settings: Settings, given: FirstPassage | None) -> None:
        self.layout, self._settings, self._given = layout, settings, given
        self._made: dict[int, LevelAttempt | QbdError | None] = {}
        chain, length = layout.runs[-1]
        if math.isinf(length) and given is None:
            require_stable(chain, self._phases, layout.group)

    @lazy
    def _phases(self) -> Phases:
        return Phases(self.layout.runs[-1].chain)

    def made(self, effort: int) -> LevelAttempt | QbdError | None:
        if effort not in self._made:
            try:
                self._made[effort] = self._make(effort)
            except QbdError as error:
                if effort and not (self.may_go_dense or Remedy.DENSE in error.remedies):
                    error = type(error)(
                        error.finding, *error.remedies, *dense_remedy(self._frame.size)
                    )
                self._made[effort] = error.with_traceback(None)
        return self._made[effort]

    def _make(self, effort: int) -> LevelAttempt | None:
        if not effort:
            return self._direct()
        # Dense elimination finds a second closed class by itself.
        if self._frame.size > DEFAULT_LEAF_SIZE and self._frame.closed_classes.max() > 0:
            raise SingularMatrixError(NOT_UNIQUE)
        with long_computation():
            return (self._first, self._finer, self._dense)[effort - _FIRST]()

    @lazy
    def _frame(self) -> Frame:
        return Frame.of(self.layout.runs, self.layout.slots)

    @lazy
    def _ordered(self) -> Frame:
        return well_ordered(self._frame, self.layout.runs, self.layout.slots)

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
        self, frame: Frame, ar: Arithmetic, engine: str | None, method: str = REDUCTION
    ) -> Solved:
        """The engine finds the G of an endless run. Without one, that is halved to underflow."""
        g, (chain, length) = None, frame.runs[-1]
        if math.isinf(length) and engine:
            own = select_engine(chain.blocks, engine=engine, **vars(ar))
            options = policy.Options(workers=ar.workers, progress=self._settings.progress)
            band = partial(_if_narrow, chain)
            g = methods.solve(chain, Phases(chain), own, options, method, band).g
        with progress_bar(self._settings.progress, "levels", "level") as tick:
            return Solved(frame, ar, g, tick)

    def _direct(self) -> LevelAttempt | None:
        (chain, length), workers = self.layout.runs[-1], self._settings.workers
        boundary = sum(own.size * count for own, count in self.layout.runs[:-1])
        if length < math.inf or boundary > 2 * chain.size + max(chain.size, LARGEST_UNORDERED):
            return None
        g = self._given or self._dense_g(chain)
        if g is None or g.g.leaf_size < chain.size or g.chain.order is not None:
            return None
        if not g.run.finished or g.run.subtracts or not g.evidence.dense:
            return None
        return Direct(self.layout, g.evidence.dense, workers)

    def _dense_g(self, chain: JumpChain) -> FirstPassage | None:
        """Where the blocks are small or full, and the user has left the arithmetic to us."""
        settings, size = self._settings, chain.size
        suits = size <= WHOLE_STEPS.base or any(map(is_full, chain.blocks))
        if settings.engine != "auto" or settings.leaf_size or not suits:
            return None
        options = policy.Options(workers=settings.workers, progress=settings.progress)
        if not policy.takes_whole_steps(size, self._phases, options):
            return None
        engine = select_engine(
            chain.blocks,
            eps=settings.eps,
            engine="auto",
            leaf_size=None,
            workers=settings.workers,
            crossover=WHOLE_STEPS,
        )
        return (
            policy.solve(chain, self._phases, engine, options) if engine.leaf_size == size else None
        )

    def _first(self) -> LevelAttempt | None:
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
        ar = Arithmetic(engine.eps, engine.leaf_size, self._settings.workers)
        if ar.leaf_size < frame.size:
            method = "auto" if settings.engine == "auto" else REDUCTION
            return Truncated(self.layout, self._solved(frame, ar, engine.name, method))
        # G needs about half the steps that lead to underflow, and serves most questions.
        if self.may_go_dense and frame.size > CHEAPLY_DENSE and math.isinf(frame.runs[-1].length):
            return self._unless_it_cancels(self._solved(frame, ar, engine.name))
        return Exact(self.layout, self._solved(frame, ar, None))

    def _unless_it_cancels(self, solved: Solved) -> Truncated | None:
        """For a dense G, which gives way to halving where that is affordable."""
        cancels = solved.endless and solved.endless.cancellation > _MILD_CANCELLATION
        return None if cancels and self.may_go_dense else Truncated(self.layout, solved)

    def _from_given(self, given: FirstPassage) -> LevelAttempt | None:
        frame, ar = following(self._frame, self.layout.runs, given.chain), given.arithmetic
        if frame.size > given.chain.size:
            ar = replace(ar, leaf_size=min(max(ar.leaf_size, DEFAULT_LEAF_SIZE), frame.size))
        is_dense = given.g.leaf_size == given.chain.size
        # A dense G promises every entry, so it gives way where it would lose the small ones.
        if is_dense and self.may_go_dense and (given.run.subtracts or ar.leaf_size < frame.size):
            return None
        # The boundary may need another order of the phases than the one that G has.
        if not is_dense and frame.rank > 2 * ar.leaf_size and 2 * self._ordered.rank <= frame.rank:
            return None
        solved = Solved(frame, ar, frame.last_g(given.g, ar))
        return self._unless_it_cancels(solved) if is_dense else Truncated(self.layout, solved)

    def _finer(self) -> LevelAttempt | None:
        frame, first = self._ordered, self.made(_FIRST)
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
        ar = Arithmetic(FINEST_EPS, leaf_size, self._settings.workers)
        return Truncated(self.layout, self._solved(frame, ar, "hodlr"), earlier)

    def _dense(self) -> LevelAttempt | None:
        if not self.may_go_dense or isinstance(self.made(_FIRST), Exact):
            return None
        ar = Arithmetic(FINEST_EPS, self._frame.size, self._settings.workers)
        return Exact(self.layout, self._solved(self._frame, ar, None))
