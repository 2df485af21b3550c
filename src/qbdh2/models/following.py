"""The space in which a chain is followed from a start, and the start's place in it."""

from __future__ import annotations

from functools import partial
from numbers import Integral
from typing import NamedTuple, NoReturn

import numpy as np

from ..errors import InvalidInputError
from ..markov.description import Description
from ..markov.naming import brief
from ..native.states import NEVER
from ..routes.states.space import Numbers, Space
from ..routes.time.start import Phases, Repeats, Start, phases_in
from .routing import Source, space_of
from .rules.caller import Statement
from .rules.moves import is_integer
from .rules.space import RuleSpace
from .rules.unbounded import Unbounded
from .unending import Unending

# A computed start may have this much in states that the chain lacks.
_NEGLIGIBLE = 1e-13


class Setting(NamedTuple):
    """`whole` describes the chain, if the start leads to no states beyond that description."""

    space: Space
    phases: Phases
    whole: Description | None = None
    repeats: Repeats | None = None


class _OpenSpace(RuleSpace):
    """A rule gives the moves of any state, also of one that its own start never leads to."""

    def phases_of(self, start: Start) -> Numbers:
        return np.asarray(self._caller.numbers_of(start.labels)[start.places])


def setting_of(source: Source, statement: Statement | None, start: Start) -> Setting:
    if isinstance(source, Description):
        is_outside = phases_in(source, start) < 0
        if start.weights[is_outside].sum() <= _NEGLIGIBLE:
            cycle = source.cycle
            repeats = Repeats(source.firsts[-1] - cycle, cycle, False) if cycle else None
            return Setting(space_of(source), partial(phases_in, source), source, repeats)
        if statement is None:
            i = int((start.weights * is_outside).argmax())
            _refuse(source, int(start.levels[i]), start.labels[start.places[i]])
        return _by_rule(statement._replace(names=source.move_names), None, start)
    if isinstance(source, Unbounded):
        return _by_rule(source.statement, None, start)
    if statement is None:
        return _by_function(source, start)
    known = source.first_cut
    return _by_rule(statement._replace(names=known.move_names), known, start)


def _refuse(description: Description, level: int, phase: object) -> NoReturn:
    if level > description.top:
        raise InvalidInputError(
            f"start is in level {level}, but the last level is {description.top}"
        )
    known = "those that the rules reach"
    if description.labels is None:
        known = f"0 to {description.stretch_at(level).size - 1}"
    raise InvalidInputError(f"level {level} has no phase {brief(phase)}; its phases are {known}")


def _by_function(source: Unending, start: Start) -> Setting:
    """For levels that a function gives one by one."""
    space, none = source.space(), np.zeros(0, int)

    def phases(own: Start) -> Numbers:
        indices = np.array([own if isinstance(own, Integral) else -1 for own in own.labels])
        levels, which = np.unique(own.levels, return_inverse=True)
        sizes = np.array([len(space.spread(n, none, np.zeros(0))[0]) for n in levels.tolist()])
        return np.where(indices[own.places] < sizes[which], indices[own.places], -1)

    if (lacking := start.weights * (phases(start) < 0)).sum() > _NEGLIGIBLE:
        level, phase = start.levels[i := lacking.argmax()], start.labels[start.places[i]]
        raise InvalidInputError(f"level {level} has no phase {brief(phase)}, and so no such start")
    return Setting(space, phases)


def _by_rule(statement: Statement, known: Description | None, start: Start) -> Setting:
    space, like = _OpenSpace(statement, known), statement.start[1]
    size = len(like) if isinstance(like, tuple) else None
    for label in start.labels if statement.vectorized else ():
        parts = label if isinstance(label, tuple) else (label,)
        is_alike = size == (len(parts) if isinstance(label, tuple) else None)
        if not (is_alike and all(is_integer(own) or isinstance(own, bool) for own in parts)):
            raise InvalidInputError(
                f"the chain has no phase {brief(label)}; its rule takes phases like {brief(like)}"
            )
    i = int(start.weights.argmax())
    level, phase = int(start.levels[i]), start.labels[start.places[i]]
    try:
        space.moves(start.levels[[i]], space.phases_of(start)[[i]])
    except Exception as error:
        raise InvalidInputError(
            f"level {level} has no phase {brief(phase)}, as the rule fails there: {error}"
        ) from error
    repeats = (
        Repeats(statement.first, 1, True) if statement.first < NEVER == statement.last else None
    )
    return Setting(space, space.phases_of, None, repeats)
