"""The chain on some states of a fold, as matrices."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..._lazy import lazy
from ..._types import Floats, Indices
from ...errors import TooLargeError
from ...native.fronts import Factors, Plan, plan_within
from ...native.listing import States
from ...sparse.balance import LEAK
from ..law import Complexes
from ..states.space import Numbers
from .crew import Crew
from .fold import Fold
from .pencil import Pencil
from .points import Sources

# For one elimination. This takes about a minute.
_MOST_OPERATIONS = 5e11


class LongerPeriodError(Exception):
    """The phases recur only after so many tiers."""


class Moves(NamedTuple):
    """`cols` is -1 where the target is not in the cut. `levels` and `phases` are the target's."""

    rows: Numbers
    cols: Numbers
    levels: Numbers
    phases: Numbers
    names: Numbers
    rates: Floats

    def where(self, chosen: NDArray[Any] | slice) -> Moves:
        if isinstance(chosen, np.ndarray) and chosen.dtype == bool:
            chosen = np.flatnonzero(chosen)  # or it would be searched anew for each column
        return Moves._make(own[chosen] for own in self)


class Cut:
    """Its states are ordered by level and phase, so the `lower` ones, below the fold, come first.

    A move to a phase that is left out keeps its change of level in the fold, so that a full queue
    loses customers and does not block. Any other move out of the cut is dropped.
    """

    def __init__(self, fold: Fold, states: States) -> None:
        """`states` are those of the true table."""
        self.fold, listing = fold, fold.true.listing
        self.order = np.lexsort((listing.phases[states], listing.levels[states]))
        self.states = states = states[self.order]
        self.levels, self.phases = listing.levels[states], listing.phases[states]
        self.lower = int(self.levels.searchsorted(fold.first))
        self._keys = self._key(self.levels, self.phases)
        rows, moves = listing.moves_of(states)
        levels, phases = listing.levels[targets := listing.targets[moves]], listing.phases[targets]
        is_folded = rows >= self.lower
        lifted = levels + fold.period * is_folded * np.maximum(-fold.tiers(levels), 0)
        places, lifted = np.full(len(listing), -1), fold.folded(lifted)
        places[states] = np.arange(len(states))
        cols, (wrapped,) = places[targets], (lifted != levels).nonzero()
        cols[wrapped] = self.places(lifted[wrapped], phases[wrapped])
        self._require_period(Moves(rows, cols, levels, phases, rows, listing.rates[moves]))
        (lost,) = ((cols < 0) & is_folded).nonzero()
        phases[lost] = self.phases[rows[lost]]
        cols[lost] = self.places(lifted[lost], phases[lost])
        self.moves = Moves(rows, cols, levels, phases, listing.names[moves], listing.rates[moves])

    def _key(self, levels: Numbers, phases: Numbers) -> Indices:
        return np.asarray((levels - self.levels[0] << 32) + phases)

    def nearest(self, levels: Numbers, phases: Numbers) -> Indices:
        """The place of each state, or else of one beside it in the order."""
        places = self._keys.searchsorted(self._key(levels, phases)).clip(max=len(self._keys) - 1)
        return np.asarray(places - ((self.levels[places] > levels) & (places > 0)))

    def places(self, levels: Numbers, phases: Numbers) -> Indices:
        places = self.nearest(levels, phases)
        return np.where(self._keys[places] == self._key(levels, phases), places, -1)

    def _require_period(self, moves: Moves) -> None:
        is_own = (moves.rows >= self.lower) & (moves.cols >= 0)
        loops = self.fold.tiers(moves.levels[is_own & (moves.rows == moves.cols)])
        if not is_own.any() or (np.abs(loops) == 1).any():
            return
        own = moves.where(is_own)
        steps, size = self.fold.tiers(own.levels), len(self.states)
        # Heights along a spanning tree, by doubling. Each other move closes a cycle.
        ends = np.r_[own.rows, own.cols], np.r_[own.cols, own.rows]
        keys, firsts = np.unique(ends[0] * size + ends[1], return_index=True)
        graph = csr_array(
            (np.ones(len(keys)), tuple(end[firsts].astype(np.int32) for end in ends)), (size, size)
        )
        labels = connected_components(graph, directed=False)[1]
        root = int(np.flatnonzero(labels == np.bincount(labels[own.rows]).argmax())[0])
        parents = breadth_first_order(graph, root)[1].astype(np.int64)
        heights, (children,) = np.zeros(size, np.int64), (parents >= 0).nonzero()
        heights[children] = np.r_[steps, -steps][
            firsts[keys.searchsorted(parents[children] * size + children)]
        ]
        parents[parents < 0] = root
        while (parents != root).any():
            heights, parents = heights + heights[parents], parents[parents]
        gaps = (heights[own.rows] + steps - heights[own.cols])[labels[own.rows] == labels[root]]
        if (period := int(np.gcd.reduce(gaps))) > 1:
            raise LongerPeriodError(period)

    def as_given(self, values: NDArray[Any]) -> NDArray[Any]:
        """From the cut's order to that in which its states were given."""
        found = np.empty_like(values)
        found[self.order] = values
        return found

    @property
    def size(self) -> int:
        """The states of one tier."""
        return len(self.states) - self.lower

    @lazy
    def _repeating(self) -> Moves:
        """Those between different phases come first."""
        moves = self.moves
        is_own, is_loop = (moves.rows >= self.lower) & (moves.cols >= 0), moves.rows == moves.cols
        (loops,) = (is_own & is_loop).nonzero()
        loops = loops[self.fold.tiers(moves.levels[loops]) != 0]
        own = moves.where(np.r_[np.flatnonzero(is_own & ~is_loop), loops])
        return own._replace(rows=own.rows - self.lower, cols=own.cols - self.lower)

    @lazy
    def rates(self) -> Floats:
        """The total of each state of a tier."""
        return np.bincount(self._repeating.rows, self._repeating.rates, self.size).astype(float)

    @lazy
    def pencil(self) -> Pencil:
        own = self._repeating
        count = np.count_nonzero(own.rows != own.cols)
        plan = _plan(self.size, own.rows[:count], own.cols[:count], "phases")
        return Pencil(
            plan, own.rows, own.cols, self.fold.tiers(own.levels), own.rates / self.rates[own.rows]
        )

    @lazy
    def depth(self) -> int:
        """The tiers from which a move can leave the fold."""
        return -int(self.fold.tiers(self._repeating.levels).min(initial=0))

    def _falls(self) -> tuple[csr_array, csr_array]:
        """From the visits of those tiers: the flows to the tiers below 0, and to lower states."""
        own, falls, size = self._repeating, np.maximum(-self.pencil.steps, 0), self.size
        each = np.arange(len(falls)).repeat(falls)
        tiers = np.arange(len(each)) - (falls.cumsum() - falls)[each]
        own, chances = own.where(each), self.pencil.chances[each]
        sinks = (self.depth + tiers - falls[each]) * size + own.cols
        landings = self.nearest(own.levels + self.fold.period * tiers, own.phases).clip(
            max=self.lower - 1
        )
        return (
            csr_array((chances, (sinks, tiers * size + own.rows)), (self.depth * size,) * 2),
            csr_array(
                (chances, (landings, tiers * size + own.rows)), (self.lower, self.depth * size)
            ),
        )

    def _from_below(self) -> tuple[Moves, Moves]:
        """The moves among the lower states, and those into the fold."""
        moves, lower = self.moves, self.lower
        own = moves.where(slice(int(moves.rows.searchsorted(lower))))
        among = own.where((own.cols >= 0) & (own.cols < lower) & (own.rows != own.cols))
        return among, own.where(own.cols >= lower)

    @lazy
    def _lower_plan(self) -> Plan:
        among = self._from_below()[0]
        return _plan(self.lower, among.rows, among.cols, "lower states")

    def plan(self, crew: Crew) -> None:
        """The eliminations of the phases and of the lower states, side by side."""
        crew.map(lambda k: self._lower_plan if k else self.pencil, 2, len(self.moves.rows))

    def prepare(self, workers: int, ending: float = 0.0) -> None:
        """Eliminate the lower states, of a chain that ends at the rate `ending`."""
        (among, rising), plan, lower = self._from_below(), self._lower_plan, self.lower
        totals = np.bincount(among.rows, among.rates, lower) + ending
        totals += np.bincount(rising.rows, rising.rates, lower)
        chances, tiers = rising.rates / totals[rising.rows], self.fold.tiers(rising.levels)
        shape = (int(tiers.max(initial=0)) + 1) * self.size, lower
        self._lower_rates, self._falling = totals, self._falls()
        self._rising = csr_array(
            (chances, (tiers * self.size + rising.cols - lower, rising.rows)), shape
        )
        exits = np.bincount(rising.rows, chances, lower) + ending / totals
        self._lower_factors = Factors(plan, among.rates / totals[among.rows], exits + LEAK, workers)

    def _lower_visits(self, visits: Floats, starts: Floats | float) -> Floats:
        return self._lower_factors.solve(self._falling[1] @ visits.ravel() + starts, from_left=True)

    def sources(self, visits: Floats, starts: Floats | float = 0.0) -> Sources:
        """What falls out of the fold is taken from the free walk, and comes back from below.

        So do those that have their `starts` in the lower states.
        """
        rows = np.r_[
            -(self._falling[0] @ visits.ravel()), self._rising @ self._lower_visits(visits, starts)
        ]
        return Sources(rows.reshape(-1, self.size), -self.depth)

    def times(self, visits: Floats, starts: Floats | float = 0.0) -> Floats:
        """In the lower states and then in the lowest tiers."""
        return np.concatenate(
            [self._lower_visits(visits, starts) / self._lower_rates, (visits / self.rates).ravel()]
        )

    def in_time(self, visits: Complexes) -> Complexes:
        """In place, and part by part, since NumPy would divide by complex rates."""
        visits.view(float)[:] /= self.rates.repeat(2)
        return visits

    def release(self) -> None:
        """Of all that only a solve needs."""
        for name in ("_lower_factors", "_rising", "_falling", "_repeating", "_lower_plan"):
            vars(self).pop(name, None)


def _plan(size: int, rows: Numbers, cols: Numbers, what: str) -> Plan:
    if (plan := plan_within(size, rows, cols, _MOST_OPERATIONS)) is None:
        raise TooLargeError(
            f"the {size:,} likely {what} are too many, in too many dimensions, to be eliminated",
            'try method="states"',
        )
    return plan
