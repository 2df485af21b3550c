"""How far a counter would run on from the edge, where it drifts outwards.

In an outage a queue may grow by millions. A set holds it back at its edge, and so shows how likely
the outage is, but not how high it leads.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._types import Floats, Indices, Mask
from ...native.fronts import Factors, plan_within
from ...native.listing import States, first_places
from ...sparse.balance import LEAK
from .counters import hash_factors
from .solved import SolvedSet
from .table import Table

# The edge's own error covers a surge below this height, or below this share of the counter's value.
_LOW, _SHARE = 8, 1 / 4
# A surge is taken to be exponential. These multiples of its mean stand for it.
_HEIGHTS = np.array([2.0, 6, 20, 60, 200])
_MASSES = np.exp(-np.r_[0, _HEIGHTS[:-1]])
_SAMPLE, _KEPT, _TURNS, _AFFORDABLE = 30_000, 40, 6, 1e9


def surges(table: Table, solved: SolvedSet, *, of_level: bool) -> Iterator[tuple[States, Floats]]:
    """States outside, and the share of the time that each stands for."""
    listing, (edge,) = table.listing, solved.is_at_edge.nonzero()
    edge = edge[np.argsort(-(solved.weights * solved.edge_factors)[edge], kind="stable")[:_SAMPLE]]
    sources, moves = listing.moves_of(states := solved.members.states[edge])
    points, reached = np.split(table.points(np.r_[states, listing.targets[moves]]), [len(edge)])
    factors = hash_factors(points.shape[1])
    keys, reached_keys = points @ factors, reached @ factors
    is_member = np.zeros(len(listing), bool)
    is_member[solved.members.states] = True
    rates, leaves = listing.rates[moves], ~is_member[listing.targets[moves]]
    for column in [0] * of_level + list(
        range(2, points.shape[1] if table.space.all_phases() is None else 0)
    ):
        steps = reached[:, column] - points[:, column][sources]
        for sign in (1, -1) if column else (1,):
            drifts, gross = (
                np.bincount(sources, own * rates, len(edge)) for own in (sign * steps, abs(steps))
            )
            is_held = np.bincount(sources, leaves & (sign * steps > 0), len(edge)) > 0
            if not (is_held & (drifts > 0)).any():
                continue
            (own,) = is_held[sources].nonzero()
            others = np.r_[keys[is_held], reached_keys[own]]
            others -= factors[column] * np.r_[points[is_held, column], reached[own, column]]
            gains = _gains(others, is_held, sources[own], rates[own], drifts.astype(float))
            (high,) = (gains > np.maximum(_LOW, _SHARE * abs(points[:, column]))).nonzero()
            # With little drift the mass is spread over many states below the edge.
            layers = np.minimum(gross / np.maximum(drifts, 1e-300), 1 + abs(points[:, column]))
            # A state that restarts holds nothing back, and is one of as many as the surge is high.
            masses = (
                solved.weights[edge] * np.where(solved.members.restarts[edge], gains, layers)
            )[high]
            for part in np.array_split(np.argsort(gains[high]), _KEPT):
                if len(part):
                    far = np.tile(points[high[part[-1]]], (len(_HEIGHTS), 1))
                    far[:, column] += sign * np.minimum(
                        gains[high[part[-1]]] * _HEIGHTS, 2.0**59
                    ).astype(np.int64)
                    far[:, 0] = np.minimum(far[:, 0], min(table.space.top, 2**61))
                    table.may_ask(found := table.at(far))
                    yield found, masses[part].sum() * _MASSES


def _gains(
    others: Indices, is_held: Mask, sources: Indices, rates: Floats, drifts: Floats
) -> Floats:
    """The most that the counter gains on average from each state, if one may stop at any time.

    The moves are those of the states that are held back. `others` has a hash of the other
    coordinates of those states, and then of the targets.
    """
    (held,), size = is_held.nonzero(), len(drifts)
    which = first_places(others)[len(held) :]
    cols = np.append(held, size)[np.minimum(which, len(held))]
    totals = np.maximum(np.bincount(sources, rates, size), 1e-300)
    gains, goes_on = np.zeros(size + 1), np.zeros(size + 1, bool)
    for _ in range(_TURNS):
        worth = is_held & (drifts + np.bincount(sources, rates * gains[cols], size) > 0)
        if not (worth & ~goes_on[:-1]).any():
            break
        goes_on[:-1] |= worth
        places, is_from = goes_on.cumsum() - 1, goes_on[sources]
        within, count = is_from & goes_on[cols] & (cols != sources), int(goes_on.sum())
        if (
            plan := plan_within(count, places[sources[within]], places[cols[within]], _AFFORDABLE)
        ) is None:
            break
        chances, stops = rates / totals[sources], is_from & ~goes_on[cols]
        exits = np.bincount(places[sources[stops]], chances[stops], count) + LEAK
        gains[goes_on] = Factors(plan, chances[within], exits).solve(
            (drifts / totals)[goes_on[:-1]], from_left=False
        )
    return gains[:-1]
