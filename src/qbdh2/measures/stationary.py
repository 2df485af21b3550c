"""The stationary distribution as users see it: arguments checked, and doubt told."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _gate
from .._gate import UNDERFLOW
from .._lazy import lazy
from .._machine import require_memory
from .._types import Floats
from ..errors import AccuracyWarning, InvalidInputError, OutOfRangeError, Remedy
from ..hmatrix import blas
from ..markov.phases import Phases
from ..markov.roots import middle_root
from ..passage.result import FirstPassage
from .attempt import Estimate
from .distribution import Distribution, Entries
from .layout import Layout
from .remedies import Attempts, Settings

_LEAST_DEFAULT_RTOL = 1e-6
# An entry of a vector may be off by this many times eps, however small it is.
_ENTRY_NOISE = 100
_HIGHEST_MOMENT = 150

PhaseFunction = Callable[[Any], float] | ArrayLike


@contextmanager
def working() -> Iterator[None]:
    """Overflow and underflow are met on the way, and judged by what they do to the result."""
    with blas.single_threaded(), np.errstate(all="ignore"):
        yield


def solve(
    layout: Layout, settings: Settings, rtol: Any, given: FirstPassage | None = None
) -> Distribution:
    default = max(_LEAST_DEFAULT_RTOL, math.sqrt(settings.eps))
    rtol = default if rtol is None else _gate.threshold(rtol, "rtol")
    attempts = Attempts(layout, settings, given)
    with working():
        attempts.require_one()
    return Distribution(layout, attempts, rtol, _ENTRY_NOISE * settings.eps)


class Stationary:
    """A number is within `rtol` of the truth, relatively, or its call gives AccuracyWarning.

    An entry of a vector may instead be within 100 eps. `with_error=True` returns the number with
    an estimate from above of its absolute error, and never warns.
    """

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = distribution

    @property
    def rtol(self) -> float:
        return self._distribution.rtol

    def _warn(self, number: str, error: float, extent: str, stacklevel: int = 4) -> None:
        is_dense = self._distribution.attempts.may_go_dense
        cause = "the rates do not fix it more closely in double precision"
        remedies: list[Remedy | str] = [cause, Remedy.LOOSER]
        if not is_dense:
            remedies = ["truncation hides rare events that it depends on", Remedy.DENSE]
        finding = f"{number} may be off by {extent}, beyond rtol = {self.rtol:g}"
        warning = AccuracyWarning(finding, *remedies, number=number, error=error)
        warnings.warn(warning, stacklevel=stacklevel)

    def _told(self, number: str, found: Estimate, with_error: Any = False) -> Any:
        if not math.isfinite(found.value):
            raise OutOfRangeError(f"{number} overflows double precision")
        if _gate.flag(with_error, "with_error"):
            return found.value, found.error
        if not found.is_within(self.rtol):
            extent = f"{found.error:.1e}" if math.isfinite(found.error) else "any amount"
            self._warn(number, found.error, f"{extent} (it is {found.value:.6g})")
        return found.value

    def _vector(self, number: str, found: Entries) -> Floats:
        if found.excess > 1:
            error = min(
                found.excess
                * max(self.rtol * found.values.max(initial=0), self._distribution.atol),
                1,
            )
            self._warn(f"an entry of {number}", error, f"{error:.1e}")
        return found.values

    def level(self, n: int) -> Floats:
        """The probabilities of the phases of level n."""
        n = _gate.count(n, "n", 0)
        with working():
            found = self._distribution.level(n)
        return self._vector(f"level({n})", found)

    def level_probabilities(self, count: int) -> Floats:
        """P(level = n) for n = 0, ..., count - 1."""
        count = _gate.count(count, "count", 0)
        require_memory(2 * count, f"{count:,} probabilities", "use tail(n)")
        if not count:
            return np.zeros(0)
        with working():
            found = self._distribution.level_probabilities(count)
        return self._vector(f"level_probabilities({count})", found)

    def phase_marginal(self) -> Floats:
        """The distribution of the phase. A level 0 of another size has no part in it."""
        with working():
            found = self._distribution.marginal()
        return self._vector("phase_marginal()", found)

    @overload
    def tail(self, n: int, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def tail(self, n: int, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def tail(self, n: int, *, with_error: bool = False) -> Any:
        """P(level >= n), summed upwards so that a small tail suffers no cancellation."""
        n = _gate.count(n, "n", 0)
        with working():
            found = self._distribution.tail(n)
        found = found._replace(value=min(found.value, 1.0), error=min(found.error, 1.0))
        return self._told(f"tail({n})", found, with_error)

    @overload
    def moment(self, k: int, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def moment(self, k: int, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def moment(self, k: int, *, with_error: bool = False) -> Any:
        """E[level ** k]."""
        k = _gate.count(k, "k", 0, _HIGHEST_MOMENT)
        with working():
            found = self._distribution.moment(k) if k else Estimate(1.0, 0.0, 1.0)
        return self._told(f"moment({k})", found, with_error)

    @overload
    def expect(self, f: PhaseFunction, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def expect(self, f: PhaseFunction, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def expect(self, f: PhaseFunction, *, with_error: bool = False) -> Any:
        """The mean of f(phase), for a function or a vector over the phases of `phase_marginal`."""
        layout = self._distribution.layout
        if callable(f):
            f = [f(phase) for phase in layout.labels or range(layout.width)]
        values = _gate.shaped_array(f, "f", (layout.width,))
        with working():
            found = self._distribution.expect(values)
        return self._told("expect(f)", found, with_error)

    def level_for_tail(self, p: float) -> int:
        """The least n with P(level >= n) <= p."""
        if not UNDERFLOW <= (p := _gate.real_number(p, "p")) <= 1:
            raise InvalidInputError(f"p must be a probability from {UNDERFLOW:g} to 1, not {p!r}")
        if p == 1:
            return 0
        with working():
            n, tail = self._distribution.level_for_tail(p)
        self._told(f"the tail near level_for_tail({p:g}) = {n}", tail)
        return n

    @lazy
    def decay_rate(self) -> float:
        """The spectral radius of R, at which the tail decays in the end."""
        chain = self._distribution.layout.runs[-1].chain
        return 1 / middle_root(chain, Phases(chain), 1)

    def __repr__(self) -> str:
        return f"<Stationary distribution with {self._distribution.layout.width} phases>"
