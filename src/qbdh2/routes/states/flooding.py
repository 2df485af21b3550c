"""How far a flood goes: its threshold falls until the states that wait are rare enough."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ...native.listing import Flood
from ...sparse.balance import FEWEST_VISITS
from .asking import Asker
from .forecast import Forecast
from .solved import SolvedSet
from .table import Table

LOWEST_SCORE = math.log(1e15 * FEWEST_VISITS)
_BATCH = 1 << 14
# While the edge is as likely as any state, all that score within this of it are listed. A narrower
# set could block a queue, and so make it seem unstable.
_WIDTH = 14
# A flood may pass its size by this factor. It goes on that far if the logarithm of what it leaves
# out is within the second figure of its goal, since that saves a solve.
_STRETCH, _NEARLY = 1.5, 2
# It may pass its room by the first factor. On the way there it takes the states to grow with the
# depth of their scores, by a power of at most the second figure.
_BRIM, _STEEPEST = 1.02, 4
# A counter is slow if the scores fall by less than this for each of its values, and if it spans so
# many times the thickness of the set.
_SLOW, _SLENDER = 0.09, 15
# That shows once a set leaves out less than this, and its edge lies so far below its top.
_FALLING, _DEPTH = 0.5, 6

Tick = Callable[..., object]


class Reach(NamedTuple):
    """The share of the time to leave out; the states at which to stop, and those that fit."""

    goal: float
    most: int
    room: int


def widen(
    table: Table,
    flood: Flood,
    forecast: Forecast,
    solved: SolvedSet | None,
    reach: Reach,
    tick: Tick,
) -> bool:
    """Whether the forecast from the last solve says that the goal is met."""
    asker, (goal, most, room) = Asker(table, flood), reach
    utmost, brim = min(_STRETCH * most, room), _BRIM * room

    def follow(limit: float) -> Floats:
        while len(wave := flood.follow(forecast.slopes(), int(min(2 * limit, brim)), _BATCH)):
            if len(flood) >= limit:
                flood.stop_taking()
            asker.ask(wave)
            tick(0, len(wave))
        return flood.waiting_claims().astype(float)

    claims, is_first, top, scale, is_enough = follow(most), True, 0.0, 1.0, True
    if solved and len(claims):
        # The states that wait stand for the edge, in the ratio that was last measured.
        top, ratio = solved.scores.max(), solved.edge_weight / np.exp(claims).sum()
        scale = min(solved.way_back, 1e250) * float(np.clip(ratio, 0.1, 1))
    while len(claims) and (highest := float(claims.max())) >= LOWEST_SCORE:
        excess = math.log(scale * np.exp(claims).sum() / goal) if goal else math.inf
        if not is_first and (excess <= 0 or len(flood) >= (utmost if excess < _NEARLY else most)):
            is_enough = excess <= 0
            break
        if highest > top - 1 and (solved is None or solved.edge_score > top - 1):
            flood.lower(top - _WIDTH)
            claims = follow(most)
        else:
            step = min(max(top - highest, 0) / 8 + 0.05, max(excess, 0) + 0.1)
            # A flood that is stopped within a step has a ragged edge, which leaves out far more.
            step = min(step, max(top - highest, 1) * (brim / len(flood) - 1) / _STEEPEST)
            flood.lower(max(highest - step, LOWEST_SCORE))
            claims = follow(min(_STRETCH * most, brim))
        is_first = False
    is_falling = solved and solved.left_out < _FALLING
    if is_falling and LOWEST_SCORE < claims.max(initial=-math.inf) < top - _DEPTH:
        _blunt(table, flood, top, partial(follow, min(3 * len(flood), room)))
    return is_enough


def _blunt(table: Table, flood: Flood, top: float, follow: Callable[[], object]) -> None:
    """Along a slow counter a set tapers to a tip, where the other queues have no room.

    They would block it there, and so trap the chain. The set is made wider, but no longer.
    """
    frontier, size = flood.frontier(), len(flood)
    points, edge = table.points(frontier), float(flood.claims[frontier].max())
    spans = table.along_counters(np.ptp(points, axis=0))
    slow = int(spans.argmax())
    if spans[slow] <= max(_SLENDER * size / len(frontier), (top - edge) / _SLOW):
        return
    slope = max((top - edge) / spans[slow], 1e-3)
    flood.lower(max(edge + math.log(slope) - 1, LOWEST_SCORE))
    follow()
    added = flood.taken[size : len(flood)]
    values = table.points(added)[:, slow]
    is_beyond = (values < points[:, slow].min()) | (values > points[:, slow].max())
    flood.is_taken[added[is_beyond]] = False
