"""A random time as users see it, named as in scipy.stats."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .. import _gate
from .._types import Floats
from ..checks.error import Estimate, estimate
from ..checks.ladder import Answer, Ladder
from ..errors import InvalidInputError, OutOfRangeError, Remedy
from ..routes.inversion import Inversion, Tolerance, exponent_of
from ..routes.law import DECISIVE_TAIL, Law
from .warning import BEYOND_CUT, warn_of

# A probability may be off by this much, however small it is.
ATOL = 1e-10
# Inversion aims this far below the tolerance, which leaves the rest to the transform.
_AIM = 0.1
# The exponents for which doubles can hold both a time and its reciprocal.
_LOWEST_EXPONENT, _HIGHEST_EXPONENT = -900, 900
_HIGHEST_MOMENT = 20
# The relative accuracy of a first look for a quantile.
_ROUGH = 0.01
# A quantile is located this closely, relatively, which is finer than its probability fixes it.
_RESOLUTION = 1e-13
# From a time to twice that, a survival function that falls by less than this shows no tail yet.
_FALLING = 1.05

_TOO_MUCH_MISSED = 1e-3

Value = TypeVar("Value")


class Duration:
    """A moment is within `rtol`, and a probability within `rtol` or 1e-10, or the call warns."""

    def __init__(
        self,
        name: str,
        ladder: Ladder[Law] | None,
        again: Callable[[], Duration],
        *,
        is_discrete: bool,
    ) -> None:
        """No `ladder` stands for a time that is always 0. `again` repeats the user's call."""
        self._name, self._ladder, self._again = name, ladder, again
        self._rtol, self._is_discrete = ladder.rtol if ladder else 0.0, is_discrete
        self._inversions: dict[tuple[Law, int], Inversion] = {}
        self._moments: dict[int, Estimate] = {0: Estimate(1.0, 1.0)}

    def __reduce__(self) -> tuple[Any, ...]:
        # Factors cannot be pickled, and come out the same again.
        return self._again, ()

    @property
    def name(self) -> str:
        """Such as "sojourn time"."""
        return self._name

    def _climb(self, what: str, question: Callable[[Law], tuple[Value, Estimate]]) -> Answer[Value]:
        assert self._ladder is not None
        try:
            return self._ladder.climb(question)
        except OutOfRangeError:
            raise OutOfRangeError(
                f"{what} of the {self._name} is beyond double precision"
            ) from None

    def _warn(self, call: str, found: Estimate) -> None:
        cause = "it depends on events too rare, or on rates too far apart, for this precision"
        advice = BEYOND_CUT if 2 * found.of_cut >= found.error else (cause, Remedy.LOOSER)
        warn_of(f"{call} of the {self._name}", found, self._rtol, *advice, call=call)

    def _moment(self, k: int) -> Estimate:
        if k not in self._moments and self._ladder:
            found = self._climb(f"moment {k}", lambda law: (None, estimate(law.moment(k))))
            self._moments[k] = found.estimate
        return self._moments.get(k, Estimate(0.0, 0.0))

    def mean(self) -> float:
        """Infinite if the time need not end, or ends too slowly."""
        return self.moment(1)

    def moment(self, k: int) -> float:
        """E[T ** k], for k up to 20."""
        k = _gate.count(k, "k", 0, _HIGHEST_MOMENT)
        if not (found := self._moment(k)).is_within(self._rtol):
            self._warn(f"moment({k})", found)
        return found.value

    def _allowed(self, probabilities: Floats) -> Floats:
        return np.maximum(self._rtol * probabilities, ATOL)

    def _survival(
        self, exponent: int | None, t: Floats, tolerance: Tolerance
    ) -> tuple[Floats, int, Estimate]:
        """At times with this exponent, or at 0 for None; the worst one, and its estimate."""
        if self._ladder is None:
            return np.zeros(len(t)), 0, Estimate(0.0, 0.0)

        def question(law: Law) -> tuple[tuple[Floats, int], Estimate]:
            values, errors = np.full(len(t), law.positive), np.zeros((3, len(t)))
            if exponent is not None:
                errors += np.array(estimate(law.missed(2.0**exponent))[2:])[:, np.newaxis]
            # The inversion is costly, and cannot mend what is missed already.
            if exponent is not None and law.positive and errors.sum(axis=0)[0] < _TOO_MUCH_MISSED:
                if (law, exponent) not in self._inversions:
                    self._inversions[law, exponent] = Inversion(law, exponent)
                aim = self._inversions[law, exponent].survival(t, lambda p: _AIM * tolerance(p))
                values, errors[0] = np.clip(aim[0], 0, law.positive), errors[0] + aim[1]
            if exponent is not None or law.positive < 1:
                unsure = np.maximum(np.minimum(values, 1 - values), DECISIVE_TAIL)
                errors += np.outer(estimate(law.sensitivity)[2:], unsure)
            if not np.isfinite(values).all():
                raise OutOfRangeError
            errors, allowed = np.where(errors >= 0, errors, math.inf), tolerance(values)
            worst = int((errors.sum(axis=0) / allowed).argmax())
            size = float(allowed[worst]) / self._rtol
            return (values, worst), Estimate(float(values[worst]), size, *errors[:, worst].tolist())

        found = self._climb("the distribution", question)
        return found.value[0], found.value[1], found.estimate

    def _probabilities(
        self, call: str, t: ArrayLike, of_survival: Callable[[Floats], Floats]
    ) -> Any:
        given = _times(t)
        times = np.floor(given.ravel()) if self._is_discrete else given.ravel()
        clipped = np.clip(times, 2.0**_LOWEST_EXPONENT, 2.0**_HIGHEST_EXPONENT)
        groups: dict[int | None, list[int]] = {}
        for i in np.flatnonzero(times >= 0).tolist():
            exponent = exponent_of(clipped[i], discrete=self._is_discrete) if times[i] else None
            groups.setdefault(exponent, []).append(i)
        values, doubts = np.ones(len(times)), []
        for exponent, own in groups.items():
            values[own], worst, found = self._survival(
                exponent, clipped[own], lambda p: self._allowed(of_survival(p))
            )
            if not found.is_within(self._rtol):
                doubts.append((found.error, own[worst], found))
        values = of_survival(values)
        if doubts:
            _, worst, found = max(doubts)
            self._warn(f"{call}({given.flat[worst]:g})", found._replace(value=values[worst]))
        return values.reshape(given.shape) if given.ndim else float(values[0])

    def sf(self, t: ArrayLike) -> Any:
        """P(T > t)."""
        return self._probabilities("sf", t, lambda survival: survival)

    def cdf(self, t: ArrayLike) -> Any:
        """P(T <= t), with any atom at 0."""
        return self._probabilities("cdf", t, lambda survival: 1 - survival)

    def isf(self, p: ArrayLike) -> Any:
        """The least t with P(T > t) <= p."""
        chances = _gate.real_array(p, "p")
        if (outside := (chances < 0) | (chances > 1)).any():
            raise InvalidInputError(
                f"p holds {chances[outside].flat[0]:g}, but must lie from 0 to 1"
            )
        found = []
        for chance in chances.ravel().tolist():
            time, doubt = self._quantile(chance)
            # So small a probability says little of the time, even if it is within the tolerance.
            if doubt.error > min(float(self._allowed(np.array(chance))), _AIM * chance):
                self._warn(f"the probability at isf({chance:g})", doubt)
            found.append(time)
        return np.reshape(found, chances.shape) if chances.ndim else found[0]

    def _quantile(self, p: float) -> tuple[float, Estimate]:
        """The time, and the estimate of the probability there."""
        positive, discrete = (
            self._survival(None, np.zeros(1), self._allowed)[0][0],
            self._is_discrete,
        )
        if p >= positive or not p:
            return (0.0 if p >= positive else math.inf), Estimate(p, p)
        goal = min(self._rtol * min(p, 1 - p), max(self._rtol * p, ATOL))

        def survival(t: float, tolerance: float = max(goal, ATOL / 10)) -> Estimate:
            exponent = exponent_of(t, discrete=discrete)
            return self._survival(exponent, np.array([t]), lambda _: np.full(1, tolerance))[2]

        def excess(t: float) -> float:
            """Most times are clearly early or late, which a few terms show."""
            rough = survival(t, _ROUGH * p)
            is_clear = abs(rough.value - p) > _ROUGH * p + rough.error / _AIM
            return (rough if is_clear else survival(t)).value / p

        ends = _bracket(excess, self._likely_exponent(p, positive), discrete=discrete)
        if ends is None:
            return math.inf, survival(2.0**_HIGHEST_EXPONENT, _ROUGH * p)._replace(of_imbalance=0.0)
        low, high = ends
        if low < high and not discrete:
            high = brentq(lambda t: survival(t).value - p, low, high, xtol=1e-300, rtol=_RESOLUTION)
        while discrete and high - low > max(1, _RESOLUTION * high):
            middle = (low + high) // 2
            low, high = (middle, high) if survival(middle).value > p + ATOL * p else (low, middle)
        return float(high), survival(high)

    def _likely_exponent(self, p: float, positive: float) -> int:
        """Where an exponential tail with the moments that are known would pass p."""
        with np.errstate(all="ignore"):
            mean = np.float64(self._moment(1).value)
            scale = self._moments[2].value / 2 / mean if 2 in self._moments else mean / positive
            guess = scale * max(np.log(mean / scale / p), 0.1)
        return exponent_of(guess if 0 < guess < math.inf else 1, discrete=False)

    def __repr__(self) -> str:
        return f"<Duration: {self._name}>"


