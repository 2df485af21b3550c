"""Which routes solve a chain, and in what order."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from .. import _gate
from .._lazy import Guard
from ..answers.stationary import Stationary, first_ladder, stationary_of
from ..checks.ladder import NOISE, Ladder, Opening, first_open, quiet_arithmetic
from ..errors import InvalidInputError, QbdError, TooLargeError
from ..markov.description import Description
from ..native.states import NEVER
from ..routes.levels.route import LevelRoute
from ..routes.protocol import Aims, Attempt, Route
from .costs import Bids, are_more_than, is_quick_by_levels
from .rules.unbounded import Unbounded
from .unending import Unending

if TYPE_CHECKING:
    from ..routes.states.growth import Rival
    from ..routes.states.space import Space

METHODS, LEVELS_FIRST = ("auto", "levels", "states", "transform"), "levels first"
# For a chain whose G is known: a set of states as accurate as G, if that is small; or else levels.
LIKELY_FIRST = "likely states first"
# Of rtol: the time that the first set of states may leave out, which suits a mean and a tail of 1%;
# and the error of a solve.
_LEFT_OUT, _SOLVE = 1 / 128, 1 / 6

Source = Description | Unending | Unbounded


def checked_method(method: Any, of_levels: list[str], client: Any) -> str:
    """`of_levels` names the options that were given, and that only the route by levels has."""
    method = _gate.choice(method, "method", METHODS)
    if client is not None:
        from ..routes.transform.cluster import checked_client

        checked_client(client)
        if method not in ("auto", "transform"):
            raise InvalidInputError(f'client belongs to method="transform", and not to "{method}"')
        method = "transform"
    if of_levels and method not in ("auto", "levels"):
        raise InvalidInputError(
            f'{of_levels[0]} belongs to method="levels", and has no meaning for "{method}"',
            "rtol sets the accuracy of every method",
        )
    return LEVELS_FIRST if of_levels and method == "auto" else method


def space_of(source: Source) -> Space:
    from ..routes.states.blocks import BlockSpace

    return BlockSpace(source) if isinstance(source, Description) else source.space()


class Routing:
    def __init__(
        self,
        source: Source,
        by_levels: LevelRoute,
        rtol: float,
        client: Any = None,
        *,
        is_sound: bool = False,
    ) -> None:
        """A chain that `is_sound` has no cut, and no fault that a first attempt could show."""
        self._source, self._settings, self._rtol = source, by_levels.settings, rtol
        self._guard, self._by_levels, self._client = Guard(), by_levels, client
        self._shared: Space | None = None
        noise = NOISE * self._settings.eps
        # Not a method of this object, since a cycle would keep the factors from being freed.
        self._levels = Opening[Attempt](
            partial(Ladder[Attempt], by_levels, rtol, noise, 0, self._guard)
            if is_sound
            else partial(first_ladder, by_levels, rtol, self._guard)
        )

    def stationary(self, method: str, again: Callable[[], Stationary]) -> Stationary:
        if method == "auto" and not is_quick_by_levels(self._known):
            order = self._by_cost()
        elif method == LIKELY_FIRST and not is_quick_by_levels(self._known):
            order = [Opening(self._few_states), self._levels, Opening(self._after_levels)]
        elif method in ("auto", LEVELS_FIRST, LIKELY_FIRST):
            order = [self._levels, Opening(self._after_levels)]
        elif method == "levels":
            order = [self._levels]
        else:
            order = [Opening(self._states if method == "states" else self._transform)]
        return stationary_of(first_open(order), self._levels, self._source, self._settings, again)

    @property
    def _known(self) -> Description | None:
        if isinstance(source := self._source, Unbounded):
            return None
        return source if isinstance(source, Description) else source.first_cut

    def _by_cost(self, *, has_answered: bool = False) -> list[Opening[Attempt]]:
        """The search for likely states is cheap at first, and shows what each route would cost."""
        known, first = self._known, self._repeating[0] if self._repeating else None
        if known is None and first is None:
            return [Opening(self._states)]
        bids, later = (Bids(known, first, has_answered=has_answered) for _ in range(2))
        trial = Opening(partial(self._states_unless, bids.states_lose))
        transform = Opening(self._transform)
        others = [
            _provided(bids.transform_wins, transform),
            _provided(lambda: not has_answered and bids.levels_may_try(), self._levels),
            _provided(lambda: bids.transform_may_try() and not bids.transform_wins(), transform),
        ]

        def thrifty(rivals: Bids) -> Ladder[Attempt] | None:
            return _thrifty(trial(), rivals.states_lose)

        def at_any_cost() -> Ladder[Attempt] | None:
            if has_answered:
                return thrifty(Bids(known, None, has_answered=True))
            is_due = bids.states_may_try() or not any(own.is_open for own in others)
            return trial() or (self._states() if is_due else None)

        return [Opening(partial(thrifty, later)), *others, Opening(at_any_cost)]

    def _few_states(self) -> Ladder[Attempt] | None:
        """No more than a level has phases."""
        assert isinstance(self._source, Description)
        rival = partial(are_more_than, self._source.phase_count)
        rtol = min(self._rtol, NOISE * self._settings.eps)
        return _thrifty(self._states_unless(rival, rtol), rival)

    def _after_levels(self) -> Ladder[Attempt] | None:
        """No other route does better than dense arithmetic."""
        with suppress(TooLargeError):
            if self._by_levels.may_go_dense(0):
                return None
        return first_open(self._by_cost(has_answered=self._levels.is_open))

    @property
    def _repeating(self) -> tuple[int, int, str, bool] | None:
        if isinstance(source := self._source, Unbounded):
            first, last = source.statement.first, source.statement.last
            return (first, 1, source.time, True) if first < NEVER == last else None
        if isinstance(source, Description) and source.cycle:
            return source.firsts[-1] - source.cycle, source.cycle, source.time, False
        return None

    def _space(self) -> Space:
        """That of blocks is only a store of their moves, so the routes may share it."""
        space = self._shared or space_of(self._source)
        if space is not self._shared:
            if isinstance(self._source, Unending):
                self._source.require_stable()
            space.require_stationary(self._settings.workers)
        self._shared = space if isinstance(self._source, Description) else None
        return space

    def _ladder(
        self, route: Callable[[Space, Aims], Route[Attempt]], aim: float = 0
    ) -> Ladder[Attempt]:
        """The first attempt may `aim` at less than rtol."""
        rtol, aim = self._rtol, aim or self._rtol
        with quiet_arithmetic():
            made = route(self._space(), Aims(_LEFT_OUT * aim, _SOLVE * aim))
        return Ladder(made, rtol, rtol, guard=self._guard)

    def _states(self, rival: Rival | None = None, aim: float = 0) -> Ladder[Attempt]:
        from ..routes.states.route import StateRoute

        return self._ladder(lambda space, aims: StateRoute(space, self._settings, aims, rival), aim)

    def _states_unless(self, rival: Rival, aim: float = 0) -> Ladder[Attempt] | None:
        """Whatever is wrong with the chain, a later route has the word."""
        with suppress(QbdError):
            return self._states(rival, aim)
        return None

    def _transform(self) -> Ladder[Attempt]:
        from ..routes.transform.route import Repeating, TransformRoute

        if (levels := self._repeating) is None:
            raise InvalidInputError(
                'method="transform" needs levels that repeat without end',
                "give a rule its repeats_from, or end a list with repeat=math.inf",
                'or use method="auto"',
            )
        options = Repeating(*levels), self._settings
        return self._ladder(lambda space, aims: TransformRoute(space, *options, aims, self._client))


def _thrifty(ladder: Ladder[Attempt] | None, rival: Rival) -> Ladder[Attempt] | None:
    from ..routes.states.route import StateRoute, Thrifty

    if ladder is None:
        return None
    assert isinstance(ladder.route, StateRoute)
    return replace(ladder, route=Thrifty(ladder.route, rival))


def _provided(condition: Callable[[], bool], opening: Opening[Attempt]) -> Opening[Attempt]:
    return Opening(lambda: opening() if condition() else None)
