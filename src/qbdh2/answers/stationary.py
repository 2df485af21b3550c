"""The stationary distribution as users see it: arguments checked, and doubt told."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeVar, overload, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .. import _gate
from .._gate import ROUNDOFF, UNDERFLOW
from .._lazy import lazy
from .._machine import require_memory
from .._types import Floats
from ..checks.error import Estimate, estimate
from ..checks.ladder import NOISE, Answer, Ladder
from ..errors import (
    InvalidInputError,
    OutOfRangeError,
    QbdError,
    Remedy,
    UndeterminedError,
    UnstableError,
)
from ..markov.description import Description
from ..markov.rows import DISCRETE
from ..routes.levels.route import LevelRoute
from ..routes.protocol import Attempt, Evidence
from ..routes.rewards import THROUGHPUT, TOTAL, Reward, of_move, of_phases
from ..routes.tails import first_level_with_tail
from .average import DivergenceError, average
from .entries import State, Vectors
from .functions import StateFunction
from .warning import warn_of

if TYPE_CHECKING:
    from ..routes.law import Law
    from .duration import Duration

_HIGHEST_MOMENT = 150

PhaseFunction = Callable[[Any], float] | ArrayLike
OfState = Callable[[Any, Any], Any]
Value = TypeVar("Value")


@runtime_checkable
class SolvedQBD(Protocol):
    """A Solution."""

    @property
    def model(self) -> object: ...

    def stationary(self, rtol: float | None = None) -> Stationary: ...


def first_ladder(route: LevelRoute, rtol: float) -> Ladder[Attempt]:
    """From the lowest cut above which the chain weighs less than eps.

    Whatever is wrong with the chain shows here, and not at the first number.
    """
    eps = route.settings.eps

    def total(attempt: Attempt) -> tuple[Description, Estimate]:
        found = estimate(attempt.evidence(TOTAL))
        # Each number answers for the other errors, unless they have no bound at all.
        others = 0.0 if found.of_imbalance + found.of_phases < math.inf else math.inf
        return attempt.description, Estimate(1.0, 1.0, of_phases=others, of_cut=found.of_cut)

    ladder: Ladder[Attempt] = Ladder(route, eps, eps)
    found = ladder.climb(total)
    if math.isinf(found.estimate.of_cut) and not found.estimate.of_phases:
        raise UnstableError(
            f"the probabilities do not decay by level {found.value.top:,}, which is the limit for "
            "levels that are given one by one, or the last that was saved"
        )
    return Ladder(route, rtol, NOISE * eps, found.rung.cut, ladder.guard)


def stationary_of(
    route: LevelRoute, rtol: float, again: Callable[[], Stationary], *, is_sound: bool = False
) -> Stationary:
    """`again` repeats the user's call. A chain that `is_sound` has no cut, and no fault to show."""
    pi, noise = object.__new__(Stationary), NOISE * route.settings.eps
    ladder = Ladder(route, rtol, noise) if is_sound else first_ladder(route, rtol)
    vars(pi).update(_route=route, _ladder=ladder, _vectors=Vectors(rtol, noise), _again=again)
    return pi


