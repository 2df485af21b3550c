"""A random time as users see it, named as in scipy.stats."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _gate
from .._types import Floats
from ..checks.error import Estimate, estimate
from ..checks.ladder import Answer, Ladder
from ..errors import InvalidInputError, OutOfRangeError, Remedy
from ..routes.law import Law, Query
from ..routes.time.route import groups_of
from .quantiles import Chance, first_time
from .smallest import allowance
from .warning import BEYOND_CUT, warn_of

# A probability of a stationary customer's time may be off by this much, however small it is.
ATOL = 1e-10
# Inversion aims this far below the tolerance, which leaves the rest to the transform.
_AIM = 0.1
_HIGHEST_MOMENT = 20
_LEFT_OUT = "it depends on states that are too many to be followed", Remedy.LOOSER

Value = TypeVar("Value")
# The laws for the times up to a horizon. Those for an infinite one have the moments.
Laws = Callable[[float], Ladder[Law]]


class _Found(NamedTuple):
    """Probabilities, the `parts` of their errors as an Estimate has them, and the route."""

    values: Floats
    parts: Floats
    route: str

    @property
    def errors(self) -> Floats:
        return np.asarray(self.parts.sum(axis=0))

    def of(self, place: int) -> Estimate:
        value = float(self.values[place])
        return Estimate(value, value, *self.parts[:, place].tolist())


class Duration:
    """A random time T, such as a wait or a passage, with methods named as in `scipy.stats`.

    It comes from `waiting_time`, `sojourn_time` or `busy_period` of a `Stationary`, or from a
    model's `passage_time`. In discrete time it counts steps.

    A moment is within `rtol` of the truth, relatively, or its call gives an `AccuracyWarning`. So
    is a probability of a passage, down to 1e-60. One of a wait, a sojourn or a busy period may
    instead be within 1e-10.

    Examples
    --------
    >>> from qbdh2 import QBD
    >>> wait = QBD(down=2, local=-3, up=1).stationary().waiting_time()
    >>> round(wait.mean(), 5), round(wait.ppf(0.99), 4)
    (0.5, 3.912)
    >>> wait.cdf([0, 1]).round(4)
    array([0.5   , 0.8161])
    """

    def __init__(
        self,
        name: str,
        laws: Laws,
        again: Callable[[], Duration],
        rtol: float,
        *,
        is_discrete: bool,
        atol: float = ATOL,
    ) -> None:
        """`again` repeats the user's call."""
        self._name, self._laws, self._again = name, laws, again
        self._rtol, self._atol, self._is_discrete = rtol, atol, is_discrete
        self._moments: dict[int, Answer[None]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Factors cannot be pickled, and come out the same again.
        return self._again, ()

    @property
    def name(self) -> str:
        """Which time this is, such as "sojourn time"."""
        return self._name

    def _climb(
        self, what: str, horizon: float, question: Callable[[Law], tuple[Value, Estimate]]
    ) -> Answer[Value]:
        try:
            return self._laws(horizon).climb(question)
        except OutOfRangeError as error:
            finding = f"{what} of the {self._name} is beyond double precision"
            raise OutOfRangeError(finding + f": {error}" * bool(error.finding)) from None

    def _warn(self, call: str, found: Estimate, route: str) -> None:
        cause = "it depends on events too rare, or on rates too far apart, for this precision"
        advice: tuple[str, Remedy | str] = cause, Remedy.LOOSER
        if 2 * found.of_cut >= found.error:
            advice = BEYOND_CUT if route == "levels" else _LEFT_OUT
        warn_of(f"{call} of the {self._name}", found, self._rtol, *advice, call=call)

    def _told(self, call: str, found: Estimate, route: str, with_error: bool) -> Any:
        if _gate.flag(with_error, "with_error"):
            return found.value, found.error
        if not found.is_within(self._rtol):
            self._warn(call, found, route)
        return found.value

    def _moment(self, k: int) -> Answer[None]:
        if k not in self._moments:
            self._moments[k] = self._climb(
                f"moment {k}", math.inf, lambda law: (None, estimate(law.moment(k)))
            )
        return self._moments[k]

    @overload
    def moment(self, k: int, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def moment(self, k: int, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def moment(self, k: int, *, with_error: bool = False) -> Any:
        """The mean of `T ** k`.

        Parameters
        ----------
        k : int
            The power, from 0 to 20.
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        if not (k := _gate.count(k, "k", 0, _HIGHEST_MOMENT)):
            return self._told("moment(0)", Estimate(1.0, 1.0), "", with_error)
        found = self._moment(k)
        return self._told(f"moment({k})", found.estimate, found.route.name, with_error)

    @overload
    def mean(self, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def mean(self, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def mean(self, *, with_error: bool = False) -> Any:
        """The mean. It is infinite for a passage that need not end, or that is null recurrent.

        Parameters
        ----------
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        return self.moment(1, with_error=with_error)  # type: ignore[call-overload]

    def _spread(self, call: str, power: float, with_error: bool) -> Any:
        """A power of the variance."""

        def question(law: Law) -> tuple[None, Estimate]:
            if math.isinf((second := law.moment(2)).value):
                return None, estimate(second)
            first = law.moment(1)
            value = max(second.value - first.value**2, 0.0)
            found = second._replace(value=value, size=value).plus_errors(first, 2 * first.value)
            own = estimate(found)
            # Whole steps may leave no variance at all, and a rounding error is then no fault.
            if self._is_discrete and value + own.error < _gate.ROUNDOFF**0.75 * second.value:
                own = own._replace(size=second.value)
            scale = max(value, own.error, _gate.UNDERFLOW) ** (power - 1)
            return None, Estimate(value**power, own.size**power, *(scale * e for e in own[2:]))

        found = self._climb("the variance", math.inf, question)
        return self._told(call, found.estimate, found.route.name, with_error)

    @overload
    def var(self, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def var(self, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def var(self, *, with_error: bool = False) -> Any:
        """The variance. It is infinite if the mean is.

        Parameters
        ----------
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        return self._spread("var()", 1, with_error)

    @overload
    def std(self, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def std(self, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def std(self, *, with_error: bool = False) -> Any:
        """The standard deviation.

        Parameters
        ----------
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        return self._spread("std()", 0.5, with_error)

    def _chances(
        self, t: Floats, horizon: float, is_lower: bool, tolerance: Callable[[Floats], Floats]
    ) -> _Found:
        query = Query(is_lower, horizon, lambda p: _AIM * np.maximum(tolerance(p), ATOL / 10))
        is_close = False

        def question(law: Law) -> tuple[tuple[Floats, Floats], Estimate]:
            nonlocal is_close
            if is_close and hasattr(law, "transform"):
                raise OutOfRangeError("no inversion could come closer")
            values, parts = law.chances(t, query)
            errors = np.zeros((3, len(t)))
            for shares, evidence in parts:
                errors += np.where(shares != 0, np.outer(estimate(evidence)[2:], shares), 0)
            totals = (errors := np.where(errors >= 0, errors, math.inf)).sum(axis=0)
            allowed = allowance(tolerance(values), totals, self._atol * (self._atol < ATOL))
            worst = int((totals / allowed).argmax())
            is_close |= bool((totals <= np.maximum(allowed, ATOL / 50)).all())
            is_close &= bool(totals[worst] > allowed[worst])
            size = float(allowed[worst]) / self._rtol
            found = Estimate(float(values[worst]), size, *errors[:, worst].tolist())
            return (values, errors), found

        answer = self._climb("the distribution", horizon, question)
        return _Found(*answer.value, answer.route.name)

    def _probabilities(self, call: str, t: ArrayLike, is_lower: bool, with_error: bool) -> Any:
        given, with_error = _times(t), _gate.flag(with_error, "with_error")
        times = np.floor(given.ravel()) if self._is_discrete else given.ravel()
        values, errors = np.full(len(times), 1.0 - is_lower), np.zeros(len(times))
        doubts = []
        for own in groups_of(times):
            horizon = float(times[own[0]])
            # That a passage never ends may have no chance at all, which no solve can show.
            atol = ATOL if math.isinf(horizon) and not is_lower else self._atol
            # A passage's smaller probabilities are still worked for, while that is cheap.
            aim = atol if atol >= ATOL else 0.0
            found = self._chances(times[own], horizon, is_lower, _tolerance(self._rtol, aim))
            values[own], errors[own] = found.values, found.errors
            excess = found.errors / np.maximum(self._rtol * found.values, atol)
            if excess[worst := int(excess.argmax())] > 1:
                doubts.append((excess[worst], own[worst], found.of(worst), found.route))
        if doubts and not with_error:
            _, worst, doubt, route = max(doubts)
            self._warn(f"{call}({given.flat[worst]:g})", doubt, route)
        return _shaped(values, errors, given.shape, with_error)

    def sf(self, t: ArrayLike, *, with_error: bool = False) -> Any:
        """P(T > t).

        Parameters
        ----------
        t : float or array_like
            The time. The result has its shape.
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        return self._probabilities("sf", t, False, with_error)

    def cdf(self, t: ArrayLike, *, with_error: bool = False) -> Any:
        """P(T <= t). `cdf(0)` is the chance of no wait, and `cdf(math.inf)` that of ever ending.

        Parameters
        ----------
        t : float or array_like
            The time. The result has its shape.
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        return self._probabilities("cdf", t, True, with_error)

    def isf(self, p: ArrayLike, *, with_error: bool = False) -> Any:
        """The least t with P(T > t) <= p.

        Parameters
        ----------
        p : float or array_like
            The probability. The result has its shape.
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        return self._quantiles("isf", p, False, with_error)

    def ppf(self, p: ArrayLike, *, with_error: bool = False) -> Any:
        """The least t with P(T <= t) >= p. `ppf(0.99)` is the 99th percentile.

        Parameters
        ----------
        p : float or array_like
            The probability. The result has its shape.
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        return self._quantiles("ppf", p, True, with_error)

    def median(self, *, with_error: bool = False) -> Any:
        """The same as `ppf(0.5)`.

        Parameters
        ----------
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        return self.ppf(0.5, with_error=with_error)

    def _quantiles(self, call: str, p: ArrayLike, is_lower: bool, with_error: bool) -> Any:
        given, with_error = _gate.real_array(p, "p"), _gate.flag(with_error, "with_error")
        if (outside := (given < 0) | (given > 1)).any():
            raise InvalidInputError(f"p holds {given[outside].flat[0]:g}, but must lie from 0 to 1")
        times, errors = np.zeros((2, given.size))
        for i, chance in enumerate(given.ravel().tolist()):
            # The smaller of the two tails has more digits.
            own = (is_lower, chance) if chance <= 0.5 else (not is_lower, 1 - chance)
            times[i], errors[i], found = self._quantile(*own, with_error)
            # So small a probability says little of the time, even if it is within the tolerance.
            allowed = min(max(self._rtol * own[1], self._atol), _AIM * own[1])
            if found and not with_error and found.errors[0] > allowed:
                self._warn(f"the probability at {call}({chance:g})", found.of(0), found.route)
        return _shaped(times, errors, given.shape, with_error)

    def _quantile(
        self, is_lower: bool, p: float, with_error: bool
    ) -> tuple[float, float, _Found | None]:
        """The time, its error if that is wanted, and the probability there."""
        goal = max(self._rtol * p, self._atol / 10)

        def found_at(t: float, horizon: float, tolerance: float) -> _Found:
            def allowed(values: Floats) -> Floats:
                # A probability far from p need only be seen to lie on its side.
                return np.maximum(max(tolerance, goal), _AIM * self._rtol * np.abs(values - p))

            return self._chances(np.array([t]), horizon, is_lower, allowed)

        def chance(t: float, horizon: float, tolerance: float) -> Estimate:
            return found_at(t, horizon, tolerance).of(0)

        if is_lower and not p:
            return 0.0, 0.0, None
        curve = Chance(chance, p, is_lower, self._is_discrete)
        time, horizon = first_time(curve, self._likely_time)
        if not 0 < time < math.inf:
            return (
                time,
                0.0,
                found_at(horizon, horizon, 0) if p and curve.is_near(horizon) else None,
            )
        found = found_at(time, horizon, 0)
        return time, curve.error(time, horizon, found.of(0)) if with_error else 0.0, found

    def _likely_time(self) -> float:
        """The mean, if it costs little beside a probability."""
        ladder = self._laws(1.0)
        if ladder.route.name == "time":
            return 1.0
        return self._moment(1).estimate.value

    def __repr__(self) -> str:
        known = self._moments.get(1)
        is_right = known is not None and known.estimate.is_within(self._rtol)
        mean = f" with mean {known.estimate.value:.6g}" if known and is_right else ""
        unit = ", in steps" if self._is_discrete else ""
        return f"<Duration: {self._name}{mean}{unit}, to rtol {self._rtol:g}>"


def _tolerance(rtol: float, atol: float) -> Callable[[Floats], Floats]:
    return lambda probabilities: np.maximum(rtol * probabilities, atol)


def _shaped(values: Floats, errors: Floats, shape: tuple[int, ...], with_error: bool) -> Any:
    both = [own.reshape(shape) if shape else float(own[0]) for own in (values, errors)]
    return tuple(both) if with_error else both[0]


def _times(t: ArrayLike) -> Floats:
    """Any real numbers, infinite ones too."""
    array = np.asarray(t) if isinstance(t, float | np.ndarray | list | tuple) else t
    if isinstance(array, np.ndarray) and array.dtype.kind == "f":
        finite = _gate.real_array(np.where(np.isinf(array), 0, array), "t")
        return np.asarray(np.where(np.isinf(array), array, finite), float)
    return _gate.real_array(array, "t")
