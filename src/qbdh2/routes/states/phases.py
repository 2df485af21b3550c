"""The time spent in the phases that are not listed, from the phases' own balance.

Each phase gets the mean of its moves over a few levels, weighted as they are near the edge.
The time to come back from a phase is then found without subtraction, however long it is.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import bicgstab

from ..._types import Floats, Indices
from ...native.fronts import Factors, plan_within
from ...native.listing import States
from ...native.states import rises_and_falls
from ...sparse.balance import LEAK
from .solved import SolvedSet
from .space import Numbers
from .table import Table

_LEVELS, _MANY, _KEPT = 4, 100_000, 300
# The moves of so many phases stay within the processor's cache.
_BATCH = 1 << 14
# The levels gained before the chain comes back may be this many times their mean.
_SPREAD = 20
_CHEAP, _AFFORDABLE, _MOST_ITERATIONS = 3e9, 1e12, 3000


def rare_phases(
    table: Table, solved: SolvedSet, phases: Numbers, workers: int
) -> tuple[States, Floats]:
    """Some of them at a level that they may reach, and the share of the time for each."""
    listing, members = table.listing, solved.members.states
    is_listed = np.bincount(listing.phases[members], minlength=table.space.phase_count) > 0
    others, edge = phases[~is_listed[phases]], np.flatnonzero(solved.is_at_edge)
    sources, moves = listing.moves_of(members[edge])
    reached, places = listing.targets[moves], np.full(table.space.phase_count, -1, np.int32)
    places[others] = np.arange(len(others))
    if not (leaves := places[listing.phases[reached]] >= 0).any():
        return np.empty(0, np.int32), np.empty(0)
    sources, reached = edge[sources[leaves]], reached[leaves]
    flows = np.maximum(solved.probabilities[sources] * listing.rates[moves[leaves]], 1e-300)
    inflow = np.bincount(places[listing.phases[reached]], flows, len(others)).astype(float)
    # The levels of the rarer phases as a whole, since those of the edge itself are lopsided.
    marginal = np.bincount(listing.phases[members], solved.probabilities)[listing.phases[members]]
    highest = marginal[sources].max()
    is_outer = marginal <= np.sqrt(highest) * np.sqrt(marginal.max())
    count = _LEVELS if len(others) < _MANY else 2
    levels, shares = _typical(
        listing.levels[members[is_outer]], solved.probabilities[is_outer], count
    )
    masses, gains = _masses(*_mixed(table, others, places, inflow, levels, shares), inflow, workers)
    # The likeliest, and others ever further down, stand for those after them.
    order = np.argsort(-masses)[: np.count_nonzero(masses)]
    firsts = np.unique(np.geomspace(1, max(len(order), 1), _KEPT).astype(int))[: len(order)] - 1
    heights = (
        levels[-1] + _SPREAD * np.maximum.reduceat(gains[order], firsts) if len(order) else firsts
    )
    heights = np.minimum(heights, min(table.space.top, 2**60)).astype(np.int64)
    states = listing.find(heights, others[order[firsts]])
    table.may_ask(states)
    return states, np.add.reduceat(masses[order], firsts) if len(order) else np.empty(0)


def _typical(levels: Indices, weights: Floats, count: int) -> tuple[Indices, Floats]:
    """The lowest level, which is often special, and the quantiles of the others."""
    distinct, which = np.unique(levels, return_inverse=True)
    shares = np.bincount(which, np.maximum(weights / weights.max(), 1e-300))
    if len(distinct) > count:
        middles = (np.arange(count - 1) + 0.5) / (count - 1) * shares[1:].sum()
        chosen = np.r_[0, 1 + shares[1:].cumsum().searchsorted(middles)]
        distinct = distinct[chosen]
        shares = np.r_[shares[0], np.full(count - 1, shares[1:].sum() / (count - 1))]
    distinct, which = np.unique(distinct, return_inverse=True)
    return distinct, np.bincount(which, shares) / shares.sum()


def _mixed(
    table: Table, others: Numbers, places: Numbers, inflow: Floats, levels: Indices, shares: Floats
) -> tuple[csr_array, Floats, Floats]:
    """The rates among the other phases, those back to the listed ones, and any upward drift."""
    size = len(others)
    (entered,) = inflow.nonzero()
    moves = table.space.moves(np.full(len(entered), levels[-1]), others[entered])
    rises, falls = (np.sum(inflow[entered] * own) for own in rises_and_falls(moves, len(entered)))
    parts = [
        _mixed_rows(
            table, others[start : start + _BATCH], places, size, levels, shares, rises / falls
        )
        for start in range(0, size, _BATCH)
    ]
    rates, exits, drifts = zip(*parts, strict=True)
    return csr_array(vstack(rates, "csr")), np.concatenate(exits), np.concatenate(drifts)


def _mixed_rows(
    table: Table,
    phases: Numbers,
    places: Numbers,
    size: int,
    levels: Indices,
    shares: Floats,
    load: float,
) -> tuple[csr_array, Floats, Floats]:
    """`places` is -1 for a listed phase, and else below `size`. `load` is that at the edge."""
    count = len(phases)
    each = [table.space.moves(np.full(count, level), phases) for level in levels]
    # Where a phase loads the queue otherwise than the edge does, its levels have other weights.
    rises, falls = rises_and_falls(each[-1], count)
    tilts = np.nan_to_num(np.log(rises / falls) - np.log(load)).clip(-5, 5)
    weights = np.exp(np.outer(np.minimum(levels - levels[0], 20), tilts)) * shares[:, np.newaxis]
    weights *= [np.bincount(own["source"], minlength=count) > 0 for own in each]
    is_absent = ~weights.any(axis=0)
    weights /= weights.sum(axis=0) + is_absent
    # A phase that none of these levels has is a matter for the look along the level.
    exits = 1e100 * is_absent
    total: Any = csr_array((count, size))
    for own, weight in zip(each, weights, strict=True):
        rows, cols = np.ascontiguousarray(own["source"]), places[own["target"]]
        rates, is_back = own["rate"] * weight[rows], cols < 0
        (kept,) = (~is_back & (own["target"] != phases[rows])).nonzero()
        total += csr_array((rates[kept], (rows[kept], cols[kept])), total.shape)
        exits += np.bincount(rows[is_back], rates[is_back], count)
    return total, exits, np.maximum(rises - falls, 0)


def _masses(
    rates: csr_array, exits: Floats, drifts: Floats, inflow: Floats, workers: int
) -> tuple[Floats, Floats]:
    """And the mean levels that are gained from each phase, at most."""
    totals = np.maximum(rates.sum(axis=1) + exits, 1e-100)
    chances, size = rates.tocoo(), len(exits)
    chances.data = chances.data / totals[chances.row]
    plan = plan_within(size, chances.row, chances.col, _CHEAP)
    if plan is None and (jumps := _iterated(csr_array(chances))) is not None:
        return 2 * inflow * jumps / totals.min(), 2 * jumps * np.max(drifts / totals)
    if (plan := plan or plan_within(size, chances.row, chances.col, _AFFORDABLE)) is None:
        return np.where(inflow > 0, np.inf, 0), np.zeros(size)
    factors = Factors(plan, chances.data, exits / totals + LEAK, workers)
    masses = factors.solve(inflow, from_left=True) / totals
    # Behind a barrier that underflows, only the time to come back shows a likely phase.
    jumps = factors.solve(np.ones(size), from_left=False)
    if LEAK * jumps.max() > 1e-10:
        is_reached = np.isfinite(
            dijkstra(rates, indices=inflow.nonzero()[0], unweighted=True, min_only=True)
        )
        masses[is_reached & (LEAK * jumps > 1e-10)] = np.inf
    return masses, factors.solve(drifts / totals, from_left=False)


def _iterated(chances: csr_array) -> Floats | None:
    """The jumps to come back, to a factor of 2, if Foster's criterion proves it."""
    ones = np.ones(chances.shape[0])
    matrix = eye_array(len(ones), format="csr") - chances
    jumps = bicgstab(matrix, ones, rtol=0, atol=0.5, maxiter=_MOST_ITERATIONS)[0]
    return jumps if jumps.min() > 0 and (matrix @ jumps).min() >= 0.5 else None
