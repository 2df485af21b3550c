"""Rough seconds that each route takes on one core. Only their ratios matter."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from .._lazy import lazy
from ..blocks.operations import explicit
from ..blocks.reorder import is_full
from ..engines.select import CHEAPLY_DENSE
from ..markov.description import Description
from ..markov.listed import ListedMoves
from ..native.fronts import plan_within

if TYPE_CHECKING:
    from ..native.listing import States
    from ..routes.states.solved import SolvedSet
    from ..routes.states.table import Table

_OF_A_STATE, _OF_A_MOVE, _OF_ELIMINATION = 2e-6, 6e-7, 2e-10
# For levels without end: times size^3 if dense, and else times the size and a power of the rank.
_DENSE, _HIERARCHICAL, _POWER_OF_RANK = 3e-9, 6e-5, 1.3
# One level costs this share of those, and at least the second figure.
_OF_A_LEVEL, _OVERHEAD = 1 / 15, 2e-4
# No search for likely states is quicker. A misled one may take this share of the rival's time.
_SEARCH, _PATIENCE, _FORESIGHT = 0.1, 0.3, 60
# A smaller set does not show in how many dimensions the phases lie.
_TELLING = 3000
# For all points of a transform, by what one real elimination takes.
_OF_AN_OPERATION, _OF_A_VALUE, _OF_A_PHASE, _MOST_OPERATIONS = 6e-9, 1.5e-6, 5e-5, 1e11
# The levels below those that repeat are eliminated only once, and cost this share of that.
_OF_LOWER = 1 / 10
# Its iterations grow once the phases reach so many times as far as the levels.
_LONG = 5
# A route that has lost is still tried for a question that the winner cannot answer, up to this.
_AFFORDABLE = 120
_OF_REMEDY, _LEAST_REMEDY = 20, 5


def _by_levels(description: Description, rank: float) -> float:
    group, seconds = max(description.longest_jump, 1), 0.0
    for index, stretch in enumerate(description.stretches):
        size = group * stretch.size
        whole = min(_DENSE * size**3, _HIERARCHICAL * size * (group * rank) ** _POWER_OF_RANK)
        is_endless = index >= len(description.stretches) - description.cycle
        steps = (
            1 / _OF_A_LEVEL
            if is_endless
            else 1 / group + math.log2(1 + stretch.length // 2 // group)
        )
        seconds += steps * (_OF_A_LEVEL * whole + _OVERHEAD)
    # A cut is raised several times.
    return seconds * (4 if description.is_cut else 1)


def is_quick_by_levels(description: Description | None) -> bool:
    """Also where the blocks are full, as their moves would then be too many to list."""
    if description is None:
        return False
    widest = max(description.stretches, key=lambda stretch: stretch.size)
    if (size := widest.size * max(description.longest_jump, 1)) <= CHEAPLY_DENSE:
        return True
    if isinstance(widest.moves, ListedMoves):
        if 2 * len(widest.moves.entries) > widest.size * size:
            return True
    else:
        forms = [explicit(block) for block in widest.moves.values()]
        if any(
            form is None or (min(form.shape) > CHEAPLY_DENSE and is_full(form)) for form in forms
        ):
            return True
    return _by_levels(description, math.inf) < _SEARCH


def _rank(description: Description) -> float:
    """The mean width of a breadth-first search among the phases of the largest level."""
    from scipy.sparse.csgraph import dijkstra

    index = max(range(len(description.stretches)), key=lambda i: (description.stretches[i].size, i))
    phases, moves = description.stretches[index].phases, description.entries(index)
    ends = (
        moves["source"],
        phases.searchsorted(moves["target"]).clip(max=len(phases) - 1).astype(np.int32),
    )
    graph: Any = csr_array((np.ones(len(moves)), ends), (len(phases),) * 2)
    depths = dijkstra(graph, directed=False, indices=[0], unweighted=True)
    depths = depths[np.isfinite(depths)]
    return float(len(depths) / (1 + depths.max()))


def are_more_than(most: int, _: Table, solved: SolvedSet, needed: float) -> bool:
    """A rival of the route by states, which wins once so many seem to be needed."""
    return min(needed, _FORESIGHT * len(solved)) > most


class Bids:
    """What the routes would cost, as the latest set of likely states shows it.

    `description` is None where the phases have no end, and the route by levels cannot be taken.
    Without `repeats_from`, that by transform cannot.
    Once the first `has_answered`, the others are its remedies, and get a multiple of its time.
    """

    def __init__(
        self, description: Description | None, repeats_from: int | None, *, has_answered: bool
    ) -> None:
        self._has_answered = has_answered
        self._description, self._repeats_from = description, repeats_from
        self._states, self._transform = 0.0, math.inf

    @lazy
    def _levels(self) -> float:
        own = self._description
        seconds = _by_levels(own, _rank(own)) if own else math.inf
        return max(_OF_REMEDY * seconds, _LEAST_REMEDY) if self._has_answered else seconds

    def states_lose(self, table: Table, solved: SolvedSet, needed: float) -> bool:
        each = _OF_A_STATE + _OF_A_MOVE * len(solved.members.chain.sources) / len(solved)
        each += _OF_ELIMINATION * solved.balance.operations / len(solved)
        self._states = each * needed
        # A forecast is believed only as far as a set of this size can see.
        needed = min(needed, _FORESIGHT * len(solved))
        seconds = each * max(needed, len(solved) / _PATIENCE)
        own = self._description
        if self._repeats_from is not None:
            tier = own.stretches[-own.cycle :] if own else ()
            most = sum(stretch.size for stretch in tier) or math.inf
            self._transform = _by_transform(table, solved, needed, self._repeats_from, most)
        if len(solved) > _TELLING and seconds > self._transform + each * len(solved):
            return True
        return bool(own and seconds > _by_levels(own, 1) and seconds > self._levels)

    def states_may_try(self) -> bool:
        return self._states < _AFFORDABLE

    def transform_wins(self) -> bool:
        return self._transform < self._levels

    def transform_may_try(self) -> bool:
        return not self._has_answered and self._transform < _AFFORDABLE

    def levels_may_try(self) -> bool:
        return self._levels < _AFFORDABLE or math.inf > self._levels <= self._transform


def _by_transform(
    table: Table, solved: SolvedSet, needed: float, repeats_from: int, most_phases: float
) -> float:
    """From eliminations of the states that are listed, scaled to those that will be."""
    from ..routes.states.forecast import dimension_of

    listing, states = table.listing, solved.members.states[::-1]
    is_lower = listing.levels[states] < repeats_from
    upper = states if is_lower.all() else states[~is_lower]
    tier = upper[np.unique(listing.phases[upper], return_index=True)[1]]
    sources, moves = listing.moves_of(tier)
    reach = np.abs(listing.levels[listing.targets[moves]] - listing.levels[tier][sources]).max()
    dimension = max(dimension_of(solved) - 1, 1)
    growth = max(needed / len(solved), 1) ** (dimension / (dimension + 1))
    growth = max(min(growth, most_phases / len(tier)), 1)
    surface = growth ** (1 - 1 / dimension)

    def seconds(own: States, keys: States) -> float:
        """States with the same key count as one."""
        sources, moves = listing.moves_of(own)
        places = np.full(len(listing) + table.space.phase_count, -1)
        places[keys[own]] = np.arange(len(own))
        targets = places[keys[listing.targets[moves]]]
        kept = (targets >= 0) & (targets != sources)
        if (plan := plan_within(len(own), sources[kept], targets[kept], _MOST_OPERATIONS)) is None:
            return math.inf
        operations = plan.operations * max(surface**3, growth)
        values = plan.values * max(surface**2, growth)
        return (
            _OF_AN_OPERATION * operations + _OF_A_VALUE * values + _OF_A_PHASE * growth * len(own)
        )

    length = solved.members.distances[-1] / (1 + np.ptp(listing.levels[states]))
    # The points grow in number with the longest jump.
    total = (2 * _SEARCH + seconds(tier, listing.phases) * max(length / _LONG, 1)) * max(
        reach / 4, 1
    )
    if is_lower.any():
        total += _OF_LOWER * seconds(states[is_lower], np.arange(len(listing), dtype=np.int32))
    return float(total)
