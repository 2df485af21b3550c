"""The numbers of a small chain, straight from a dense G and the bound on its error.

The levels below the endless run are solved as one *boundary*. Each number is then a sum of products
of vectors and inverses, in the notation of endless.py. If row i of a matrix A is off by at most
d[i] in all, then to first order x inverse(A) v is off by at most (x inverse(A) . d) times the
largest entry of inverse(A) v. These bounds cost little, and are loose for stiff chains and far
tails, which go to later attempts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._gate import ROUNDOFF, UNDERFLOW
from ..._lazy import lazy
from ..._types import Floats
from ...blocks.operations import dense
from ...errors import OutOfRangeError
from ...native.arrays import largest, least, plus_product, visits
from ...passage.evidence import DenseFacts
from ..protocol import Evidence
from .attempt import LevelAttempt
from .layout import Layout
from .runs import RunReward, binomial_coefficients

# Beyond this many levels the later attempts are the quicker, as they leap.
_LONGEST_WALK = 256
# For the terms of second order.
_MARGIN = 2
# The bounds grow with the time to reach the pinned state, so one this unlikely is exchanged.
_UNLIKELY_PIN = 1e-2


class Direct(LevelAttempt):
    """Raises SingularMatrixError or OutOfRangeError where the boundary does not balance."""

    def __init__(self, layout: Layout, facts: DenseFacts, workers: int) -> None:
        self._own = _DirectVectors(layout, facts, workers)
        super().__init__(layout, self._own)

    def _evidence(self, part: RunReward) -> Evidence:
        return self._own.evidence(part)


class _DirectVectors:
    def __init__(self, layout: Layout, facts: DenseFacts, workers: int) -> None:
        self._layout, self._facts, self._workers = layout, facts, workers
        self._first, self._last_run = layout.firsts[-1], len(layout.runs) - 1
        # The run of each level of the boundary, and where its states lie.
        self._places, size = list[tuple[int, slice]](), 0
        for run, (chain, length) in enumerate(layout.runs[:-1]):
            for _ in range(int(length)):
                self._places.append((run, slice(size, size := size + chain.size)))
        self._rise, self._last = dense(layout.runs[-2].chain.up), self._places[-1][1]
        self._boundary, self._pinned = _balance(self._boundary_moves(size), workers)

        self._rounding = rounding = 2 * ROUNDOFF * (4 + math.sqrt(len(facts.g) + size))
        self._doubt = facts.up.dot(facts.errors) + rounding
        self._inflow = self._boundary[self._last].dot(self._rise)
        doubt = 2 * float(self._inflow.dot(facts.errors)) + rounding * sum(self._boundary.tolist())
        self._boundary_doubt, self._walked = doubt, list[Floats]()
        self._holding = [1 / run.chain.rates for run in layout.runs]
        self._total, self._error_of_total = self._earned(RunReward(), None)

    def _boundary_moves(self, size: int) -> Floats:
        moves, places = np.zeros((size, size)), self._places
        for level, (run, own) in enumerate(places):
            chain = self._layout.runs[run].chain
            local, up = dense(chain.local), dense(chain.up)
            if level:
                moves[own, places[level - 1][1]] = dense(chain.down)
            if level + 1 < len(places):
                moves[own, own], moves[own, places[level + 1][1]] = local, up
            else:
                moves[own, own] = plus_product(local, up, self._facts.g, self._workers)
        moves.flat[:: size + 1] = 0
        return moves

    @lazy
    def _stay(self) -> Floats:
        return visits(self._facts.moves, self._facts.chain.down_sums, self._workers)

    def _walk(self, count: int) -> list[Floats]:
        """The vectors of the first levels of the endless run."""
        if count > _LONGEST_WALK:
            raise OutOfRangeError("the level is too far to walk to")
        walked = self._walked
        while len(walked) < count:
            walked.append((walked[-1] @ self._facts.up if walked else self._inflow) @ self._stay)
        return walked[:count]

    def _from_level(self, start: int, power: int, earnings: Floats) -> tuple[Floats, float]:
        """What is earned from entering a level until the first fall below it, and its error."""
        all_visits, up, entering = self._facts.all_visits, self._facts.up, self._inflow
        if start > self._first:
            entering = self._walk(start - self._first)[-1].dot(up)
        sums, factors = [entering.dot(all_visits)], binomial_coefficients(power, start)
        for _ in range(power):
            sums.append(sums[-1].dot(up).dot(all_visits))
        value = all_visits.dot(factors[power] * earnings)
        error = float(sums[power].dot(self._doubt)) * largest(value)
        for j in reversed(range(power)):
            value = all_visits.dot(factors[j] * earnings + up.dot(value))
            error += float(sums[j].dot(self._doubt)) * largest(value)
        return value, error

    def _earned(
        self, part: RunReward, weights: Callable[[int], Floats] | None
    ) -> tuple[float, float]:
        """The mean times the total, and its error if no weight is negative."""
        (power, start, stop, _), first, holding = part, self._first, self._holding

        def earnings(run: int) -> Floats:
            return holding[run] if weights is None else weights(run) * holding[run]

        above, own = earnings(self._last_run), np.zeros(len(self._boundary))
        if math.isinf(stop):
            end = max(start, first)
            value, error = self._from_level(end, power, above)
        else:
            end, value, error = max(int(stop), first), np.zeros(len(above)), 0.0
        for level, vector in zip(
            range(end - 1, first - 1, -1), self._walk(end - first)[::-1], strict=True
        ):
            here = np.float64(level) ** power * above if level >= start else 0
            value = self._stay @ (here + self._facts.up @ value)
            error += float(vector @ self._doubt) * largest(value)
        for level in range(max(start, power > 0), int(min(stop, first))):
            run, places = self._places[level]
            own[places] = earnings(run) * np.float64(level) ** power if power else earnings(run)
        own[self._last] += self._rise.dot(value)
        error += self._boundary_doubt * largest(self._pinned.dot(own))
        return float(self._boundary.dot(own)), error

    def evidence(self, part: RunReward) -> Evidence:
        weights = part.weights
        if part == RunReward():
            value, error = self._total, self._error_of_total
        else:
            value, error = self._earned(part, weights)
        size = value
        if weights and any(least(weights(run)) < 0 for run in range(self._last_run + 1)):
            size, error = self._earned(part, lambda run: np.abs(weights(run)))
        value, size, error = value / self._total, size / self._total, error / self._total
        error += size * (self._error_of_total / self._total + self._rounding)
        return Evidence(value, size, _MARGIN * error if UNDERFLOW < size < math.inf else math.inf)

    def mean(self, reward: RunReward) -> tuple[float, float]:
        return self.evidence(reward)[:2]

    def _vector(self, level: int) -> tuple[int, Floats]:
        if level >= self._first:
            return self._last_run, self._walk(level - self._first + 1)[-1]
        run, places = self._places[level]
        return run, self._boundary[places]

    def level(self, n: int) -> Floats:
        run, vector = self._vector(n)
        return vector * self._holding[run] / self._total

    def batches(self, start: int, stop: int) -> Iterator[tuple[int, int, Floats]]:
        above = self._walk(max(stop - self._first, 0))[max(start - self._first, 0) :]
        for level in range(start, min(stop, self._first)):
            yield self._places[level][0], level, self.level(level)[np.newaxis]
        if above:
            yield self._last_run, stop - len(above), above * self._holding[-1] / self._total

    def marginals(self) -> Iterator[tuple[int, Floats]]:
        yield from ((run, self.level(n)) for n, (run, _) in enumerate(self._places))
        yield (
            self._last_run,
            self._inflow @ self._facts.all_visits * self._holding[-1] / self._total,
        )


def _balance(moves: Floats, workers: int) -> tuple[Floats, Floats]:
    """The stationary vector, and the visits to each state until a likely one is drained."""
    pin = 0
    for _ in range(2):
        drain = np.zeros(len(moves))
        drain[pin] = 1
        pinned = visits(moves, drain, workers)
        vector = pinned[pin]
        if vector[pin] >= _UNLIKELY_PIN * vector[likeliest := int(vector.argmax())]:
            break
        pin = likeliest
    return vector, pinned
