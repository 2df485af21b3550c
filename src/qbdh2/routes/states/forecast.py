"""The scores of states that are not yet listed, and how many of them a solve will need."""

from __future__ import annotations

import math

import numpy as np

from ..._types import Floats, Indices
from ...native.listing import Slopes
from ...native.states import Mirror
from .solved import SolvedSet
from .space import Numbers
from .table import Table

_SAMPLE, _FEW_PHASES = 1500, 0.5
# The distance explains only what the counters cannot.
_RIDGE = 1e-3


class Forecast:
    """A score changes by so much for each level, for each counter, and for each move outwards.

    Where the phases are finite and recur on many levels, each has a term of its own instead, and no
    state scores less than its level and its phase would if they were independent. That mends the
    scores near the edge, which dropped moves distort.
    """

    def __init__(self, table: Table, solved: SolvedSet | None) -> None:
        self._space, self._of_counters = table.space, Mirror(np.dtype(float))
        self._of_phases: Floats | None = None
        self.per_level, self.per_move, self._slopes = 0.0, 0.0, np.zeros(0)
        self.scores = solved.importances if solved else np.zeros(1)
        if solved is None or len(solved) < 8:
            return
        # The likeliest states are unlike those to come, and the edge is disturbed.
        members = solved.members
        (typical,) = (
            ~solved.is_at_edge & (members.distances >= members.distances[-1] / 4)
        ).nonzero()
        typical = typical if len(typical) > len(solved) / 8 else np.arange(len(solved))
        chosen = typical[np.unique(np.random.default_rng(0).integers(len(typical), size=_SAMPLE))]
        points = np.delete(table.points(members.states[chosen]), 1, axis=1)
        slopes = _fitted(np.column_stack([points, members.distances[chosen]]), self.scores[chosen])
        self.per_level, self._slopes, self.per_move = slopes[0], slopes[1:-1], min(slopes[-1], 0)
        if (every := table.space.all_phases()) is not None and len(every) < _FEW_PHASES * len(
            solved
        ):
            listing = table.listing
            self._from_marginals(
                listing.levels[members.states], listing.phases[members.states], solved.weights
            )

    def _from_marginals(self, levels: Indices, phases: Numbers, weights: Floats) -> None:
        distinct, which = np.unique(levels, return_inverse=True)
        of_levels = np.log(np.bincount(which, weights) / weights.sum())
        peak = int(of_levels.argmax())
        low, high = (peak + round(share * (len(distinct) - peak)) for share in (0.2, 0.6))
        if high - low > 2:
            self.per_level = float(np.polyfit(distinct[low:high], of_levels[low:high], 1)[0])
            further = of_levels[high - 1] + self.per_level * (distinct[high:] - distinct[high - 1])
            of_levels[high:] = np.maximum(of_levels[high:], further)
        totals = np.bincount(phases, weights, self._space.phase_count)
        of_phases = np.log(totals, where=totals > 0, out=np.full(len(totals), np.nan))
        self.scores = np.maximum(self.scores, of_levels[which] + of_phases[phases])
        self._of_phases = of_phases

    def slopes(self) -> Slopes:
        """For all phases that have a number."""
        known, count, more = len(self._of_counters), self._space.phase_count, b""
        if known < count:
            counters = self._space.coordinates(np.arange(known, count))[
                :, 1 : 1 + len(self._slopes)
            ]
            more = (counters @ self._slopes[: counters.shape[1]]).tobytes()
        if self._of_phases is not None and len(self._of_phases) < count:
            self._of_phases = np.r_[self._of_phases, np.full(2 * count, np.nan)]
        return Slopes(
            self.per_level, self.per_move, self._of_counters.extended(more), self._of_phases
        )


def _fitted(columns: Indices, scores: Floats) -> Floats:
    features = columns - columns.mean(axis=0)
    scales = np.maximum(np.linalg.norm(features, axis=0), 1e-9)
    gram = (features / scales).T @ (features / scales)
    gram += np.diag(np.r_[np.full(len(gram) - 1, 1e-9), _RIDGE])
    return np.asarray(np.linalg.solve(gram, scores @ features / scales) / scales)


def _extent(solved: SolvedSet) -> tuple[float, int, int]:
    """How far the scores fall to the edge, and the states within that and within half of it."""
    depths, weights = solved.scores.max() - solved.scores, solved.weights[solved.is_at_edge]
    depth = max(float(weights @ depths[solved.is_at_edge] / weights.sum()), 0.5)
    count, inner = (max(int(np.count_nonzero(depths <= depth / k)), 1) for k in (1, 2))
    return depth, count, inner


def dimension_of(solved: SolvedSet) -> float:
    """The power of the distance from the likeliest state by which the states grow."""
    distances = solved.members.distances
    outer, inner = (max(int(distances.searchsorted(distances[-1] / k, "right")), 1) for k in (2, 4))
    return max(math.log2(outer / inner), 1)


def states_needed(solved: SolvedSet, aim: float) -> float:
    """If their number goes on growing as the same power of the depth of their scores."""
    depth, count, inner = _extent(solved)
    more = math.log(min(solved.left_out, 1) / aim)
    by_scores = count * (1 + max(more, 0) / depth) ** max(math.log2(count / inner), 1)
    # One counter may have hardly begun to fall, where the others make the scores seem to.
    return float(max(by_scores, len(solved) * math.log(aim) / (more + math.log(aim / 10))))
