"""The order in which the routes are tried for a passage, by its horizon and its phases."""

from __future__ import annotations

import math
from functools import lru_cache

from scipy.sparse import issparse

from .._lazy import Guard
from ..checks.ladder import Ladder, Opening, first_open, quiet_arithmetic
from ..markov.description import Description
from ..markov.listed import ListedMoves
from ..routes.law import Law
from ..routes.protocol import Route
from ..routes.time.absorption import AbsorptionRoute
from ..routes.time.passage import passages_until
from ..routes.time.route import PATIENCE
from ..routes.time.start import Process
from .duration import Laws

# Elimination by levels sees every phase, however rare, and so gives the moments up to this many.
_FEW_PHASES = 1000
# The seconds that it takes for the probabilities at one time: at least, and for each phase.
_LEAST, _FOR_A_PHASE = 0.5, 0.05
_KEPT_HORIZONS, _FULL_BLOCK = 4, 250_000


def is_listable(description: Description) -> bool:
    """Large blocks that are full, or hierarchical, have too many moves to be taken one by one."""
    given = (own.moves for own in description.stretches if not isinstance(own.moves, ListedMoves))
    blocks = (block for moves in given for block in moves.values())
    return all(issparse(block) or math.prod(block.shape) <= _FULL_BLOCK for block in blocks)


def levels_alone(by_levels: Opening[Law]) -> Laws:
    ladder = first_open([by_levels])
    return lambda _: ladder


def passage_laws(
    process: Process,
    rtol: float,
    guard: Guard,
    by_levels: Opening[Law] | None = None,
    phases: float = math.inf,
) -> Laws:
    """`by_levels` reaches any horizon, at a cost that goes by the `phases` of a level."""
    levels = [by_levels] if by_levels else []

    def opening(route: Route[Law]) -> Opening[Law]:
        return Opening(lambda: Ladder(route, rtol, rtol, guard=guard))

    absorption = [opening(AbsorptionRoute(process))]

    @lru_cache(_KEPT_HORIZONS)
    def laws(horizon: float) -> Ladder[Law]:
        if math.isinf(horizon):
            order = levels + absorption if phases <= _FEW_PHASES else absorption + levels
        else:
            order = [opening(route := passages_until(process, rtol, horizon))]
            if levels and (patience := _LEAST + _FOR_A_PHASE * phases) < PATIENCE:
                order = [opening(route.with_patience(patience)), *levels, *order]
        with guard.lock, quiet_arithmetic():
            return first_open(order)

    return laws