class Stationary:
    """A stationary distribution. `Stationary(solution)` is `solution.stationary()`.

    A number is within `rtol` of the truth, relatively, or its call gives AccuracyWarning. An entry
    of a vector may instead be within 100 eps. `with_error=True` returns the number with an estimate
    from above of its absolute error, and never warns.
    """

    _route: LevelRoute
    _ladder: Ladder[Attempt]
    _vectors: Vectors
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
    def rtol(self) -> float:
        """The tolerance in use."""
        return self._ladder.rtol

    @lazy
    def _description(self) -> Description:
        return self._route.description(self._ladder.lowest_cut)

    def _checked(
        self, number: str, question: Callable[[Attempt], Evidence], with_error: Any = False
    ) -> Answer[None]:
        def judged(attempt: Attempt) -> tuple[None, Estimate]:
            if not math.isfinite((found := question(attempt)).value):
                raise OutOfRangeError
            return None, estimate(found)

        try:
            return self._ladder.climb(judged, sharply=_gate.flag(with_error, "with_error"))
        except OutOfRangeError:
            raise OutOfRangeError(f"{number} overflows double precision") from None

    def _told(self, number: str, answer: Answer[Any], with_error: Any = False) -> Any:
        found = answer.estimate
        if with_error:
            return found.value, found.error
        if found.is_within(self.rtol):
            return found.value
        remedies = "truncation hides rare events that it depends on", Remedy.DENSE
        if self._route.may_go_dense(answer.rung.cut):
            remedies = "the rates do not fix it more closely in double precision", Remedy.LOOSER
        warn_of(number, found, self.rtol, *remedies)
        return found.value

    def _mean(self, number: str, reward: Reward, with_error: Any = False) -> Any:
        answer = self._checked(number, lambda attempt: attempt.evidence(reward), with_error)
        return self._told(number, answer, with_error)

    def _vector(self, name: str, answer: Answer[Value]) -> Value:
        self._told(f"an entry of {name}", _as_probability(answer))
        return answer.value

    def _reaching(self, n: int) -> Ladder[Attempt]:
        """From a cut that does not disturb level n, or above which all has underflowed."""
        if not self._description.is_cut:
            return self._ladder

        def question(attempt: Attempt) -> tuple[None, Estimate]:
            tail = estimate(attempt.evidence(Reward(start=n)))
            return None, Estimate(tail.value, tail.size, of_cut=tail.of_cut)

        return self._ladder.from_cut(self._ladder.climb(question).rung.cut)

    def _require_common_phases(self) -> None:
        if not self._description.marginal_size:
            raise QbdError(
                "the levels differ so much in size that a phase's index has no meaning across them",
                "add up level(n), or state the chain by rules, which label its phases",
            )

    def level(self, n: int) -> Floats:
        """The probabilities of the phases of level n. Above a last level they are zero."""
        n = _gate.count(n, "n", 0)
        answer = self._vectors.level(self._reaching(n), n)
        return self._vector(f"level({n})", answer)

    def phases(self, n: int | None = None) -> list[Hashable]:
        """The labels of the entries of `level(n)`, or without n those of `phase_marginal()`."""
        if n is None:
            self._require_common_phases()
            return list(self._description.labels or range(self._description.marginal_size))
        n = _gate.count(n, "n", 0)
        description = self._route.description(self._reaching(n).lowest_cut)
        return description.names(description.stretch_at(n))

    def level_probabilities(self, count: int) -> Floats:
        """P(level = n) for n = 0, ..., count - 1."""
        count = _gate.count(count, "count", 0)
        require_memory(2 * count, f"{count:,} probabilities", "use tail(n)")
        if not count:
            return np.zeros(0)
        answer = self._vectors.level_probabilities(self._reaching(count), count)
        return self._vector(f"level_probabilities({count})", answer)

    def phase_marginal(self) -> Floats:
        """The distribution of the phase. Without labels, levels of an unusual size have no part."""
        self._require_common_phases()
        return self._vector("phase_marginal()", self._vectors.phase_marginal(self._ladder))

    @overload
    def tail(self, n: int, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def tail(self, n: int, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def tail(self, n: int, *, with_error: bool = False) -> Any:
        """P(level >= n), summed upwards so that a small tail suffers no cancellation."""
        n = _gate.count(n, "n", 0)
        number = f"tail({n})"
        answer = self._checked(number, lambda attempt: _tail(attempt, n), with_error)
        return self._told(number, _as_probability(answer), with_error)

    @overload
    def moment(self, k: int, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def moment(self, k: int, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def moment(self, k: int, *, with_error: bool = False) -> Any:
        """E[level ** k]."""
        k = _gate.count(k, "k", 0, _HIGHEST_MOMENT)
        if not k:
            return self.tail(0, with_error=with_error)  # type: ignore[call-overload]
        return self._mean(f"moment({k})", Reward(k), with_error)

    @overload
    def expect(self, f: PhaseFunction, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def expect(self, f: PhaseFunction, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def expect(self, f: PhaseFunction, *, with_error: bool = False) -> Any:
        """The mean of f(phase), for a function or a vector over `phases()`."""
        phases = self.phases()
        if not callable(f):
            vector = dict(zip(phases, _gate.shaped_array(f, "f", (len(phases),)), strict=True))

        @cache
        def values(description: Description) -> Floats:
            # A higher cut may have further phases.
            own = description.labels or phases
            found = [f(phase) if callable(f) else vector.get(phase, 0) for phase in own]
            return _gate.shaped_array(found, "f", (len(own),))

        reward = Reward(weights=lambda own, index: of_phases(values(own), own, index))
        return self._mean("expect(f)", reward, with_error)

    @overload
    def average(
        self, f: OfState, vectorized: bool = False, *, with_error: Literal[False] = False
    ) -> float: ...
    @overload
    def average(
        self, f: OfState, vectorized: bool = False, *, with_error: Literal[True]
    ) -> tuple[float, float]: ...
    def average(self, f: OfState, vectorized: bool = False, *, with_error: bool = False) -> Any:
        """The mean of f(level, phase), or for a bool its probability.

        A `vectorized` f gets arrays, as a vectorized rule does. OutOfRangeError if it diverges.
        """
        function = StateFunction(f, vectorized=_gate.flag(vectorized, "vectorized"))
        try:
            answer = self._checked("average(f)", partial(average, f=function), with_error)
        except DivergenceError as error:
            raise OutOfRangeError(
                f"the mean of f diverges, or is beyond double precision: its terms do not fall "
                f"up to level {int(error.finding):,}"
            ) from None
        return self._told("average(f)", answer, with_error)

    @overload
    def rate(self, name: str, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def rate(self, name: str, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def rate(self, name: str, *, with_error: bool = False) -> Any:
        """How often the moves with this name happen, per unit of time or per step."""
        reward = Reward(weights=partial(of_move, self._known_move(name)))
        return self._mean(f"rate({name!r})", reward, with_error)

    def _known_move(self, name: str) -> str:
        names = self._description.move_names
        if not isinstance(name, str) or name not in names:
            listing = ", ".join(map(repr, sorted(names)))
            known = f"the known ones are {listing}" if names else "none has a name"
            raise InvalidInputError(
                f"no move is named {name!r}, and {known}", "a rule names a move by a fourth item"
            )
        return name

    def probabilities(self) -> dict[State, float]:
        """By (level, phase), for the states that hold all but about 1e-14 of the time."""
        return self._vector("probabilities()", self._vectors.states(self._ladder, None))

    def seen_by(self, name: str) -> dict[State, float]:
        """The distribution of the state just before a move with this name, as `probabilities`."""
        answer = self._vectors.states(self._ladder, self._known_move(name))
        if not answer.value:
            raise UndeterminedError(f"the move {name!r} never, or almost never, happens")
        return self._vector(f"seen_by({name!r})", answer)

    def level_for_tail(self, p: float) -> int:
        """The least n with P(level >= n) <= p."""
        if not UNDERFLOW <= (p := _gate.real_number(p, "p")) <= 1:
            raise InvalidInputError(f"p must be a probability from {UNDERFLOW:g} to 1, not {p!r}")
        if p == 1:
            return 0

        def question(attempt: Attempt) -> tuple[int, Estimate]:
            """The less certain of the two tails that decide it."""
            n = first_level_with_tail(attempt, p * (1 + 16 * ROUNDOFF))
            # The tail after a sudden drop need only be right beside p.
            after = estimate(_tail(attempt, n))._replace(size=p)
            return n, max(estimate(_tail(attempt, n - 1)), after, key=lambda t: t.relative_error)

        try:
            answer = self._ladder.climb(question)
        except OutOfRangeError:
            finding = f"the level with a tail of {p:g} is beyond double precision"
            raise OutOfRangeError(finding) from None
        self._told(f"the tail near level_for_tail({p:g}) = {answer.value}", answer)
        return answer.value

    def sojourn_time(self) -> Duration:
        """From an admitted arrival until its departure, first come, first served.

        Here and in `waiting_time`, an arrival is a rise of the level.
        """
        return self._stay("sojourn time", 0)

    def waiting_time(self, servers: int = 1) -> Duration:
        """From an admitted arrival until it is among the first `servers` customers."""
        return self._stay("waiting time", _gate.count(servers, "servers"))

    def _stay(self, name: str, servers: int) -> Duration:
        from ..routes.levels.times.stay import StayRoute
        from .duration import Duration

        if self._description.time == DISCRETE:
            raise UndeterminedError(
                "in discrete time an arrival and a departure in one step hide in local, so the "
                "blocks fix neither a customer's time nor even the rate of arrivals",
                "divide the mean level by the rate that you know",
            )
        ladder: Ladder[Law] = self._reaching(servers).beside(StayRoute(self._route, servers))
        return Duration(name, ladder, partial(self._stay, name, servers), is_discrete=False)

    def busy_period(self) -> Duration:
        """From a rise out of level 0 until the next return there."""
        from ..routes.levels.times.passages import PassageRoute
        from .duration import Duration
        from .starts import RiseFromZero

        route, start = self._route, RiseFromZero(self._ladder)

        def description(cut: int) -> Description | None:
            return route.description(cut) if not cut or route.has_cut(cut) else None

        passages = PassageRoute(description, start, 0, route.settings.workers)
        ladder: Ladder[Law] = self._ladder.beside(passages)
        is_discrete = self._description.time == DISCRETE
        return Duration("busy period", ladder, self.busy_period, is_discrete=is_discrete)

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
        if (lost := self._description.lost) is None:
            return None
        last = len(self._description.stretches) - 1
        at_top = Reward(
            0, int(self._description.top), weights=lambda _, i: lost if i == last else 0 * lost[:1]
        )

        def share(attempt: Attempt) -> Evidence:
            turned_away, admitted = attempt.evidence(at_top), attempt.evidence(THROUGHPUT)
            offered = max(turned_away.value + admitted.value, UNDERFLOW)
            value = turned_away.value / offered
            found = Evidence(value, value).plus_errors(turned_away, (1 - value) / offered)
            return found.plus_errors(admitted, value / offered)

        return float(self._told("loss", self._checked("loss", share)))

    @lazy
    def decay_rate(self) -> float:
        """The spectral radius of R, at which the tail decays in the end; 0 for a finite chain."""
        if self._description.is_cut:
            raise QbdError("levels that never repeat have no R, and so no rate of decay")
        return self._route.decay_rate()

    def __repr__(self) -> str:
        return (
            f"<Stationary distribution with {self._description.marginal_size or 'varying'} phases>"
        )


def _tail(attempt: Attempt, n: int) -> Evidence:
    return attempt.evidence(Reward(start=n)) if n else Evidence(1.0, 1.0)


def _as_probability(answer: Answer[Any]) -> Answer[Any]:
    """Neither the number nor its error is above 1."""
    found = answer.estimate._replace(value=min(answer.estimate.value, 1.0))
    if found.error > 1:
        is_cut = 2 * found.of_cut >= found.error
        found = Estimate(found.value, min(found.size, 1.0), 1.0 - is_cut, 0.0, 1.0 * is_cut)
    return replace(answer, estimate=found)
