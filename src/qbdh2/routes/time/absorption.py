"""The moments of a passage and its chance of ever ending, by sparse elimination."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..._gate import ROUNDOFF
from ..._lazy import lazy
from ..._types import Floats, Mask
from ...errors import OutOfRangeError, QbdError, SingularMatrixError, TooLargeError
from ...native.fronts import Factors, plan_within
from ...reduction.history import progress_bar
from ..law import Chances, Query
from ..protocol import Evidence, Rung, Unresolved
from .start import Process
from .target import TargetTable
from .truncation import Lister, Truncation

# A slow region may lie behind a barrier, which the edge cannot tell of. So the first truncation
# goes on until it has this loss, or these states, or these operations.
_FAINT_LOSS, _WIDE, _COSTLY = 1e-250, 1 << 15, 2e9
_MOST_STATES, _MOST_OPERATIONS = 3_000_000, 5e11
# The chain is taken to run away only once so many states, or operations, have not changed the loss.
_FAR, _FAR_OPERATIONS, _UNCHANGED = 1 << 17, 3e10, 1e-9
_FARTHEST = 1e15
# The edge lies within a trap if, from one truncation to the next, the longest time grows by more
# than the first factor, or the loss does not fall by the second.
_STEEP, _FALLING = 100, 0.7


class Absorption:
    """The law on one truncation. `before` is that on the one before."""

    loss: float

    def __init__(self, process: Process, truncation: Truncation, before: Absorption | None) -> None:
        assert isinstance(process.table, TargetTable)
        self._process, self._table = process, process.table
        self._loss_before = before.loss if before else math.inf
        self._longest_before = before.longest if before else math.inf
        self.truncation, own = truncation, truncation.generator
        _, weights, self._doubt = process.origin(Rung(1), 0.0)
        self._start = truncation.padded(np.r_[0, weights])[1:]
        self._is_target = self._table.is_target(truncation.states)
        self._into = csr_array((own.rates, own.sources, own.starts), (truncation.size,) * 2)
        ends = np.r_[0, self._is_target.nonzero()[0] + 1]
        distances = dijkstra(self._into, indices=ends, unweighted=True, min_only=True)
        self._is_trapped: Mask = np.isinf(distances[1:])
        self._is_free = ~(self._is_target | self._is_trapped)
        inner = slice(own.starts[1], None)
        sources, targets = own.sources[inner] - 1, own.targets[inner] - 1
        plan = plan_within(truncation.size - 1, sources, targets, _MOST_OPERATIONS)
        if plan is None:
            raise TooLargeError(
                f"the passage visits {truncation.size:,} states, which are too many to eliminate",
                "cdf and sf need no elimination",
            )
        rates, sums = own.rates[inner] * self._is_free[sources], own.losses[1:] + ~self._is_free
        self._factors, self.operations = (
            Factors(plan, rates, sums, process.workers),
            plan.operations,
        )
        # The time in each free state, and the chance of ending in each of the others.
        self.times = self._factors.solve(self._start, from_left=True)
        if not np.isfinite(self.times).all():
            raise OutOfRangeError("the target is never reached, or too rarely")
        self.loss = float(self.times @ own.losses[1:])
        self._moments: list[Floats] = [self._is_free.astype(float)]
        self._rounding = ROUNDOFF * (50 + truncation.size)

    def _from_each_state(self, k: int) -> Floats:
        while (j := len(self._moments)) <= k:
            earned = j * self._moments[-1]
            if self._process.is_discrete:
                lower = sum(math.comb(j, i) * self._moments[i] for i in range(1, j))
                after = np.r_[0, lower + np.zeros(len(earned))]
                after = self._into.T @ after + self.truncation.stays(1.0) * after
                earned = (1 + after[1:]) * self._is_free
            self._moments.append(self._factors.solve(earned, from_left=False))
        return self._moments[k]

    @lazy
    def longest(self) -> float:
        """The largest mean from any state."""
        return float(self._from_each_state(1).max())

    @lazy
    def _may_be_running_away(self) -> bool:
        """With no target on the line from the start through the edge where it leaves."""
        table, states = self._table, self.truncation.states
        is_far = len(states) >= _FAR or self.operations > _FAR_OPERATIONS
        if not is_far or table.space.state_count < math.inf:
            return False
        leakiest = (self.times * self.truncation.generator.losses[1:]).argmax()
        start, edge = table.points(states[[self._start.argmax(), leakiest]])
        offsets = edge - start
        offsets[1 : 2 if table.space.all_phases() is None else None] = 0
        scales = np.geomspace(1, _FARTHEST / max(np.abs(offsets).max(), 1), 1000) - 1
        points = edge + np.outer(scales, offsets).astype(np.int64)
        return not table.has_target_along(points[points[:, 0] >= 0])

    @property
    def _may_come_back(self) -> float:
        """The part of the loss that a wider truncation might bring to the target after all."""
        change = abs(self._loss_before - self.loss)
        is_settling = 4 * change < self.loss and self._may_be_running_away
        return 4 * change if is_settling else self.loss

    def moment(self, k: int) -> Evidence:
        if self._is_trapped.any() or self._may_come_back < _UNCHANGED * self.loss:
            return Evidence(math.inf, math.inf)
        value = float(self._start @ (moments := self._from_each_state(k)))
        if not np.isfinite(moments).all():
            raise OutOfRangeError("the moment overflows")
        # Lost probability goes on for about the longest time from any state, twice over.
        time = 2 * np.float64(self.longest)
        reward = float(k * math.factorial(k) * max(time, value ** (1 / k)) ** (k - 1))
        relative, *missing = self._doubt
        is_falling = self.loss <= _FALLING * self._loss_before
        is_bounded = not self.loss or (is_falling and self.longest < _STEEP * self._longest_before)
        parts = Unresolved(self.loss, float(time) if is_bounded else math.inf, reward, True)
        of_start = Unresolved(sum(missing), 1.0, 2 * float(moments.max()))
        return Evidence(value, value, (relative + k * self._rounding) * value, (parts, of_start))

    def chances(self, t: Floats, query: Query) -> Chances:
        """Of ever ending, or never."""
        relative, *missing = self._doubt
        value = float(self.times[self._is_target if query.is_lower else self._is_trapped].sum())
        value = min(value + self.loss * (not query.is_lower), 1.0)
        parts = Unresolved(self._may_come_back, 1.0, 1.0, True), Unresolved(sum(missing), 1.0, 1.0)
        evidence = Evidence(value, value, (relative + self._rounding) * value, parts)
        return Chances(np.full(len(t), value), [(np.ones(len(t)), evidence)])


class AbsorptionRoute:
    """Each cut has twice the states of the one before."""

    name, efforts = "time", 1

    def __init__(self, process: Process) -> None:
        self._process, self._made = process, list[Absorption | QbdError | None]()

    def has_cut(self, cut: int) -> bool:
        return isinstance(self.attempt(Rung(cut)), Absorption)

    def attempt(self, rung: Rung) -> Absorption | QbdError | None:
        while len(self._made) <= rung.cut:
            with progress_bar(self._process.progress, "states", "wave") as tick:
                try:
                    self._made.append(self._next(Lister(self._process.table, lambda: tick(0))))
                except SingularMatrixError:
                    self._made.append(OutOfRangeError("the target is too rarely reached"))
                except (OutOfRangeError, TooLargeError) as error:
                    self._made.append(error.with_traceback(None))
        return None if rung.is_sharp else self._made[rung.cut]

    def _next(self, lister: Lister) -> Absorption | None:
        if self._made:
            last = self._made[-1]
            return self._after(last, lister, 2) if isinstance(last, Absorption) else None
        states, weights, _ = self._process.origin(Rung(1), 0.0)
        law = Absorption(self._process, lister.around(states, weights), None)
        while law.loss > _FAINT_LOSS and law.truncation.size < _WIDE and law.operations < _COSTLY:
            if (wider := self._after(law, lister, 3)) is None:
                break
            law = wider
        return law

    def _after(self, law: Absorption, lister: Lister, factor: float) -> Absorption | None:
        if factor * law.truncation.size > _MOST_STATES:
            return None
        wider = lister.widened(law.truncation, np.r_[0, law.times], factor)
        return Absorption(self._process, wider, law) if wider else None
