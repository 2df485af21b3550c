"""The stationary distribution as users see it: arguments checked, and doubt told."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from .. import _gate
from .._gate import ROUNDOFF, UNDERFLOW
from .._lazy import Guard, lazy
from ..checks.error import Estimate, estimate
from ..checks.ladder import NOISE, SHORTFALLS, Ladder, Opening
from ..errors import (
    InvalidInputError,
    OutOfRangeError,
    QbdError,
    UndeterminedError,
    UnstableError,
)
from ..markov.description import Description
from ..markov.naming import counted
from ..markov.rows import DISCRETE
from ..routes.levels.attempt import LevelAttempt
from ..routes.levels.route import LevelRoute
from ..routes.protocol import Attempt, Evidence, Settings
from ..routes.rewards import THROUGHPUT, TOTAL, AtTop, Reward
from ..routes.tails import first_level_with_tail
from .distribution import Distribution, tail_of
from .entries import State, Vectors

if TYPE_CHECKING:
    from ..routes.law import Law
    from .duration import Duration


# As a start it gets this share of the tolerance, and its entries may be off by the second figure.
# The states that it does not list have the third share of that.
_SHARE_OF_A_START, _LACKING, _UNLISTED = 1 / 4, 1e-13, 0.3


@runtime_checkable
class SolvedQBD(Protocol):
    """A Solution."""

    @property
    def model(self) -> object: ...

    def stationary(self, rtol: float | None = None) -> Stationary: ...


class Timed(Protocol):
    @property
    def time(self) -> str: ...


def first_ladder(route: LevelRoute, rtol: float, guard: Guard) -> Ladder[Attempt]:
    """From the lowest cut above which the chain weighs less than eps.

    Whatever is wrong with the chain shows here, and not at the first number.
    """
    eps = route.settings.eps

    def total(attempt: LevelAttempt) -> tuple[Description, Estimate]:
        found = estimate(attempt.evidence(TOTAL))
        # Each number answers for the other errors, unless they have no bound at all.
        others = 0.0 if found.of_imbalance + found.of_phases < math.inf else math.inf
        return attempt.description, Estimate(1.0, 1.0, of_phases=others, of_cut=found.of_cut)

    ladder: Ladder[LevelAttempt] = Ladder(route, eps, eps, guard=guard)
    found = ladder.climb(total)
    if math.isinf(found.estimate.of_cut) and not found.estimate.of_phases:
        raise UnstableError(
            f"the probabilities do not decay by level {found.value.top:,}, which is the limit for "
            "levels that are given one by one, or the last that was saved"
        )
    return Ladder(route, rtol, NOISE * eps, found.rung.cut, guard)


def stationary_of(
    ladder: Ladder[Attempt],
    levels: Opening[Attempt],
    chain: Description | Timed,
    settings: Settings,
    again: Callable[[], Stationary],
) -> Stationary:
    """`levels` serves the questions that no other route has. `again` repeats the user's call."""
    pi, whole = object.__new__(Stationary), chain if isinstance(chain, Description) else None
    vars(pi).update(_ladder=ladder, _levels=levels, _whole=whole, _time=chain.time, _again=again)
    vars(pi).update(
        _vectors=Vectors(ladder.rtol, NOISE * settings.eps), _progress=settings.progress
    )
    return pi


