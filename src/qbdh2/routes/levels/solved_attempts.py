"""The attempts from a Solved chain: in truncated arithmetic, or densely."""

from __future__ import annotations

import math
from copy import copy

import numpy as np

from ..._gate import ROUNDOFF, UNDERFLOW
from ..._lazy import lazy
from ..._types import Floats
from ...errors import QbdError
from ..protocol import Evidence, Unresolved
from .attempt import LevelAttempt
from .layout import Layout
from .residual_error import ResidualError
from .rounding import CHANCE_MARGIN, NUDGE, nudged_frame, rounding
from .runs import RunReward
from .solved import Solved

# A tail is judged by that of the next level with no more binary digits, so loops share the work.
_ROUND_DIGITS = 3


class SolvedAttempt(LevelAttempt):
    def __init__(self, layout: Layout, solved: Solved) -> None:
        super().__init__(layout, solved)
        self.solved = solved

    def _largest(self, part: RunReward) -> float:
        """Of the weights in states that are not left for good. If 0, so is the mean."""
        runs, whole = self.layout.runs_between(part.start, part.stop), self.solved.frame
        if part.weights is None:
            return float(bool(runs))
        is_kept = whole.closed_classes >= 0
        own = (np.abs(part.weights(run)) * is_kept[whole.places[run]] for run in runs)
        return float(max(map(np.max, own), default=0))


class Truncated(SolvedAttempt):
    """Judged by its imbalance. `earlier` is a solve with other truncation errors, if any."""

    def __init__(self, layout: Layout, solved: Solved, earlier: Solved | None = None) -> None:
        super().__init__(layout, solved)
        self._earlier, self._is_sharp = earlier, False
        self._residual = ResidualError(solved)
        self._errors: dict[RunReward, Floats] = {}

    @lazy
    def sharper(self) -> Truncated | None:
        if self._earlier is None:
            return None
        twin = copy(self)
        vars(twin).update(_is_sharp=True, _known={})
        return twin

    def _evidence(self, part: RunReward) -> Evidence:
        if not (largest := self._largest(part)):
            return Evidence(0.0, 0.0)
        (value, size), flow = self.solved.mean(part), self._residual.unresolved_flow
        if math.isinf(jumps := self._residual.way_back.jumps):
            return Evidence(value, size, 0.0, (Unresolved(flow, math.inf, largest),))
        error, systematic, at_stake = self._errors_of(part, value).tolist()
        if self._is_sharp and self._earlier:
            noise = abs(value - self._earlier.mean(part)[0])
            error = min(error, systematic + CHANCE_MARGIN * noise)
        # The potential has the reward of unresolved states, but for eps of it in each jump.
        hidden = flow and max(self.solved.ar.eps, ROUNDOFF) * at_stake / flow
        return Evidence(value, size, error + rounding(1) * size, (Unresolved(flow, jumps, hidden),))

    def _errors_of(self, part: RunReward, value: float) -> Floats:
        solved = self.solved
        if part == RunReward():
            return np.zeros(3)
        if solved.endless and solved.endless.first_leap <= part.stop < math.inf:
            # There the error is summed to the end in any case, which only makes it larger.
            part = part._replace(stop=math.inf)
            value = solved.mean(part)[0]
        if part != RunReward(start=part.start):
            return self._residual.of_mean(part, value)
        # The relative error of a tail grows with its level.
        unit = 1 << max(part.start.bit_length() - _ROUND_DIGITS, 0)
        further = RunReward(start=-(-part.start // unit) * unit)
        if further == part or (tail := solved.mean(further)[0]) < math.sqrt(UNDERFLOW):
            further, tail = part, value
        if further not in self._errors:
            self._errors[further] = self._residual.of_mean(further, tail)
        return self._errors[further] * (value / tail if tail else 1)


class Exact(SolvedAttempt):
    """Dense and free of subtraction, so as accurate as the rates determine the answer.

    A probability is a product of about as many rates as it takes moves to reach its state. Where
    that bound is too weak, a second solve with nudged rates measures the sensitivity.
    """

    _nudged: Solved | None = None

    @lazy
    def sharper(self) -> Exact | None:
        try:
            nudged = Solved(nudged_frame(self.solved.frame), self.solved.ar, None)
        except QbdError:
            return None
        twin = copy(self)
        vars(twin).update(_nudged=nudged, _known={})
        return twin

    @lazy
    def _mean_level(self) -> float:
        return self.solved.mean(RunReward(1))[0]

    def _rounding(self, level: float) -> float:
        levels = self.layout.group * (min(level, self.solved.unit) + self._mean_level)
        return rounding(self.solved.frame.size, levels)

    def _evidence(self, part: RunReward) -> Evidence:
        value, size = self.solved.mean(part)
        if not 0 < size < math.inf:
            return Evidence(value, size)
        relative = self._rounding(self.solved.mean(part._replace(power=part.power + 1))[1] / size)
        if self._nudged:
            change = abs(self._nudged.mean(part)[0] - value) / size
            relative = min(relative, rounding(self.solved.frame.size, change / NUDGE))
        return Evidence(value, size, relative * size)

    def _of_any_entry(self, level: int) -> Evidence | None:
        return None if self._nudged else Evidence(1.0, 1.0, self._rounding(level))
