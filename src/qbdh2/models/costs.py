"""Rough seconds that each route takes on one core. Only their ratios matter."""

from __future__ import annotations

import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from ..blocks.operations import explicit
from ..blocks.reorder import is_full
from ..engines.select import CHEAPLY_DENSE
from ..markov.description import Description
from ..markov.listed import ListedMoves

if TYPE_CHECKING:
    from ..routes.states.growth import Rival

_OF_A_STATE, _OF_A_MOVE = 2e-6, 6e-7
# For levels without end: times size^3 if dense, and else times the size and a power of the rank.
_DENSE, _HIERARCHICAL, _POWER_OF_RANK = 3e-9, 6e-5, 1.3
# One level costs this share of those, and at least the second figure.
_OF_A_LEVEL, _OVERHEAD = 1 / 15, 2e-4
# No search for likely states is quicker. A misled one may take this share of the rival's time.
_SEARCH, _PATIENCE = 0.1, 0.3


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


def is_quick_by_levels(description: Description) -> bool:
    """Also where the blocks are full, as their moves would then be too many to list."""
    widest = max(description.stretches, key=lambda stretch: stretch.size)
    if widest.size * description.longest_jump <= CHEAPLY_DENSE:
        return True
    if not isinstance(widest.moves, ListedMoves):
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
    graph = csr_array((np.ones(len(moves)), ends), (len(phases),) * 2)
    depths = dijkstra(graph, False, 0, unweighted=True)
    depths = depths[np.isfinite(depths)]
    return float(len(depths) / (1 + depths.max()))


def outbid(description: Description) -> Rival:
    least, measured = (
        _by_levels(description, 1),
        cache(lambda: _by_levels(description, _rank(description))),
    )

    def by_levels_is_quicker(table, solved, needed: float) -> bool:  # type: ignore[no-untyped-def]
        each = _OF_A_STATE + _OF_A_MOVE * len(solved.members.chain.sources) / len(solved)
        # The forecast is believed only as far as a set of this size can see.
        seconds = each * max(min(needed, 30 * len(solved)), len(solved) / _PATIENCE)
        return bool(seconds > least and seconds > measured())

    return by_levels_is_quicker
