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

_MARGIN, _DEEP = 2, 1000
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
        return float(np.exp(self.importances[self.is_at_edge]).sum())

    @property
    def _jumps(self) -> Floats:
        return self.balance.jumps if self.balance.nearest is None else self.balance.nearest

    @lazy
    def _on_the_way(self) -> Floats:
        """The jumps for each move of the shortest way from the likely states."""
        jumps = self._jumps
        return np.asarray(
            (jumps - np.average(jumps, weights=self.weights)) / (1 + self.members.distances)
        )

    @lazy
    def is_deep(self) -> Mask:
        """In a region that is left far more seldom than the likeliest state is visited."""
        visits, jumps, *_ = self.balance
        return np.asarray(jumps > _DEEP * visits.sum())

    @lazy
    def _changes(self) -> Floats:
        """By how much a jump changes the distance from the likely states: a lot on a barrier."""
        return mean_changes(self.members.chain, self.balance.visits, self._jumps)

    @lazy
    def importances(self) -> Floats:
        """The scores, raised where a state matters for the way over a barrier."""
        if not self.is_deep.any() or self.balance.error == math.inf:
            return self.scores
        factors = np.fmax(
            np.maximum(self._changes, self._on_the_way) / (_DEEP * self.balance.visits.sum()), 1
        )
        return np.asarray(np.minimum(self.scores + np.log(factors), self.scores.max()))

    def _way_backs(self) -> Floats:
        """For each state of the edge, the jumps that it takes to undo one that leaves."""
        edge = self.is_at_edge
        back = np.maximum(self._changes[edge], self._on_the_way[edge])
        # A state that restarts counts for its whole way back.
        back = np.where(self.members.restarts[edge], self.balance.jumps[edge], back)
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
        """How many times the edge's own importance is left out."""
        return max(self.left_out / self.edge_weight, 1) if self.edge_weight else 1.0
