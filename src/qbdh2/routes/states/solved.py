"""One set of states, solved, and what its edge says of the states left out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._lazy import lazy
from ..._types import Floats, Mask
from ...native.listing import Members
from ...native.multigrid import mean_changes
from ...sparse.balance import FEWEST_VISITS, Balance

_MARGIN = 2
# A rough solve does not know the jumps, so its own figures are believed only up to this.
_USUAL_WAY_BACK = 30


@dataclass(eq=False)
class SolvedSet:
    members: Members
    balance: Balance

    def __len__(self) -> int:
        return len(self.members.states)

    @lazy
    def probabilities(self) -> Floats:
        rates = self.members.rates
        if len(rates) == 1:
            return np.ones(1)
        times = self.balance.visits * (rates.min() / rates)
        return np.asarray(times / times.sum())

    @lazy
    def weights(self) -> Floats:
        visits = self.balance.visits
        return np.asarray(np.maximum(self.probabilities, visits / visits.sum()))

    @lazy
    def scores(self) -> Floats:
        return np.asarray(np.log(self.weights))

    @lazy
    def is_at_edge(self) -> Mask:
        return self.members.leaving > 0

    @property
    def edge_score(self) -> float:
        return float(self.scores.max(initial=-math.inf, where=self.is_at_edge))

    @property
    def has_underflowed(self) -> bool:
        return bool(self.balance.visits.min() <= FEWEST_VISITS)

    @lazy
    def edge_weight(self) -> float:
        return float(self.weights[self.is_at_edge].sum())

    def _way_backs(self) -> Floats:
        """For each state of the edge, the jumps that it takes to undo one that leaves.

        They are judged by how much a jump changes the distance from the likely states, which is
        large on a barrier.
        """
        members, (visits, jumps, *_), edge = self.members, self.balance, self.is_at_edge
        on_the_way = (jumps[edge] - np.average(jumps, weights=self.weights)) / (
            1 + members.distances[edge]
        )
        back = np.maximum(mean_changes(members.chain, visits, jumps)[edge], on_the_way)
        # A state that restarts counts for its whole way back.
        back = np.where(members.restarts[edge], jumps[edge], back)
        return back if self.balance.error < math.inf else np.fmin(back, _USUAL_WAY_BACK)

    @lazy
    def edge_factors(self) -> Floats:
        """Times a state's weight: the time that its dropped moves would spend outside, or displace.

        A faint move may lead to a slow state, so no state of the edge counts for less than itself.
        """
        members, edge, factors = self.members, self.is_at_edge, np.zeros(len(self))
        if edge.any():
            shares = members.leaving[edge] / (members.rates + members.leaving)[edge]
            factors[edge] = np.maximum(_MARGIN * shares * self._way_backs(), 1)
        return factors

    @lazy
    def left_out(self) -> float:
        """A share of the time."""
        total = self.weights @ self.edge_factors
        return float(total) if total < math.inf else math.inf

    @property
    def way_back(self) -> float:
        """How many times the edge's own weight is left out."""
        return self.left_out / self.edge_weight if self.edge_weight else 1.0