class Stationary(Distribution):
    """The stationary distribution, as the `stationary()` of a model or a solution gives it.

    Each number is within `rtol` of the truth, relatively, or its call gives an `AccuracyWarning`.
    An entry of a vector may instead be within 100 `eps`. [Accuracy](accuracy.md) has the details. A
    question about a rare event may solve the chain again, more closely.

    Parameters
    ----------
    solution : Solution
        `Stationary(solution, rtol)` is the same as `solution.stationary(rtol)`.
    rtol : float, optional
        As for `Solution.stationary`.

    Examples
    --------
    >>> from qbdh2 import QBD
    >>> pi = QBD(down=2, local=-3, up=1).stationary()
    >>> pi.level_probabilities(3).round(6)
    array([0.5  , 0.25 , 0.125])
    >>> mean, error = pi.moment(1, with_error=True)
    >>> round(mean, 9), error < 1e-12
    (1.0, True)
    """

    _levels: Opening[Attempt]
    _time: str
    _progress: bool
    _again: Callable[[], Stationary]

    def __init__(self, solution: SolvedQBD, rtol: float | None = None) -> None:
        if not isinstance(solution, SolvedQBD):
            raise InvalidInputError(
                f"Stationary takes the result of QBD.solve(), not a {type(solution).__name__}",
                "call model.solve().stationary() on a QBD, or chain.stationary() on a Chain",
            )
        vars(self).update(vars(solution.stationary(rtol)))

    def __reduce__(self) -> tuple[Any, ...]:
        # Factors cannot be pickled, and come out the same again.
        return self._again, ()

    @property
    def method(self) -> str:
        """The [route](routes.md) that was taken: "levels", "states" or "transform".

        After `method="auto"`, a question that is beyond this route goes to another.
        """
        return self._ladder.route.name

    def _by_levels(self, what: str) -> tuple[LevelRoute, Ladder[Attempt]]:
        try:
            with self._ladder.working():
                ladder = self._levels()
        except SHORTFALLS as error:
            finding = f'only method="levels" gives {what}, and there {error.finding}'
            raise type(error)(finding) from None
        assert ladder is not None and isinstance(ladder.route, LevelRoute)
        return ladder.route, ladder

    def _reaching(self, n: int) -> Ladder[Attempt]:
        """From a cut that does not disturb level n, or above which all has underflowed."""
        route = self._ladder.route
        if not (isinstance(route, LevelRoute) and route.description(0).is_cut):
            return self._ladder

        def question(attempt: Attempt) -> tuple[None, Estimate]:
            tail = estimate(attempt.evidence(Reward(start=n)))
            return None, Estimate(tail.value, tail.size, of_cut=tail.of_cut)

        return self._ladder.from_cut(replace(self._ladder, fallbacks=()).climb(question).rung.cut)

    def seen_by(self, name: str) -> dict[State, float]:
        """The distribution of the state just before a move, such as what an arrival finds.

        Parameters
        ----------
        name : str
            The [name that the rule gives the move](chains.md#named-moves).

        Returns
        -------
        dict
            As from `probabilities`. It can be the start of `transient` or `passage_time`.
        """
        answer = self._vectors.states(self._ladder, self._known_move(name))
        if not answer.value:
            raise UndeterminedError(f"the move {name!r} never, or almost never, happens")
        return self._vector(f"seen_by({name!r})", answer)

    def level_for_tail(self, p: float) -> int:
        """The least n with P(level >= n) <= p.

        Parameters
        ----------
        p : float
            A probability from 1e-290 to 1.

        Examples
        --------
        >>> from qbdh2 import QBD
        >>> QBD(down=2, local=-3, up=1).stationary().level_for_tail(1e-30)
        100
        """
        if not UNDERFLOW <= (p := _gate.real_number(p, "p")) <= 1:
            raise InvalidInputError(f"p must be a probability from {UNDERFLOW:g} to 1, not {p!r}")
        if p == 1:
            return 0

        def question(attempt: Attempt) -> tuple[int, Estimate]:
            """The less certain of the two tails that decide it."""
            n = first_level_with_tail(attempt, p * (1 + 16 * ROUNDOFF))
            # The tail after a sudden drop need only be right beside p.
            after = estimate(tail_of(attempt, n))._replace(size=p)
            return n, max(estimate(tail_of(attempt, n - 1)), after, key=lambda t: t.relative_error)

        try:
            answer = self._ladder.climb(question)
        except OutOfRangeError:
            finding = f"the level with a tail of {p:g} is beyond double precision"
            raise OutOfRangeError(finding) from None
        self._told(f"the tail near level_for_tail({p:g}) = {answer.value}", answer)
        return answer.value

    def sojourn_time(self) -> Duration:
        """The time from an admitted arrival until its departure, first come, first served.

        An arrival is a rise of the level, and a departure is a fall. [Waiting times](times.md) says
        for which chains that determines the time.

        Returns
        -------
        Duration
            It gives the moments, probabilities and quantiles of that time.
        """
        return self._stay("sojourn time", 0)

    def waiting_time(self, servers: int = 1) -> Duration:
        """The time from an admitted arrival until its service starts, first come, first served.

        Arrivals and departures are as for `sojourn_time`.

        Parameters
        ----------
        servers : int
            The wait ends when the customer is among this many at the head of the queue.

        Returns
        -------
        Duration
            It gives the moments, probabilities and quantiles of that time.
        """
        return self._stay("waiting time", _gate.count(servers, "servers"))

    def _stay(self, name: str, servers: int) -> Duration:
        from ..routes.stays import StayRoute
        from .duration import Duration

        if self._time == DISCRETE:
            raise UndeterminedError(
                "in discrete time an arrival and a departure in one step hide in local, so the "
                "blocks fix neither a customer's time nor even the rate of arrivals",
                "divide the mean level by the rate that you know",
            )
        stays = partial(StayRoute, servers=servers, progress=self._progress)
        ladder: Ladder[Law] = self._reaching(servers).beside(stays)
        again = partial(self._stay, name, servers)
        return Duration(name, lambda _: ladder, again, self.rtol, is_discrete=False)

    def busy_period(self) -> Duration:
        """The time from a rise out of level 0 until the next return there.

        Returns
        -------
        Duration
            It gives the moments, probabilities and quantiles of that time.
        """
        from .busy import busy_laws
        from .duration import Duration

        is_discrete = self._time == DISCRETE
        with self._ladder.working():
            laws = busy_laws(self._ladder, self._levels, self._whole, is_discrete)
        return Duration("busy period", laws, self.busy_period, self.rtol, is_discrete=is_discrete)

    @lazy
    def throughput(self) -> float:
        """The levels gained per unit of time, or per step.

        That is the rate of admitted arrivals, unless one can coincide with a departure or
        otherwise leaves the level as it is. Name such moves, and ask for their `rate`.
        """
        return float(self._mean("throughput", THROUGHPUT))

    @lazy
    def loss(self) -> float | None:
        """The share of rises that a top from `to_chain(top=)` stops; otherwise None.

        That is the share of lost arrivals, unless one can coincide with a departure. In rules,
        name the lost arrivals and ask for their `rate`.
        """
        if self._whole is None or self._whole.lost is None:
            return None
        at_top = Reward(0, int(self._whole.top), weights=AtTop(self._whole.lost))

        def share(attempt: Attempt) -> Evidence:
            turned_away, admitted = attempt.evidence(at_top), attempt.evidence(THROUGHPUT)
            offered = max(turned_away.value + admitted.value, UNDERFLOW)
            value = turned_away.value / offered
            found = Evidence(value, value).plus_errors(turned_away, (1 - value) / offered)
            return found.plus_errors(admitted, value / offered)

        return float(self._told("loss", self._checked("loss", share)))

    @lazy
    def decay_rate(self) -> float:
        """The factor by which a far tail falls with each level: the spectral radius of R.

        It comes from a bisection on the blocks, and has no error estimate. It is 0 for a finite
        chain. For levels that never repeat, reading it raises `QbdError`.
        """
        if self._whole and not self._whole.cycle:
            return 0.0
        route = self._by_levels("the rate of decay")[0]
        if route.description(0).is_cut:
            raise QbdError("levels that never repeat have no R, and so no rate of decay")
        return route.decay_rate()

    def __repr__(self) -> str:
        phases = f" with {counted(self._whole.phase_count, 'phase')}" if self._whole else ""
        return f"<Stationary distribution{phases}, by {self.method}, to rtol {self.rtol:g}>"


def likely_states(pi: Stationary) -> tuple[dict[State, float], float, float]:
    """As a start: with the relative error of each, and the error of all together beyond that."""
    ladder = replace(pi._ladder, rtol=_SHARE_OF_A_START * pi.rtol)  # noqa: SLF001
    answer = Vectors(ladder.rtol, _LACKING).states(ladder, None)
    excess = answer.estimate.error / ladder.rtol
    return answer.value, excess * ladder.rtol, (excess + _UNLISTED) * _LACKING
