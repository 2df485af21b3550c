"""Where admitted customers begin: the rate of arrivals at each position and phase.

The first positions are listed. Those of an endless run follow y T^d, for d = 0, 1, 2, ..., and meet
powers B^d of one departure's transform. For any pole p from 0 to below 1,

    sum of T^d C B^d  =  (1 - p^2) inverse(I - p T) C inverse(I - p B)  +  sum of T' T^d C B^d B',

where T' = (T - p) inverse(I - p T), and likewise B'. This is the ADI iteration for Stein's
equation. T' damps the eigenvalues near p, so poles that crowd towards 1 make a few terms do for
any number of levels. The *gap* of a pole is 1 - p.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...._machine import require_memory
from ...._types import Floats
from ....blocks.operations import times
from ....errors import TooLargeError
from ..censoring import censored
from ..layout import Layout
from ..solved import Solved
from .service import Service

MOST_POSITIONS = 300_000
# The ratio of successive gaps.
_SPACING = 4
# The terms end when this share is left, or less than the second and no longer falling.
_LEFT_OVER, _STALLED, _MOST_TERMS = 1e-13, 1e-10, 3000


class Term(NamedTuple):
    """Weights for the positions of one group of levels, and of the next.

    `left` is the rate of arrivals that later terms stand for, at most; inf where it is not known.
    """

    gap: float
    own: Floats
    next: Floats
    left: float = math.inf


class Arrivals:
    """`listed[i]` belongs to position i + 1, and `at_once` is the rate of those that never wait.

    The terms begin with the last `group` of the listed positions. A finite chain's arrivals are
    those below the level `end`.
    """

    def __init__(
        self, layout: Layout, solved: Solved, service: Service, servers: int, end: float
    ) -> None:
        self._layout = layout
        self._solved, self._service, self._servers = solved, service, servers
        self.group = group = layout.group
        is_endless = math.isinf(end)
        if is_endless:
            stop = max(layout.firsts[-1], servers // group + 1)
        else:
            stop = (int(end) - 1) // group + 1
        count = max(group * (stop + 1) - 1 - servers, 0)
        if count > MOST_POSITIONS:
            raise TooLargeError(
                f"customers begin at {count:,} positions that do not repeat, above the limit of "
                f"{MOST_POSITIONS:,}; only the mean of this time is available"
            )
        require_memory(
            count * service.size, f"the arrivals at {count:,} positions", "ask for the mean"
        )
        self.listed, self.at_once = np.zeros((count, service.size)), 0.0
        inflow = np.zeros(solved.frame.size)
        batches = solved.jumps(0, stop)
        for level, vector in (own for _, n, x in batches for own in enumerate(x.T, n)):
            for position, weights in self._landings(level, vector):
                if position > 0:
                    self.listed[position - 1] += weights
                else:
                    self.at_once += float(weights.sum())
            if level == stop - 1:
                inflow = solved.ar.left_times(
                    vector, solved.frame.runs[solved.run_of(level)].chain.up
                )
        self.waiting = float(self.listed.sum())
        self._first, self._inflow = stop, inflow * is_endless
        self._terms: dict[int, tuple[list[Term], float]] = {}
        self._sums: dict[float, Callable[[Floats], Floats]] = {}
        if self._inflow.any():
            self.waiting += sum(
                float(w.sum()) for _, w in self._landings(stop, self._summed(inflow, 0))
            )

    def _landings(self, level: int, vector: Floats) -> Iterator[tuple[int, Floats]]:
        """Each customer of a batch has a position of its own."""
        solved, description = self._solved, self._layout.description
        run = solved.run_of(level)
        probabilities = solved.frame.on_phases(run, vector * solved.holding(run))
        offsets = self._layout.members[run].offsets
        for n in range(self.group * level, self.group * (level + 1)):
            index = description.index_at(n)
            for step, block in (
                {} if index is None else description.stretches[index].moves
            ).items():
                if step <= 0:
                    continue
                rates = times(block, probabilities[offsets == n % self.group], transpose=True)
                if n + step > self._servers and len(rates) < self._service.size:
                    phases = description.stretches[description.index_at(n + step) or 0].phases
                    rates = np.bincount(
                        np.searchsorted(self._service.phases, phases), rates, self._service.size
                    ).astype(float)
                for k in range(1, step + 1):
                    yield n + k - self._servers, rates

    def _summed(self, inflow: Floats, gap: float) -> Floats:
        """The sum of (1 - gap)^d times the vector d levels above the one that is entered."""
        if gap not in self._sums:
            self._sums[gap] = self._summing(gap)
        return self._sums[gap](inflow)

    def _summing(self, gap: float) -> Callable[[Floats], Floats]:
        solved, ar, chain = self._solved, self._solved.ar, self._solved.frame.runs[-1].chain
        if endless := solved.endless:
            factors = endless.all_visits if not gap else endless.visits
            if 0 < gap < 1:
                matrix = ar.sum(
                    censored([chain.local], [(chain.up, endless.g)], ar),
                    (gap - 1) * ar.matrix(chain.up),
                )
                factors = ar.factor(matrix, chain.down_sums - chain.up_sums + gap * chain.up_sums)
            return lambda inflow: ar.left_times(inflow, factors)
        halving = solved.plan.halvings[len(solved.frame.runs) - 1]
        returns = halving.returns[halving.depth][:1] if halving.depth else ()
        visits = ar.factor(censored([chain.local, *returns], [], ar), chain.down_sums)
        return lambda inflow: halving.discounted_sum(ar.left_times(inflow, visits), gap)

    def _sizes(self, inflow: Floats, power: int) -> Floats:
        """The arrivals that follow from an inflow's absolute values, by binomial moment."""
        solved, run = self._solved, len(self._layout.runs) - 1
        up, sizes = solved.frame.runs[run].chain.up, []
        for _ in range(power + 2):
            inflow = solved.ar.left_times(self._summed(np.abs(inflow), 0), up)
            sizes.append(np.abs(inflow).sum())
        return np.array(sizes)

    def terms(self, power: int) -> tuple[list[Term], float]:
        """Enough for weights that grow like position^power, and the share that they leave out."""
        if power not in self._terms:
            self._terms[power] = self._expand(power)
        return self._terms[power]

    def _expand(self, power: int) -> tuple[list[Term], float]:
        inflow, terms = self._inflow, list[Term]()
        if not inflow.any():
            return terms, 0.0
        whole = sizes = np.cumsum(self._sizes(inflow, power))
        # A geometric distribution, as of a product form, needs only the pole at its ratio.
        gaps, left = [whole[0] / whole[1] if whole[0] else 1.0], 1.0
        while True:
            for gap in gaps:
                term, inflow = self._term(inflow, gap)
                terms.append(term)
            sizes = np.cumsum(self._sizes(inflow, power))
            terms[-1] = terms[-1]._replace(left=float(self.waiting * sizes[0] / whole[0]))
            # B' is as steep as this power of B, which moves the rest that much further up.
            delay = np.float64(sum(2 / term.gap for term in terms))
            before, left = left, float(np.polyval(sizes[:-1], delay) / whole[-2])
            if not left > _LEFT_OVER or before / 2 < left < _STALLED or len(terms) > _MOST_TERMS:
                return terms, left
            count = math.ceil(math.log(sizes[-1] / sizes[-2], _SPACING)) + 1
            gaps = [float(_SPACING) ** -k for k in range(count)]

    def _term(self, inflow: Floats, gap: float) -> tuple[Term, Floats]:
        solved, group = self._solved, self.group
        total = gap * (2 - gap) * self._summed(inflow, gap)
        weights = np.zeros((2 * group, self._service.size))
        for position, rates in self._landings(self._first, total):
            weights[position + self._servers - group * self._first] += rates
        left = solved.ar.left_times(total, solved.frame.runs[-1].chain.up) - (1 - gap) * inflow
        return Term(gap, weights[:group].T.ravel(), weights[group:].T.ravel()), left
