"""Which routes give a passage time, and in what order."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .. import _gate
from .._lazy import Guard
from ..answers.duration import Laws
from ..answers.passages import is_listable, levels_alone, passage_laws
from ..answers.starts import OneState
from ..checks.ladder import NOISE, Ladder, Opening
from ..errors import InvalidInputError
from ..markov.description import Description
from ..markov.naming import brief
from ..markov.rows import DISCRETE
from ..routes.functions import StateFunction
from ..routes.law import Law
from ..routes.levels.times.passages import PassageRoute
from ..routes.protocol import Rung, Settings
from ..routes.time.start import Process, phases_in
from ..routes.time.target import TargetTable
from .following import Setting
from .level import MOST_REPEATS
from .routing import Source
from .starts import Starts
from .unending import Unending

Target = int | Callable[[Any, Any], Any]


def checked_target(target: Any, vectorized: Any, top: float) -> int | StateFunction:
    vectorized = _gate.flag(vectorized, "vectorized")
    if callable(target):
        return StateFunction(target, vectorized=vectorized)
    if isinstance(target, tuple | list | set | str):
        raise InvalidInputError(
            f"target must be a level, or a function of (level, phase), not {brief(target)}",
            "for one state, give lambda level, phase: (level, phase) == state",
        )
    if (level := _gate.count(target, "target", 0, MOST_REPEATS)) > top:
        raise InvalidInputError(f"target is {level}, but the last level is {top}")
    return level


def laws_of(
    source: Source,
    setting: Setting,
    starts: Starts,
    target: int | StateFunction,
    rtol: float,
    settings: Settings,
) -> Laws:
    table, guard = TargetTable(setting.space, target), Guard()
    options = source.time == DISCRETE, settings.workers, settings.progress
    process, start = Process(table, starts, setting.phases, *options), starts(Rung(0))
    known = source.first_cut if isinstance(source, Unending) else setting.whole
    is_plain = isinstance(target, int) and len(start.levels) == 1 and not starts.generation
    if not (known and is_plain and (level := int(start.levels[0])) != target):
        return passage_laws(process, rtol, guard)
    assert isinstance(target, int)

    def descriptions(cut: int) -> Description | None:
        if isinstance(source, Unending):
            return source.cut_above(max(level, target), cut)
        return None if cut else known

    def by_levels() -> Ladder[Law] | None:
        first = descriptions(0)
        if first is None or phases_in(first, start)[0] < 0 or target > first.top:
            return None
        state = OneState(level, start.labels[0])
        route = PassageRoute(
            lambda cut: descriptions(cut) if cut else first, state, target, settings.workers
        )
        return Ladder(route, rtol, NOISE * settings.eps, guard=guard)

    if not is_listable(known):
        return levels_alone(Opening(by_levels))
    size = max(stretch.size for stretch in known.stretches)
    return passage_laws(process, rtol, guard, Opening(by_levels), size)
