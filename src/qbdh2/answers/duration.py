"""A random time as users see it, named as in scipy.stats."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .. import _gate
from .._types import Floats
from ..errors import AccuracyWarning, InvalidInputError, OutOfRangeError, Remedy
from ..routes.levels.attempt import Estimate
from ..routes.levels.cuts import working
from ..routes.levels.times.inversion import Octave, Tolerance, octave_of
from ..routes.levels.times.law import Law

# A probability may be off by this much, however small it is.
ATOL = 1e-10
# Inversion aims this far below the tolerance, which leaves the rest to the transform.
_AIM = 0.1
# The octaves in which doubles can hold both a time and its reciprocal.
_LOWEST_OCTAVE, _HIGHEST_OCTAVE = -900, 900
_HIGHEST_MOMENT = 20
# The relative accuracy of a first look for a quantile.
_ROUGH = 0.01
# A quantile is located this closely, relatively, which is finer than its probability fixes it.
_RESOLUTION = 1e-13
# Over an octave, a survival function that falls by less than this shows no tail yet.
_FALLING = 1.05


class Duration:
    """A moment is within `rtol`, and a probability within `rtol` or 1e-10, or the call warns."""

    def __init__(
        self,
        name: str,
        laws: Callable[[], Iterator[Law]],
        rtol: float,
        again: Callable[[], Duration],
    ) -> None:
        """`laws` gives the same ones each time, cheapest first. `again` repeats the user's call."""
        self._name, self._laws, self._rtol, self._again = name, laws, rtol, again
        self._octaves: dict[tuple[Law, int], Octave] = {}
        self._moments: dict[int, Estimate] = {0: Estimate(1.0, 0.0, 1.0)}

    def __reduce__(self) -> tuple[Any, ...]:
        # Factors cannot be pickled, and come out the same again.
        return self._again, ()

    @property
    def name(self) -> str:
        """Such as "sojourn time"."""
        return self._name

    def _warn(self, call: str, error: float, stacklevel: int) -> None:
        extent = f"{error:.1e}" if math.isfinite(error) else "any amount"
        finding = f"{call} of the {self._name} may be off by {extent}, beyond rtol = {self._rtol:g}"
        cause = "it depends on events too rare, or on rates too far apart, for this precision"
        warning = AccuracyWarning(finding, cause, Remedy.LOOSER, number=call, error=error)
        warnings.warn(warning, stacklevel=stacklevel + 1)

    def _moment(self, k: int) -> Estimate:
        if k not in self._moments:
            found = []
            with working():
                for law in self._laws():
                    if (estimate := law.moment(k, self._rtol)) is not None:
                        found.append(estimate)
                        if estimate.is_within(self._rtol):
                            break
            if not found:
                raise OutOfRangeError(f"moment {k} of the {self._name} is beyond double precision")
            self._moments[k] = min(found[::-1], key=lambda estimate: estimate.error)
        return self._moments[k]

    def _told_moment(self, k: int) -> float:
        if not (found := self._moment(k)).is_within(self._rtol):
            self._warn(f"moment({k})", found.error, 3)
        return found.value

    def mean(self) -> float:
        """Infinite if the time need not end, or ends too slowly."""
        return self._told_moment(1)

    def moment(self, k: int) -> float:
        """E[T ** k]."""
        return self._told_moment(_gate.count(k, "k", 0, _HIGHEST_MOMENT))

    def _allowed(self, probabilities: Floats) -> Floats:
        return np.maximum(self._rtol * probabilities, ATOL)

    def _in_octave(self, octave: int, t: Floats, tolerance: Tolerance) -> tuple[Floats, Floats]:
        best = np.full(len(t), math.nan), np.full(len(t), math.inf)
        for law in self._laws():
            inversion = self._octaves.setdefault((law, octave), Octave(law, octave))
            if found := inversion.survival(t, lambda values: _AIM * tolerance(values)):
                values = np.clip(found[0], 0, law.positive)
                errors = np.nan_to_num(found[1] + law.bias(values), nan=math.inf, posinf=math.inf)
                is_better = (errors <= best[1]) & np.isfinite(values)
                best = np.where(is_better, values, best[0]), np.where(is_better, errors, best[1])
                if (best[1] <= tolerance(best[0])).all():
                    break
        if np.isnan(best[0]).any():
            raise OutOfRangeError(
                f"the distribution of the {self._name} is beyond double precision"
            )
        return best

    def _survival(self, t: Floats, tolerance: Tolerance) -> tuple[Floats, Floats]:
        first = next(self._laws())
        t = np.floor(t) if first.is_discrete else t
        values, errors = np.where(t < 0, 1, first.positive), np.zeros(len(t))
        if not first.positive:
            return values, errors
        errors[t == 0] = first.bias(values[t == 0]) * (first.positive < 1)
        (later,) = (t > 0).nonzero()
        times = np.clip(t[later], 2.0**_LOWEST_OCTAVE, 2.0**_HIGHEST_OCTAVE)
        octaves = np.array([octave_of(time, discrete=first.is_discrete) for time in times])
        for octave in sorted(set(octaves.tolist())):
            own = octaves == octave
            values[later[own]], errors[later[own]] = self._in_octave(octave, times[own], tolerance)
        return values, errors

    def _probabilities(
        self, call: str, t: ArrayLike, of_survival: Callable[[Floats], Floats]
    ) -> Any:
        times = _times(t)
        with working():
            values, errors = self._survival(times.ravel(), lambda p: self._allowed(of_survival(p)))
        values = of_survival(values)
        if (wrong := errors > self._allowed(values)).any():
            worst = (errors * wrong).argmax() if np.isfinite(errors).all() else errors.argmax()
            self._warn(f"{call}({times.flat[worst]:g})", errors[worst], 3)
        return values.reshape(times.shape) if times.ndim else float(values[0])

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
            with working():
                time, error = self._quantile(chance)
            # So small a probability says little of the time, even if it is within the tolerance.
            if error > min(float(self._allowed(np.array(chance))), _AIM * chance):
                self._warn(f"the probability at isf({chance:g})", error, 2)
            found.append(time)
        return np.reshape(found, chances.shape) if chances.ndim else found[0]

    def _quantile(self, p: float) -> tuple[float, float]:
        """The time, and the error of the probability there."""
        first = next(self._laws())
        if p >= first.positive or not p:
            return (0.0 if p >= first.positive else math.inf), 0.0
        goal = min(self._rtol * min(p, 1 - p), max(self._rtol * p, ATOL))

        def survival(t: float, tolerance: float = max(goal, ATOL / 10)) -> tuple[float, float]:
            values, errors = self._survival(np.array([t]), lambda _: np.array(tolerance))
            return float(values[0]), float(errors[0])

        def excess(t: float) -> float:
            """Most times are clearly early or late, which a few terms show."""
            rough, error = survival(t, _ROUGH * p)
            return (rough if abs(rough - p) > _ROUGH * p + error / _AIM else survival(t)[0]) / p

        ends = _bracket(excess, self._likely_octave(p, first.positive), discrete=first.is_discrete)
        if ends is None:
            return math.inf, 0.0
        low, high = ends
        if low < high and not first.is_discrete:
            high = brentq(lambda t: survival(t)[0] - p, low, high, xtol=1e-300, rtol=_RESOLUTION)
        while first.is_discrete and high - low > max(1, _RESOLUTION * high):
            middle = (low + high) // 2
            low, high = (middle, high) if survival(middle)[0] > p + ATOL * p else (low, middle)
        return float(high), survival(high)[1]

    def _likely_octave(self, p: float, positive: float) -> int:
        """Where an exponential tail with the moments that are known would pass p."""
        mean = np.float64(self._moment(1).value)
        scale = self._moments[2].value / 2 / mean if 2 in self._moments else mean / positive
        guess = scale * max(np.log(mean / scale / p), 0.1)
        return octave_of(guess if 0 < guess < math.inf else 1, discrete=False)

    def __repr__(self) -> str:
        return f"<Duration: {self._name}>"


