"""The numbers that follow from a generating function, and their errors."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator

import numpy as np

from ..._gate import UNDERFLOW
from ..._lazy import lazy
from ..._types import Floats
from ..described import Described
from ..functions import StateFunction
from ..protocol import Entries, Evidence, Levels, Unresolved
from ..rewards import TOTAL, Reward, StateWeights
from ..states.attempt import sizes_beyond
from ..states.scouts import Far
from ..states.space import Numbers
from ..states.table import Sites
from .cut import Cut
from .description import CutDescription, described
from .fixed_point import Transform
from .solved import SolvedFold
from .tiers import MARGIN, Tiers

_ROWS_AT_ONCE = 1 << 21
# The edge is judged anew for the tails below this.
_FAR_TAIL = 5e-3
# What the cut leaves out changes the load by up to this many times its share.
_SENSITIVITY = 2


class TransformAttempt(Described):
    """The *head* is listed: the levels below the fold, and the tiers that can fall out of it."""

    def __init__(self, solved: SolvedFold, far: Far, time: str, workers: int) -> None:
        self._solved, self._far, self._workers = solved, far, workers
        self._hold(solved.cut, solved.transform, time)

    def _hold(self, cut: Cut, transform: Transform | None, time: str) -> None:
        assert transform is not None and transform.change is not None
        self._found, self._head_change, self._time = transform, transform.change[0], time
        self._cut, self._fold = cut, fold = cut, cut.fold
        tier = cut.levels[cut.lower :]
        lifted = tier + fold.period * np.arange(cut.depth)[:, np.newaxis]
        self._head_levels = np.r_[cut.levels[: cut.lower], lifted.ravel()]
        self._first_series = fold.first + cut.depth * fold.period
        self._tiers, self._space = Tiers(cut, transform), fold.true.space
        self._tilted: dict[int, Floats] = {}
        self._known: dict[Reward, Evidence] = {}

    @lazy
    def description(self) -> CutDescription:
        return described(self._cut, self._time)

    @lazy
    def move_names(self) -> tuple[str, ...]:
        return self._space.move_names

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

    def _sum(self, reward: Reward, of_head: Floats, weights: Floats) -> Evidence:
        """Not yet divided by the total time."""
        head, factors = self._found.head, reward.of_levels(self._head_levels) * of_head
        above = self._tiers.sum(reward, weights)
        size = abs((self._tiers.sum(reward, np.abs(weights)) if weights.min() < 0 else above).value)
        errors = MARGIN * np.abs(self._head_change) + self._found.rounding * np.abs(head)
        error, size = above.error + errors @ np.abs(factors), size + np.abs(head) @ np.abs(factors)
        return Evidence(float(above.value + head @ factors), float(size), float(error))

    @lazy
    def _total(self) -> Evidence:
        return self._sum(TOTAL, *self._weights(TOTAL))

    def mean(self, reward: Reward) -> float:
        return self._sum(reward, *self._weights(reward)).value / self._total.value

    def evidence(self, reward: Reward) -> Evidence:
        if reward.weights is not None:
            return self._evidence(reward)
        if reward not in self._known:
            self._known[reward] = self._evidence(reward)
        return self._known[reward]

    def _evidence(self, reward: Reward) -> Evidence:
        weights, total, solved = self._weights(reward), self._total.value, self._solved
        value, size, error, _ = self._sum(reward, *weights)
        found = Evidence(value / total, size / total, error / total).plus_relative_errors(
            self._total
        )
        largest = max(float(np.abs(own).max()) for own in weights)
        # A phase that is left out may have the largest weight at the reward's levels.
        plain = (
            found.size if reward.weights is None else abs(self.mean(reward._replace(weights=None)))
        )
        tail = max(abs(self.mean(Reward(start=reward.start))), UNDERFLOW) if reward.start else 1.0
        if not solved.is_at_edge.any() and not solved.doubts.any():
            return found
        shares = self._shares(reward, tail)
        # A change of the rates by some share changes a tail in proportion to its logarithm.
        times = _SENSITIVITY * (1 + reward.power - math.log(min(tail, 1)))
        left_out = max(float(shares @ solved.edge_factors[self._cut.order]), solved.left_out)
        of_states = np.abs(np.r_[weights[0][: self._cut.lower], weights[1]])
        imbalance = found.imbalance + plain * float(shares @ (solved.doubts * of_states))
        edge = Unresolved(left_out * times, 1.0, plain * (largest or 1), True)
        return Evidence(
            found.value, found.size, imbalance, (edge, self._beyond(reward, largest, found.size))
        )

    def average(self, f: StateFunction) -> Evidence:
        """The sum over the levels sees f only in the phases that are listed."""
        found, solved = super().average(f), self._solved
        if not solved.is_at_edge.any():
            return found
        sizes = sizes_beyond(f, Sites(self._fold.true, self._far.states), found.size)
        beyond = float(self._far.masses[sizes > 0] @ sizes[sizes > 0])
        # A reward that is 0 on all listed states may be anything on the others.
        unseen = 0.0 if found.size else solved.left_out * float(sizes.max(initial=1))
        part = Unresolved(beyond + unseen, 1.0, 1.0, True)
        return found._replace(unresolved=(*found.unresolved, part))

    def _beyond(self, reward: Reward, largest: float, size: float) -> Unresolved:
        states, masses = self._far
        if reward.weights is None or isinstance(reward.weights, StateWeights):
            sizes = sizes_beyond(reward, Sites(self._fold.true, states), 1.0)
        else:
            sizes = largest * reward.of_levels(self._fold.true.listing.levels[states])
        return Unresolved(
            float(masses[sizes > 0] @ sizes[sizes > 0] + masses.sum() * size), 1.0, 1.0, True
        )

    def _shares(self, reward: Reward, tail: float) -> Floats:
        """Those of the cut's states in a reward, which for a far tail are those on the way up.

        That way is the chain tilted by a real z near the first pole.
        """
        cut = self._cut
        if tail > _FAR_TAIL or reward.start < self._first_series:
            shares = np.r_[np.zeros(cut.lower), np.abs(self._tiers.marginal(reward.power))]
            places = np.r_[: cut.lower, np.tile(np.arange(cut.lower, len(shares)), cut.depth)]
            shares += np.bincount(
                places, np.abs(self._found.head) * Reward(reward.power).of_levels(self._head_levels)
            )
        else:
            digits = math.ceil(math.log2(-math.log(tail)))
            if digits not in self._tilted:
                self._tilted[digits] = self._on_the_way(self._tiers.steepness * (1 - 2.0**-digits))
            shares = np.r_[np.zeros(cut.lower), self._tilted[digits]]
        return np.asarray(shares / max(shares.sum(), UNDERFLOW))

    def _on_the_way(self, log_z: float) -> Floats:
        cut, inner = self._cut, self._found.circle.log_radius
        log_z = max(log_z, inner)
        while (tilted := cut.pencil.tilted(log_z, self._workers)) is None:
            log_z = inner + (log_z - inner) * 0.8
        lowest = np.abs(self._found.head[cut.lower :][: cut.size]) * cut.rates
        return np.asarray(tilted[0].solve(lowest, from_left=True) * tilted[1] / cut.rates)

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

    def _own(self, n: int | None) -> tuple[Numbers, Floats]:
        """The phases of a level or of the marginal, in the description's order, with values."""
        cut, head = self._cut, self._found.head
        if n is None:
            tiers = head[cut.lower :].reshape(cut.depth, -1).sum(axis=0) + self._tiers.marginal(0)
            times = np.maximum(np.r_[head[: cut.lower], tiers], 0) / self._total.value
            phases, which = np.unique(cut.phases, return_inverse=True)
            return phases, np.bincount(
                which, times * self._space.is_in_marginal(cut.levels)
            ).astype(float)
        first, found = self._fold.first, next(self.states(n, n + 1), None)
        phases = cut.phases[cut.levels == min(n, first + (n - first) % self._fold.period)]
        return phases, found.probabilities[0] if found else np.zeros(len(phases))

    def _entries(self, n: int | None) -> Entries:
        phases, values = self._own(n)
        return Entries(self._space.spread(n, phases, values)[1], described=values)

    def phases(self, n: int | None) -> list[Hashable]:
        return list(self._space.spread(n, *self._own(n))[0])

    def level(self, n: int) -> Entries:
        return self._entries(n)

    def phase_marginal(self) -> Entries:
        return self._entries(None)

    def level_probabilities(self, count: int) -> Entries:
        masses = np.zeros(count)
        for _, levels, probabilities in self.states(0, count):
            masses[levels] = probabilities.sum(axis=1)
        return Entries(masses)
