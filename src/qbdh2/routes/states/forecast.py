"""The scores of states that are not yet listed, and how many of them a solve will need."""

from __future__ import annotations

import math

import numpy as np

from ..._types import Floats
from ...native.states import Mirror
from .solved import SolvedSet
from .table import Table

_SAMPLE = 1500
# The distance explains only what the counters cannot.
_RIDGE = 1e-3


class Forecast:
    """A score changes by so much for each level, for each counter, and for each move outwards."""

    def __init__(self, table: Table, solved: SolvedSet | None) -> None:
        self._space, self._of_phases = table.space, Mirror(np.dtype(float))
        self.per_level, self.per_move, self._slopes = 0.0, 0.0, np.zeros(0)
        if solved is None or len(solved) < 8:
            return
        chosen = np.unique(np.random.default_rng(0).integers(len(solved), size=_SAMPLE))
        points = np.delete(table.points(solved.members.states[chosen]), 1, axis=1)
        features = np.column_stack([points, solved.members.distances[chosen]]).astype(float)
        features -= features.mean(axis=0)
        scales = np.maximum(np.linalg.norm(features, axis=0), 1e-9)
        gram = (features / scales).T @ (features / scales)
        gram += np.diag(np.r_[np.full(len(gram) - 1, 1e-9), _RIDGE])
        slopes = np.linalg.solve(gram, solved.scores[chosen] @ features / scales) / scales
        self.per_level, self._slopes, self.per_move = slopes[0], slopes[1:-1], min(slopes[-1], 0)

    def of_phases(self) -> Floats:
        """For all that have a number."""
        known, count = len(self._of_phases), self._space.phase_count
        if known == count:
            return self._of_phases.extended(b"")
        counters = self._space.coordinates(np.arange(known, count))[:, 1 : 1 + len(self._slopes)]
        return self._of_phases.extended((counters @ self._slopes[: counters.shape[1]]).tobytes())


def states_needed(solved: SolvedSet, aim: float) -> float:
    """If their number goes on growing as the same power of the depth of their scores."""
    depths, weights = solved.scores.max() - solved.scores, solved.weights[solved.is_at_edge]
    depth = max(float(weights @ depths[solved.is_at_edge] / weights.sum()), 0.5)
    count, inner = (max(int(np.count_nonzero(depths <= depth / k)), 1) for k in (1, 2))
    more = math.log(min(solved.left_out, 1) / aim)
    return float(count * (1 + max(more, 0) / depth) ** max(math.log2(count / inner), 1))