def _times(t: ArrayLike) -> Floats:
    """Any real numbers, infinite ones too."""
    array = np.asarray(t) if isinstance(t, float | np.ndarray | list | tuple) else t
    if isinstance(array, np.ndarray) and array.dtype.kind == "f":
        array = np.clip(array.astype(float), -1e308, 1e308)
    return _gate.real_array(array, "t")


def _bracket(
    excess: Callable[[float], float], exponent: int, *, discrete: bool
) -> tuple[float, float] | None:
    """The ends of the range 2^(k-1) to 2^k in which a falling function passes 1, if it does."""

    def ends(k: int) -> tuple[float, float]:
        # Both lie within that range, so that they cost no other's terms.
        return (2.0 ** (k - 1), 2.0**k - 1) if discrete else (2.0 ** (k - 1) * (1 + 1e-15), 2.0**k)

    below, above, stride = (0 if discrete else _LOWEST_EXPONENT), _HIGHEST_EXPONENT, 1
    while above - below > 1:
        exponent = exponent if below < exponent < above else (below + above) // 2
        low, high = ends(exponent)
        if (last := excess(high)) > 1:
            below, exponent = exponent, exponent + (stride + 1) // 2
            # Each range is costly, so aim where an exponential tail would pass, if it is falling.
            if (ratio := excess(low) / last) > _FALLING:
                aim = high + (high - low) * math.log(last) / math.log(ratio)
                exponent = max(exponent, exponent_of(aim, discrete=False))
        elif excess(low) > 1:
            return low, high
        else:
            above, exponent = exponent, exponent - stride
        stride *= 2
    return None if above == _HIGHEST_EXPONENT else (ends(above)[0],) * 2