def _times(t: ArrayLike) -> Floats:
    """Any real numbers, infinite ones too."""
    array = np.asarray(t) if isinstance(t, float | np.ndarray | list | tuple) else t
    if isinstance(array, np.ndarray) and array.dtype.kind == "f":
        array = np.clip(array.astype(float), -1e308, 1e308)
    return _gate.real_array(array, "t")


def _bracket(
    excess: Callable[[float], float], octave: int, *, discrete: bool
) -> tuple[float, float] | None:
    """The ends of the octave in which a falling function passes 1; None if it never does."""

    def ends(k: int) -> tuple[float, float]:
        # Both lie within the octave, so that they cost no other's terms.
        return (2.0 ** (k - 1), 2.0**k - 1) if discrete else (2.0 ** (k - 1) * (1 + 1e-15), 2.0**k)

    below, above, stride = (0 if discrete else _LOWEST_OCTAVE), _HIGHEST_OCTAVE, 1
    while above - below > 1:
        octave = octave if below < octave < above else (below + above) // 2
        low, high = ends(octave)
        if (last := excess(high)) > 1:
            below, octave = octave, octave + (stride + 1) // 2
            # Each octave is costly, so aim where an exponential tail would pass, if it is falling.
            if (ratio := excess(low) / last) > _FALLING:
                aim = high + (high - low) * math.log(last) / math.log(ratio)
                octave = max(octave, octave_of(aim, discrete=False))
        elif excess(low) > 1:
            return low, high
        else:
            above, octave = octave, octave - stride
        stride *= 2
    return None if above == _HIGHEST_OCTAVE else (ends(above)[0],) * 2
