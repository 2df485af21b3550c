"""The busy period: a passage to level 0 from where the stationary chain rises out of it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._gate import UNDERFLOW
from ..checks.error import Estimate, estimate
from ..checks.ladder import Ladder, Opening
from ..errors import OutOfRangeError, UndeterminedError
from ..markov.description import Description
from ..routes.law import Law
from ..routes.levels.route import LevelRoute
from ..routes.levels.times.passages import PassageRoute
from ..routes.protocol import Attempt
from ..routes.rewards import THROUGHPUT, Reward
from ..routes.states.attempt import ListedAttempt
from ..routes.states.blocks import BlockSpace
from ..routes.states.space import Space
from ..routes.time.span import Doubt
from ..routes.time.start import Process, Start, phases_in
from ..routes.time.target import TargetTable
from .duration import Laws
from .passages import is_listable, levels_alone, passage_laws
from .starts import RiseFromZero

# The weights of the start get this share of the tolerance.
_SHARE = 1 / 50
# An error in them changes a probability p by up to about -log p times as much.
_LOG_OF_TAIL = 12
_RISES = Reward(0, 0, 1, THROUGHPUT.weights)


def busy_laws(
    ladder: Ladder[Attempt], levels: Opening[Attempt], whole: Description | None, is_discrete: bool
) -> Laws:
    """`levels` is the stationary distribution by levels, which `ladder` may be too."""
    by_levels, route = Opening(partial(_by_levels, levels)), ladder.route
    if not isinstance(route, LevelRoute):
        process = _process(ladder, whole, is_discrete)
        return passage_laws(process, ladder.rtol, ladder.guard, by_levels if whole else None)
    # Without the whole description, only the levels know the chain above their cut.
    if whole is None or not is_listable(whole):
        return levels_alone(by_levels)
    process = _process(ladder, whole, is_discrete)._replace(workers=route.settings.workers)
    phases = max(stretch.size for stretch in whole.stretches)
    return passage_laws(process, ladder.rtol, ladder.guard, by_levels, phases)


def _by_levels(levels: Opening[Attempt]) -> Ladder[Law]:
    ladder = levels()
    assert ladder is not None and isinstance(ladder.route, LevelRoute)
    route = ladder.route

    def description(cut: int) -> Description | None:
        return route.description(cut) if not cut or route.has_cut(cut) else None

    ladder = replace(ladder, fallbacks=())
    passages = PassageRoute(description, RiseFromZero(ladder), 0, route.settings.workers)
    return ladder.beside(lambda _: passages)


def _process(ladder: Ladder[Attempt], whole: Description | None, is_discrete: bool) -> Process:
    def question(attempt: Attempt) -> tuple[Attempt, Estimate]:
        if (rate := estimate(attempt.evidence(_RISES))).value <= UNDERFLOW:
            if rate.is_within(0):
                raise UndeterminedError("the chain never, or almost never, rises from level 0")
            raise OutOfRangeError("the rises from level 0 are too rare to be seen")
        return attempt, rate

    answer = replace(ladder, rtol=_SHARE * ladder.rtol).climb(question)
    with ladder.working():
        space, empty = _empty_states(answer.value, whole)
        moves = space.moves(empty.levels, empty.places)
    moves = moves[moves["step"] > 0]
    pairs = np.column_stack([moves["step"], moves["target"]]).astype(np.int64)
    states, which = np.unique(pairs, axis=0, return_inverse=True)
    flows = np.bincount(which.ravel(), empty.weights[moves["source"]] * moves["rate"])
    (levels, phases), doubt = states[flows > 0].T, _LOG_OF_TAIL * answer.estimate.relative_error
    start = Start(levels, phases, (), flows[flows > 0] / flows.sum(), Doubt(doubt))
    return Process(TargetTable(space, 0), lambda _: start, lambda own: own.places, is_discrete)


def _empty_states(attempt: Attempt, whole: Description | None) -> tuple[Space, Start]:
    """Those of level 0, with their numbers in the space as places."""
    if isinstance(attempt, ListedAttempt):
        sites, is_empty = attempt.sites, attempt.sites.levels == 0
        phases, weights = sites.phases[is_empty].astype(np.int64), attempt.probabilities[is_empty]
        return sites.table.space, Start(0 * phases, phases, (), weights)
    description = whole or attempt.description  # type: ignore[attr-defined]
    weights = np.maximum(attempt.level(0).values, 0)
    places = np.arange(len(weights))
    empty = Start(0 * places, places, attempt.phases(0), weights)
    return BlockSpace(description), empty._replace(places=phases_in(description, empty))
