"""The numbers of one chain, each from the first attempt that can vouch for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..._gate import ROUNDOFF, UNDERFLOW
from ..._types import Floats
from ...errors import OutOfRangeError
from ...hmatrix.norms import probes
from .attempt import Attempt, Estimate, Truncated, rounding
from .layout import Layout
from .remedies import Attempts
from .runs import Reward
from .solved import Solved

# A tail is judged by that of the next level with no more binary digits, so loops share the work.
_RUNG_DIGITS = 3
# The search for a level gives up here: doubles cannot tell such a chain from an unstable one.
_FARTHEST = 2**200
# The weight above a cut is extrapolated from the last two of this many bands of levels. The margin
# also covers the levels just below, which the cut disturbs.
_BANDS_OF_A_CUT, _CUT_MARGIN = 8, 4


class Entries(NamedTuple):
    """`excess` is the error of the worst entry, at most, in units of its tolerance."""

    values: Floats
    excess: float


class Distribution:
    """An entry of a vector may be off by `rtol` relatively, or by `atol`."""

    def __init__(self, layout: Layout, attempts: Attempts, rtol: float, atol: float) -> None:
        self.layout, self.attempts, self.rtol, self.atol = layout, attempts, rtol, atol
        self._known: dict[tuple[Attempt, Hashable], Any] = {}

    def _remembered(self, attempt: Attempt, key: Hashable, compute: Callable[[], Any]) -> Any:
        if (attempt, key) not in self._known:
            self._known[attempt, key] = compute()
        return self._known[attempt, key]

    def weight_beyond(self, power: int = 0, attempt: Attempt | None = None) -> float:
        """The mean of level^power above a cut, from how it decays over the last levels."""
        if not self.layout.is_cut:
            return 0.0
        attempt, stop = attempt or next(iter(self.attempts)), int(self.layout.top) + 1
        band, solved = max(stop // _BANDS_OF_A_CUT, 1), attempt.solved

        def tails() -> list[float]:
            return [self._unchecked_tail(solved, max(stop - k * band, 0)) for k in (2, 1)]

        both, last = self._remembered(attempt, "last tails", tails)
        if not last:
            return 0.0
        decay = last / np.float64(both - last) * np.float64(stop / max(stop - band, 1)) ** power
        weight = _CUT_MARGIN * last * np.float64(stop) ** power / (1 - decay)
        return float(weight) if 0 <= decay < 1 else math.inf

    def best(
        self, estimate: Callable[[Attempt], Estimate], power: int = 0, largest: float = 1
    ) -> tuple[Estimate, Attempt]:
        """For a reward of at most `largest` times level^power."""
        found, attempt = self._best_within_cut(estimate)
        of_cut = largest and largest * self.weight_beyond(power, attempt)
        return found._replace(error=found.error + of_cut, of_cut=of_cut), attempt

    def _best_within_cut(self, estimate: Callable[[Attempt], Estimate]) -> tuple[Estimate, Attempt]:
        found = []
        for attempt in self.attempts:
            try:
                found.append((result := estimate(attempt), attempt))
            except OutOfRangeError:
                found.append((result := Estimate(math.inf, math.inf, 0.0), attempt))
            if result.is_within(self.rtol) and math.isfinite(result.value):
                return found[-1]
        return min(found[::-1], key=lambda pair: (not math.isfinite(pair[0].value), pair[0].error))

    def mean(self, reward: Reward, largest: float) -> Estimate:
        return self.best(lambda attempt: attempt.estimate([reward], self.rtol), 0, largest)[0]

    def throughput(self) -> Estimate:
        reward = self.layout.throughput()
        return self.mean(reward, self.layout.largest_gain)

    def loss(self, lost: Floats) -> Estimate:
        turned_away, admitted = self.mean(self.layout.losses(lost), 0), self.throughput()
        if not (offered := turned_away.value + admitted.value):
            return Estimate(0.0, 0.0, 0.0)
        share = turned_away.value / offered
        return Estimate(
            share, ((1 - share) * turned_away.error + share * admitted.error) / offered, share
        )

    def moment_of(self, k: int, attempt: Attempt) -> Estimate:
        compute = partial(attempt.estimate, self.layout.moment(k), self.rtol)
        found: Estimate = self._remembered(attempt, ("moment", k), compute)
        return found

    def moment(self, k: int) -> Estimate:
        return self.best(partial(self.moment_of, k), k)[0]

    def _unchecked_tail(self, solved: Solved, n: int) -> float:
        return sum(solved.mean(reward)[0] for reward in self.layout.tail(n))

    def _tail(self, n: int, attempt: Attempt) -> Estimate:
        if isinstance(attempt, Truncated):
            # The relative error of a tail grows with its level.
            unit = 1 << max(n.bit_length() - _RUNG_DIGITS, 0)
            rung = int(min(-(-n // unit) * unit, self.layout.top))
            compute = partial(attempt.estimate, self.layout.tail(rung), self.rtol)
            further: Estimate = self._remembered(attempt, ("tail", rung), compute)
            if rung == n:
                return further
            if further.value > UNDERFLOW / self.rtol:
                value = self._unchecked_tail(attempt.solved, n)
                return Estimate(value, value * (further.error / further.value), value)
        return attempt.estimate(self.layout.tail(n), self.rtol)

    def tail(self, n: int) -> Estimate:
        if not n:
            return Estimate(1.0, 0.0, 1.0)
        if n > self.layout.top:
            return self.best(lambda _: Estimate(0.0, 0.0, 0.0))[0]
        return self.best(partial(self._tail, n))[0]

    def level_for_tail(self, p: float) -> tuple[int, Estimate]:
        """The level, and the less certain of the two tails that decide it."""
        levels: dict[Attempt, int] = {}

        def decisive(attempt: Attempt) -> Estimate:
            n = levels[attempt] = self.search(attempt.solved, p * (1 + 16 * ROUNDOFF))
            if n > self.layout.top:
                return self._tail(n - 1, attempt) if n > 1 else Estimate(1.0, 0.0, 1.0)
            # The tail after a sudden drop need only be right beside p.
            after = self._tail(n, attempt)._replace(size=p)
            before = self._tail(n - 1, attempt) if n > 1 else after
            return max(before, after, key=lambda tail: tail.relative_error)

        estimate, attempt = self.best(decisive)
        if attempt not in levels:
            raise OutOfRangeError(f"the level with a tail of {p:g} is beyond double precision")
        return levels[attempt], estimate

    def last_tail_above(self, p: float) -> tuple[Estimate, Attempt]:
        """The smallest tail above p, and the attempt that has it right."""

        def estimate(attempt: Attempt) -> Estimate:
            return self._tail(max(self.search(attempt.solved, p) - 1, 1), attempt)

        return self.best(estimate)

    def search(self, solved: Solved, p: float) -> int:
        """The first level whose tail is at most p, unchecked."""
        low, high = 0, 1
        while self._unchecked_tail(solved, high) > p:
            if (low := high) > _FARTHEST:
                raise OutOfRangeError("the tail does not decay")
            high *= 2
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (
                (middle, high) if self._unchecked_tail(solved, middle) > p else (low, middle)
            )
        return high

    def _entries(
        self,
        values: Callable[[Solved], Floats],
        level: int,
        excess: Callable[[Attempt, Floats], float],
    ) -> Entries:
        found = []
        for attempt in self.attempts:
            entries = values(attempt.solved)
            is_right = attempt.vouches_for_entries(level, self.rtol, self.atol)
            found.append(Entries(entries, 0.0 if is_right else excess(attempt, entries)))
            if found[-1].excess <= 1:
                break
        best = min(found[::-1], key=lambda entries: entries.excess)
        return best._replace(excess=max(best.excess, self.weight_beyond() / self.atol))

    def _probe(self, probabilities: Floats) -> Floats:
        """Weights under which an error of 1 in the mean is one tolerance in some entry."""
        signs = np.sign(probes(len(probabilities), 1)[:, 0])
        return np.asarray(signs / np.maximum(self.rtol * probabilities, self.atol))

    def _excess(self, attempt: Attempt, key: Hashable, probe: Callable[[], Reward]) -> float:
        def compute() -> float:
            try:
                return attempt.error_up_to(probe(), 1.0)
            except OutOfRangeError:
                return math.inf

        return float(self._remembered(attempt, key, compute))

    def expect(self, values: Floats) -> Estimate:
        if (marginal := self.layout.marginal) is None:
            return self.mean(self.layout.phase_mean(values), float(np.abs(values).max()))
        size = float(marginal @ np.abs(values))
        return Estimate(float(marginal @ values), size * rounding(len(values)), size)

    def marginal(self) -> Entries:
        layout = self.layout
        if layout.marginal is not None:
            return Entries(layout.marginal.copy(), rounding(layout.width) / self.rtol)

        def values(solved: Solved) -> Floats:
            total = np.zeros(layout.width + 1)
            for run, probabilities in solved.probabilities(0, math.inf):
                np.add.at(total, layout.columns[run], probabilities)
            return total[:-1]

        def excess(attempt: Attempt, found: Floats) -> float:
            return self._excess(attempt, "marginal", lambda: layout.phase_mean(self._probe(found)))

        return self._entries(values, 0, excess)

    def level(self, n: int) -> Entries:
        level, _, phases = self.layout.locate(n)
        if n > self.layout.top:
            return Entries(np.zeros(len(phases)), self.weight_beyond() / self.atol)
        return self._entries(
            lambda solved: solved.level(level)[phases],
            level,
            lambda attempt, _: self._octave_excess(attempt, level.bit_length(), by_phase=True),
        )

    def level_probabilities(self, count: int) -> Entries:
        layout = self.layout
        levels = -(-count // layout.group)

        def values(solved: Solved) -> Floats:
            offsets = [partial(layout.at_offset, k, k + 1) for k in range(layout.group)]
            return np.stack([solved.masses(levels, part) for part in offsets], 1).ravel()[:count]

        def excess(attempt: Attempt, found: Floats) -> float:
            # An octave's check covers the levels above it, as far as these are too small to matter.
            last = int(np.flatnonzero(found > self.atol).max(initial=0)) // layout.group
            octaves = range(min(levels - 1, 2 * last + 1).bit_length() + 1)
            worst = 0.0
            for octave in octaves:
                if (worst := max(worst, self._octave_excess(attempt, octave, by_phase=False))) > 1:
                    break
            return worst

        return self._entries(values, levels, excess)

    def _octave_excess(self, attempt: Attempt, octave: int, *, by_phase: bool) -> float:
        """For the levels that have `octave` binary digits."""
        solved, layout = attempt.solved, self.layout
        start, stop = (1 << octave) // 2, 1 << octave

        @cache
        def weights(run: int) -> Floats:
            first, length = layout.firsts[run], layout.runs[run].length
            low, high = max(start, first), int(min(stop, first + length)) - 1
            if low > high:
                return np.zeros(1)
            least = np.min([solved.level(n) for n in {low, high}], axis=0)
            if by_phase:
                return self._probe(least)
            offsets = layout.offset(run)
            return self._probe(np.bincount(offsets + 1, least).astype(float))[offsets + 1]

        # Beyond a walk, an endless run is summed to its end. That only makes the estimate larger.
        is_endless = solved.endless is not None and stop >= solved.endless.first_leap
        probe = Reward(0, start, math.inf if is_endless else stop, weights)
        return self._excess(attempt, (octave, by_phase), lambda: probe)
