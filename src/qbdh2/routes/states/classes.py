"""Whether a chain that leaves its start for good has only one place to go."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ...errors import InvalidInputError
from ...markov.naming import state_name
from .solved import SolvedSet
from .table import Table

# A few states at the edge may reach only each other, for want of those beyond. So many do not.
_A_CLASS = 50


def require_one_class(table: Table, solved: SolvedSet) -> None:
    listing, members = table.listing, solved.members.states
    start = int(listing.find(*np.transpose([table.space.start]))[0])
    if start in members:
        return
    size = len(listing)
    (known,) = (listing.first[:size] >= 0).nonzero()
    sources, moves = listing.moves_of(known.astype(np.int32))
    ends = known[sources].astype(np.int32), listing.targets[moves]
    graph = csr_array((np.ones(len(moves)), ends), (size, size))
    is_astray = np.zeros(size, bool)
    is_astray[breadth_first_order(graph, start, return_predecessors=False)] = True
    is_astray[breadth_first_order(graph.T, int(members[0]), return_predecessors=False)] = False
    count, classes = connected_components(graph, connection="strong")
    is_left = np.bincount(classes[ends[0]], classes[ends[0]] != classes[ends[1]], count) > 0
    is_class = ~is_left | (np.bincount(classes) >= max(_A_CLASS, len(members) // 100))
    if len(others := known[is_astray[known] & is_class[classes[known]]]):
        first, second = (
            state_name(listing.levels[s], table.space.labels(listing.phases[[s]])[0])
            for s in (members[0], others[0])
        )
        raise InvalidInputError(
            f"the chain has several closed classes, and so no single stationary distribution: no "
            f"moves lead from {first} to {second}, nor back",
            "add a move that joins them, or start within one",
        )
