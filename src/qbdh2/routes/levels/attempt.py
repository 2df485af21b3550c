"""A solved chain that can say how wrong each of its means may be."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._gate import ROUNDOFF, UNDERFLOW
from ..._lazy import lazy
from ..._types import Floats, Indices
from ...blocks.operations import scale_rows
from ...errors import QbdError
from ...hmatrix.norms import probes
from .frame import Frame
from .likely import hides_phases
from .residual_error import ResidualError
from .runs import LevelRun, Reward
from .solved import Solved

# Two solves may agree by chance, but seldom to this share of the error of the better one.
CHANCE_MARGIN = 30
# Elimination without subtraction is exact for a chain whose rates differ by about this much.
_BACKWARD_ERROR = 4 * ROUNDOFF
# Longer sums round more: that error doubles at this many phases, and grows as their square root.
_LONG_SUM = 64
# A change of the rates that stands well above rounding, and is still linear in its effect.
NUDGE = 2.0**-42
# The rounding of sums and products that does not grow with the chain, in units of the above.
_LEAST_SENSITIVITY = 32


def rounding(size: int, levels: float = 0) -> float:
    """The relative error of a probability that is a product of a rate for each phase and level."""
    return (
        _BACKWARD_ERROR * (1 + math.sqrt(size / _LONG_SUM)) * (_LEAST_SENSITIVITY + size + levels)
    )


def nudged_frame(frame: Frame) -> Frame:
    """With all rises faster by one or two nudges, and the local moves changed at random."""
    up_factors, local_factors = 1 + NUDGE * (probes(frame.size, 2) / 2 + [1.5, 0]).T
    runs = []
    for chain, length in frame.runs:
        up, local = scale_rows(chain.up, up_factors), scale_rows(chain.local, local_factors)
        nudged = chain._replace(up=up, local=local, up_sums=chain.up_sums * up_factors)
        runs.append(LevelRun(nudged, length))
    return replace(frame, runs=runs)


class Estimate(NamedTuple):
    """`size` is the mean of the absolute value, to which the tolerance is relative.

    `of_cut` is the part of the error that comes from cutting levels off.
    """

    value: float
    error: float
    size: float
    of_cut: float = 0.0

    @property
    def relative_error(self) -> float:
        return self.error / max(self.size, UNDERFLOW)

    def is_within(self, rtol: float) -> bool:
        return self.error <= max(rtol * self.size, UNDERFLOW)


class Attempt(ABC):
    def __init__(self, solved: Solved) -> None:
        self.solved = solved

    def estimate(self, rewards: Sequence[Reward], rtol: float) -> Estimate:
        """Of the sum of the means. Costly evidence is sought only where `rtol` needs it."""
        means = [self.solved.mean(reward) for reward in rewards]
        value, size = map(sum, zip(*means, strict=True))
        goal = rtol * size / len(rewards)
        error = sum(self._error(r, *mean, goal) for r, mean in zip(rewards, means, strict=True))
        return Estimate(value, error if error >= 0 else math.inf, size)

    def error_up_to(self, reward: Reward, goal: float) -> float:
        error = self._error(reward, *self.solved.mean(reward), goal)
        return error if error >= 0 else math.inf

    @abstractmethod
    def _error(self, reward: Reward, value: float, size: float, goal: float) -> float: ...

    def vouches_for_entries(self, level: int, rtol: float, atol: float) -> bool:
        """Whether every probability up to this level is right, with no look at any."""
        return False


class Truncated(Attempt):
    """Judged by its imbalance. `earlier` is a solve with other truncation errors, if any."""

    def __init__(self, solved: Solved, earlier: Solved | None = None) -> None:
        super().__init__(solved)
        self._earlier = earlier

    @lazy
    def _residual(self) -> ResidualError | None:
        solved = self.solved
        likely = int(solved.balance.vector.argmax())
        is_dense = solved.ar.leaf_size >= solved.frame.size
        if solved.endless and not solved.endless.is_sound:
            return None
        if not is_dense and hides_phases(solved.frame, likely, solved.ar.eps):
            return None
        return ResidualError(solved)

    def _error(self, reward: Reward, value: float, size: float, goal: float) -> float:
        if self._residual is None:
            return math.inf
        error, systematic = self._residual.of_mean(reward, value).tolist()
        if self._earlier and systematic <= goal < error:
            noise = abs(value - self._earlier.mean(reward)[0])
            error = min(error, systematic + CHANCE_MARGIN * noise)
        return float(error + rounding(1) * size)


class Exact(Attempt):
    """Dense and free of subtraction, so as accurate as the rates determine the answer.

    A probability is a product of about as many rates as it takes moves to reach its state. Where
    that bound is too weak, a second solve with nudged rates measures the sensitivity.
    """

    def __init__(self, solved: Solved, group: int) -> None:
        """`group` counts the user's levels in one of those solved."""
        super().__init__(solved)
        self._group = group

    @lazy
    def _mean_level(self) -> float:
        return self.solved.mean(Reward(1))[0]

    def _rounding(self, levels: float) -> float:
        return rounding(self.solved.frame.size, levels)

    @lazy
    def _nudged(self) -> Solved | None:
        try:
            return Solved(nudged_frame(self.solved.frame), self.solved.ar, None)
        except QbdError:
            return None

    def _error(self, reward: Reward, value: float, size: float, goal: float) -> float:
        if not 0 < size < math.inf:
            return 0.0
        level = min(
            self.solved.mean(reward._replace(power=reward.power + 1))[1] / size, self.solved.unit
        )
        error = size * self._rounding(self._group * (level + self._mean_level))
        if error > goal and self._nudged:
            change = abs(self._nudged.mean(reward)[0] - value)
            error = min(error, size * self._rounding(change / size / NUDGE))
        return error

    def vouches_for_entries(self, level: int, rtol: float, atol: float) -> bool:
        return (
            self._rounding(self._group * (min(level, self.solved.unit) + self._mean_level)) <= rtol
        )


class Trimmed(Exact):
    """Exact for the likely phases alone. The flow towards the others bounds what they change."""

    def __init__(
        self, solved: Solved, group: int, whole: Frame, kept: Indices, detour: float
    ) -> None:
        super().__init__(solved, group)
        rate = solved.mean(Reward(weights=lambda run: whole.leaks(run, kept)))[0]
        changes = solved.mean(Reward(weights=self._level_changes))[0]
        # An escape may raise the level by the detour, and each of those levels is slow to drain.
        self._reach = np.float64(detour * (1 + self._mean_level))
        self._disturbed = float(rate / max(changes, UNDERFLOW) * self._reach**2)

    def _level_changes(self, run: int) -> Floats:
        chain = self.solved.frame.runs[run].chain
        return self.solved.frame.on_phases(run, (chain.up_sums + chain.down_sums) * chain.rates)

    def _error(self, reward: Reward, value: float, size: float, goal: float) -> float:
        error = super()._error(reward, value, size, goal)
        weights, runs = reward.weights, range(len(self.solved.frame.runs))
        largest = 1.0 if weights is None else max(np.abs(weights(run)).max() for run in runs)
        return error + float(self._disturbed * self._reach**reward.power * largest)

    def vouches_for_entries(self, level: int, rtol: float, atol: float) -> bool:
        return self._disturbed <= atol and super().vouches_for_entries(level, rtol, atol)
