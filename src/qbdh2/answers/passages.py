"""The order in which the routes are tried for a passage, by its horizon and its phases."""

from __future__ import annotations

import math
from functools import lru_cache, partial

from .._lazy import Guard
from ..checks.ladder import Ladder, Opening, first_open, quiet_arithmetic
from ..routes.law import Law
from ..routes.time.absorption import AbsorptionRoute
from ..routes.time.passage import passages_until
from ..routes.time.route import PATIENCE
from ..routes.time.start import Process
from .duration import Laws

# Elimination by levels sees every phase, however rare, and so gives the moments up to this many.
_FEW_PHASES = 1000
# The seconds that it takes for the probabilities at one time: at least, and for each phase.
_LEAST, _FOR_A_PHASE = 0.5, 0.05
_KEPT_HORIZONS = 4


def passage_laws(
    process: Process,
    rtol: float,
    guard: Guard,
    by_levels: Opening[Law] | None = None,
    phases: float = math.inf,
) -> Laws:
    """`by_levels` reaches any horizon, at a cost that goes by the `phases` of a level."""
    levels = [by_levels] if by_levels else []

    def by_time(horizon: float, patience: float) -> Ladder[Law]:
        return Ladder(passages_until(process, rtol, horizon, patience), rtol, rtol, guard=guard)

    absorption: Ladder[Law] = Ladder(AbsorptionRoute(process), rtol, rtol, guard=guard)

    @lru_cache(_KEPT_HORIZONS)
    def laws(horizon: float) -> Ladder[Law]:
        if math.isinf(horizon):
            order = [Opening(lambda: absorption)]
            order = levels + order if phases <= _FEW_PHASES else order + levels
        else:
            patiences = [min(_LEAST + _FOR_A_PHASE * phases, PATIENCE)] * len(levels) + [PATIENCE]
            order = [Opening(partial(by_time, horizon, own)) for own in patiences]
            order[1:1] = levels
        with guard.lock, quiet_arithmetic():
            return first_open(order)

    return laws
