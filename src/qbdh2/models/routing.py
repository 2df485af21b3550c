"""Which routes solve a chain, and in what order."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from .. import _gate
from .._lazy import Guard
from ..answers.stationary import Stationary, first_ladder, stationary_of
from ..checks.ladder import Ladder, Opening, first_open, quiet_arithmetic
from ..errors import InvalidInputError, QbdError
from ..markov.description import Description
from ..routes.levels.route import LevelRoute
from ..routes.protocol import Attempt
from .costs import is_quick_by_levels, outbid
from .rules.unbounded import Unbounded
from .unending import Unending

if TYPE_CHECKING:
    from ..routes.states.growth import Rival
    from ..routes.states.space import Space

METHODS = "auto", "levels", "states"
# Of rtol: the time that the first set of states may leave out, which suits a mean and a tail of 1%;
# and the error of a solve.
_LEFT_OUT, _SOLVE = 1 / 160, 1 / 6

Source = Description | Unending | Unbounded


def checked_method(method: Any, of_levels: list[str], client: Any) -> str:
    """`of_levels` names the options that were given, and that only the route by levels has."""
    method = _gate.choice(method, "method", METHODS)
    if of_levels and method not in ("auto", "levels"):
        raise InvalidInputError(
            f'{of_levels[0]} belongs to method="levels", and has no meaning for "{method}"',
            "rtol sets the accuracy of every method",
        )
    return "levels" if of_levels else method


def space_of(source: Source) -> Space:
    from ..routes.states.blocks import BlockSpace

    return BlockSpace(source) if isinstance(source, Description) else source.space()


class Routing:
    def __init__(
        self, source: Source, by_levels: LevelRoute, rtol: float, client: Any = None
    ) -> None:
        self._source, self._settings, self._rtol = source, by_levels.settings, rtol
        self._guard, self._by_levels = Guard(), by_levels

    def stationary(self, method: str, again: Callable[[], Stationary]) -> Stationary:
        levels = Opening(partial(first_ladder, self._by_levels, self._rtol, self._guard))
        if method == "levels":
            order = [levels]
        elif method == "states" or isinstance(self._source, Unbounded):
            order = [Opening(self._states)]
        else:
            order = [levels, Opening(self._states_after_levels)]
            if not is_quick_by_levels(known := _known(self._source)):
                order.insert(0, Opening(partial(self._states_unless, outbid(known))))
        return stationary_of(first_open(order), levels, self._source, self._settings.eps, again)

    def _states(self, rival: Rival | None = None) -> Ladder[Attempt]:
        from ..routes.states.route import StateRoute

        space, rtol = space_of(self._source), self._rtol
        with quiet_arithmetic():
            space.require_stationary(self._settings.workers)
            route = StateRoute(space, self._settings, _LEFT_OUT * rtol, _SOLVE * rtol, rival)
        return Ladder(route, rtol, rtol, guard=self._guard)

    def _states_unless(self, rival: Rival) -> Ladder[Attempt] | None:
        """Whatever is wrong with the chain, a later route has the word."""
        with suppress(QbdError):
            return self._states(rival)
        return None

    def _states_after_levels(self) -> Ladder[Attempt] | None:
        """Dense arithmetic is exact, so no other route can do better."""
        with suppress(QbdError):
            if self._by_levels.may_go_dense(0):
                return None
        return self._states()


def _known(source: Description | Unending) -> Description:
    return source if isinstance(source, Description) else source.first_cut
