"""The numbers that follow from a generating function, and their errors."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ..._gate import UNDERFLOW
from ..._lazy import lazy
from ..._types import Floats
from ..described import Described
from ..protocol import Entries, Evidence, Levels, Unresolved
from ..rewards import TOTAL, Reward, StateWeights
from ..states.attempt import sizes_beyond
from ..states.scouts import Far
from ..states.table import Sites
from .description import CutDescription, described
from .solver import SolvedFold
from .tiers import MARGIN, Tiers

_ROWS_AT_ONCE = 1 << 21
# The edge is judged anew for the tails below this.
_FAR_TAIL = 5e-3
# What the cut leaves out changes the load by up to this many times its share.
_SENSITIVITY = 2


class TransformAttempt(Described):
    """The *head* is listed: the levels below the fold, and the tiers that can fall out of it."""

    def __init__(self, solved: SolvedFold, far: Far, time: str, workers: int) -> None:
        assert solved.transform is not None and solved.transform.change is not None
        self._solved, self._far, self._time, self._workers = solved, far, time, workers
        self._found, self._head_change = solved.transform, solved.transform.change[0]
        self._cut, self._fold = cut, fold = solved.cut, solved.cut.fold
        tier = cut.levels[cut.lower :]
        lifted = tier + fold.period * np.arange(cut.depth)[:, np.newaxis]
        self._head_levels = np.r_[cut.levels[: cut.lower], lifted.ravel()]
        self._first_series = fold.first + cut.depth * fold.period
        self._tiers = Tiers(cut, solved.transform)
        self._tilted: dict[int, float] = {}
        self._known: dict[Reward, Evidence] = {}

    @lazy
    def description(self) -> CutDescription:
        return described(self._cut, self._time)

    @lazy
    def move_names(self) -> tuple[str, ...]:
        return self._fold.true.space.move_names

    def _weights(self, reward: Reward) -> tuple[Floats, Floats]:
        """Of the head, and of any tier above it."""
        cut, weights = self._cut, reward.weights
        if weights is None:
            return np.ones(len(self._head_levels)), np.ones(cut.size)
        if isinstance(weights, StateWeights):
            values = weights.at(Sites(self._fold.true, cut.states))
            tier = values[cut.lower :]
            return np.r_[values[: cut.lower], np.tile(tier, cut.depth)], tier
        own = self.description
        parts = [
            np.broadcast_to(weights(own, i), s.size) for i, s in enumerate(own.stretches) if s.size
        ]
        values = np.concatenate(parts).astype(float)
        return values[: -cut.size], values[-cut.size :]

    def _sum(self, reward: Reward) -> tuple[Evidence, float]:
        """Not yet divided by the total time; and the largest weight."""
        (of_head, weights), head = self._weights(reward), self._found.head
        factors, above = (
            reward.of_levels(self._head_levels) * of_head,
            self._tiers.sum(reward, weights),
        )
        size = abs((self._tiers.sum(reward, np.abs(weights)) if weights.min() < 0 else above).value)
        error = above.error + (
            MARGIN * np.abs(self._head_change) + self._found.rounding * np.abs(head)
        ) @ np.abs(factors)
        found = Evidence(
            float(above.value + head @ factors),
            float(size + np.abs(head) @ np.abs(factors)),
            float(error),
        )
        return found, float(max(np.abs(of_head).max(), np.abs(weights).max()))

    @lazy
    def _total(self) -> Evidence:
        return self._sum(TOTAL)[0]

    def mean(self, reward: Reward) -> float:
        return self._sum(reward)[0].value / self._total.value

    def evidence(self, reward: Reward) -> Evidence:
        if reward.weights is not None:
            return self._evidence(reward)
        if reward not in self._known:
            self._known[reward] = self._evidence(reward)
        return self._known[reward]

    def _evidence(self, reward: Reward) -> Evidence:
        (found, largest), total = self._sum(reward), self._total.value
        found = Evidence(
            found.value / total, found.size / total, found.imbalance / total
        ).plus_relative_errors(self._total)
        if not self._solved.is_at_edge.any():
            return found
        # The phases that are left out may have the largest weight, and the reward's own levels.
        plain = (
            found.size if reward.weights is None else abs(self.mean(reward._replace(weights=None)))
        )
        tail = max(abs(self.mean(Reward(start=reward.start))), UNDERFLOW) if reward.start else 1.0
        share, far = self._left_out(reward.start, tail), self._far
        of_far = (
            reward
            if reward.weights is None or isinstance(reward.weights, StateWeights)
            else reward._replace(weights=None)
        )
        sizes = sizes_beyond(of_far, Sites(self._fold.true, far.states), 1.0) * (
            1 if of_far is reward else largest
        )
        beyond = (
            float(far.masses[sizes > 0] @ sizes[sizes > 0]) + float(far.masses.sum()) * found.size
        )
        # A change of the rates by this share changes a tail in proportion to its logarithm.
        hidden = (1 + reward.power - math.log(min(tail, 1))) * _SENSITIVITY * plain * (largest or 1)
        return found._replace(
            unresolved=(Unresolved(share, 1.0, hidden, True), Unresolved(beyond, 1.0, 1.0, True))
        )

    def _left_out(self, level: int, tail: float) -> float:
        """The share of the edge on the way up to a level, which may be far above its usual one.

        That way is the chain tilted by a real z near the first pole.
        """
        solved, tiers = self._solved, (level - self._fold.first) / self._fold.period
        if tail > _FAR_TAIL or tiers < 1:
            return solved.left_out
        digits = math.ceil(math.log2(-math.log(tail)))
        if digits not in self._tilted:
            log_z = self._tiers.steepness
            self._tilted[digits] = self._tilted_share(log_z * (1 - 2.0**-digits))
        return max(self._tilted[digits], solved.left_out)

    def _tilted_share(self, log_z: float) -> float:
        cut, solved, inner = self._cut, self._solved, self._found.circle.log_radius
        log_z = max(log_z, inner)
        while (tilted := cut.pencil.tilted(log_z, self._workers)) is None:
            log_z = inner + (log_z - inner) * 0.8
        lowest = np.abs(self._found.head[cut.lower :][: cut.size]) * cut.rates
        shares = tilted[0].solve(lowest, from_left=True) * tilted[1] / cut.rates
        return float(shares @ solved.edge_factors[cut.order][cut.lower :] / shares.sum())

    def states(self, start: int, stop: int) -> Iterator[Levels]:
        levels, period, first = self._head_levels, self._fold.period, self._fold.first
        for level in np.unique(levels[(levels >= start) & (levels < stop)]).tolist():
            own = self._found.head[slice(*levels.searchsorted([level, level + 1]))]
            yield Levels(
                level, np.array([level]), np.maximum(own, 0)[np.newaxis] / self._total.value
            )
        if stop <= self._first_series:
            return
        slowest = self._tiers.slowest
        end = self._cut.depth + 1 + math.log(UNDERFLOW) / slowest
        for k in np.flatnonzero(np.diff(self._tiers.bounds)).tolist():
            low, high = (max(-((first + k - n) // period), self._cut.depth) for n in (start, stop))
            count = max(_ROWS_AT_ONCE // self._cut.size, 1)
            for lowest in range(low, int(min(high, end)), count):
                tiers = np.arange(lowest, min(lowest + count, high))
                yield Levels(
                    self._first_series + k,
                    first + k + period * tiers,
                    self._tiers.rows(tiers, k) / self._total.value,
                )

    def _spread(self, n: int | None) -> tuple[Sequence[Hashable], Floats]:
        cut, space = self._cut, self._fold.true.space
        if n is None:
            above = self._tiers.marginal()
            tiers = self._found.head[cut.lower :].reshape(cut.depth, -1).sum(axis=0) + above
            times = np.maximum(np.r_[self._found.head[: cut.lower], tiers], 0) / self._total.value
            phases, which = np.unique(cut.phases, return_inverse=True)
            return space.spread(
                None,
                phases,
                np.bincount(which, times * space.is_in_marginal(cut.levels)).astype(float),
            )
        folded = (
            self._fold.first + (n - self._fold.first) % self._fold.period
            if n >= self._fold.first
            else n
        )
        phases, found = cut.phases[cut.levels == folded], next(self.states(n, n + 1), None)
        return space.spread(n, phases, found.probabilities[0] if found else np.zeros(len(phases)))

    def phases(self, n: int | None) -> list[Hashable]:
        return list(self._spread(n)[0])

    def level(self, n: int) -> Entries:
        return Entries(self._spread(n)[1])

    def phase_marginal(self) -> Entries:
        return Entries(self._spread(None)[1])

    def level_probabilities(self, count: int) -> Entries:
        masses = np.zeros(count)
        for _, levels, probabilities in self.states(0, count):
            masses[levels] = probabilities.sum(axis=1)
        return Entries(masses)
