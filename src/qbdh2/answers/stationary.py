"""The stationary distribution as users see it: arguments checked, and doubt told."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _gate
from .._gate import UNDERFLOW
from .._lazy import lazy
from .._machine import require_memory
from .._types import Floats
from ..errors import AccuracyWarning, InvalidInputError, OutOfRangeError, QbdError, Remedy
from ..markov.phases import Phases
from ..markov.roots import middle_root
from ..routes.levels.attempt import Estimate
from ..routes.levels.cuts import ENTRY_NOISE, Cuts, tolerance, working
from ..routes.levels.direct import LONGEST_WALK, Direct
from ..routes.levels.distribution import Distribution, Entries

if TYPE_CHECKING:
    from .duration import Duration

_HIGHEST_MOMENT = 150
# The vectors of levels are taken from a cut that is this many times as high.
_CLEAR_OF_CUT = 1.5

PhaseFunction = Callable[[Any], float] | ArrayLike


class Stationary:
    """A number is within `rtol` of the truth, relatively, or its call gives AccuracyWarning.

    An entry of a vector may instead be within 100 eps. `with_error=True` returns the number with
    an estimate from above of its absolute error, and never warns.
    """

    def __init__(self, solution: Any, rtol: float | None = None) -> None:
        """From a Solution, as its `stationary()` does, or from the cuts of a chain."""
        self._source, self._direct = solution, None
        if not isinstance(solution, Cuts):
            self._rtol = tolerance(rtol, solution.eps)
            with working():
                self._direct = solution.direct(self._rtol)
        if self._direct is None:
            # Whatever is wrong with the chain shows here, and not at the first number.
            self._rtol = self._distribution.rtol

    @lazy
    def _cuts(self) -> Cuts:
        source = self._source
        cuts: Cuts = source if isinstance(source, Cuts) else source.cuts(self._rtol)
        return cuts

    @property
    def _distribution(self) -> Distribution:
        return self._cuts.first

    @property
    def rtol(self) -> float:
        return self._rtol

    def _directly(self, question: Callable[[Direct], Estimate]) -> Estimate | None:
        if self._direct is None:
            return None
        with working():
            found = question(self._direct)
        return found if found.is_within(self._rtol) else None

    def _direct_levels(self, count: int, *, by_phase: bool) -> Floats | None:
        """The phases of the last of these levels, or else the totals of all."""
        if self._direct is None or count > LONGEST_WALK:
            return None
        with working():
            vectors, errors = self._direct.levels(count)
        values = vectors[-1] if by_phase else np.array([vector.sum() for vector in vectors])
        allowed = np.maximum(self._rtol * values, ENTRY_NOISE * self._source.eps)
        return values if ((errors[-1] if by_phase else errors) <= allowed).all() else None

    def _warn(
        self, number: str, error: float, extent: str, *, by_cut: bool, stacklevel: int
    ) -> None:
        remedies: list[Remedy | str]
        if by_cut:
            cause = "it depends on levels beyond the limit, or beyond those that were saved"
            remedies = [cause, "if the levels repeat from some point on, say so"]
        elif self._distribution.attempts.may_go_dense:
            remedies = ["the rates do not fix it more closely in double precision", Remedy.LOOSER]
        else:
            remedies = ["truncation hides rare events that it depends on", Remedy.DENSE]
        finding = f"{number} may be off by {extent}, beyond rtol = {self.rtol:g}"
        warning = AccuracyWarning(finding, *remedies, number=number, error=error)
        warnings.warn(warning, stacklevel=stacklevel)

    def _ask(self, question: Callable[[Distribution], Estimate]) -> Estimate:
        """From the lowest cut that changes the answer by no more than truncation would."""
        with working():
            for distribution in self._cuts:
                found = question(distribution)
                if found.of_cut <= max(distribution.atol * found.size, UNDERFLOW):
                    break
        return found

    def _reaching(self, n: int) -> Distribution:
        """The lowest cut that is well above level n, or above which all has underflowed."""
        for distribution in self._cuts:
            if _CLEAR_OF_CUT * n <= distribution.layout.top:
                break
            if distribution.weight_beyond() <= UNDERFLOW:
                break
        return distribution

    def _told(self, number: str, found: Estimate, with_error: Any = False, depth: int = 0) -> Any:
        if not math.isfinite(found.value):
            raise OutOfRangeError(f"{number} overflows double precision")
        if _gate.flag(with_error, "with_error"):
            return found.value, found.error
        if not found.is_within(self.rtol):
            extent = f"{found.error:.1e}" if math.isfinite(found.error) else "any amount"
            extent += f" (it is {found.value:.6g})"
            by_cut = 2 * found.of_cut >= found.error
            self._warn(number, found.error, extent, by_cut=by_cut, stacklevel=4 + depth)
        return found.value

    def _vector(self, number: str, found: Entries) -> Floats:
        if found.excess > 1:
            atol = self._distribution.atol
            error = min(found.excess * max(self.rtol * found.values.max(initial=0), atol), 1)
            with working():
                by_cut = self._distribution.weight_beyond() > atol
            self._warn(f"an entry of {number}", error, f"{error:.1e}", by_cut=by_cut, stacklevel=4)
        return found.values

    def _require_common_phases(self) -> None:
        if not self._distribution.layout.width:
            raise QbdError(
                "the levels differ so much in size that a phase's index has no meaning across them",
                "add up level(n), or state the chain by rules, which label its phases",
            )

    def level(self, n: int) -> Floats:
        """The probabilities of the phases of level n. Above a last level they are zero."""
        n = _gate.count(n, "n", 0)
        if (values := self._direct_levels(n + 1, by_phase=True)) is not None:
            return values
        with working():
            found = self._reaching(n).level(n)
        return self._vector(f"level({n})", found)

    def phases(self, n: int | None = None) -> list[Hashable]:
        """The labels of the entries of `level(n)`, or without n those of `phase_marginal()`."""
        if n is None:
            self._require_common_phases()
            layout = self._distribution.layout
            return list(layout.labels or range(layout.width))
        n = _gate.count(n, "n", 0)
        with working():
            return self._reaching(n).layout.phases(n)

    def level_probabilities(self, count: int) -> Floats:
        """P(level = n) for n = 0, ..., count - 1."""
        count = _gate.count(count, "count", 0)
        require_memory(2 * count, f"{count:,} probabilities", "use tail(n)")
        if not count:
            return np.zeros(0)
        if (values := self._direct_levels(count, by_phase=False)) is not None:
            return values
        with working():
            found = self._reaching(count).level_probabilities(count)
        return self._vector(f"level_probabilities({count})", found)

    def phase_marginal(self) -> Floats:
        """The distribution of the phase. Without labels, levels of an unusual size have no part."""
        self._require_common_phases()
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
        found = self._directly(lambda direct: direct.tail(n)) if 0 < n <= LONGEST_WALK else None
        found = found or self._ask(lambda distribution: distribution.tail(n))
        found = found._replace(value=min(found.value, 1.0), error=min(found.error, 1.0))
        return self._told(f"tail({n})", found, with_error)

    @overload
    def moment(self, k: int, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def moment(self, k: int, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def moment(self, k: int, *, with_error: bool = False) -> Any:
        """E[level ** k]."""
        k = _gate.count(k, "k", 0, _HIGHEST_MOMENT)
        found = self._directly(lambda direct: direct.moment(k)) if k else Estimate(1.0, 0.0, 1.0)
        found = found or self._ask(lambda distribution: distribution.moment(k))
        return self._told(f"moment({k})", found, with_error)

    @overload
    def expect(self, f: PhaseFunction, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def expect(self, f: PhaseFunction, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def expect(self, f: PhaseFunction, *, with_error: bool = False) -> Any:
        """The mean of f(phase), for a function or a vector over `phases()`."""
        phases = self.phases()
        if not callable(f):
            vector = dict(zip(phases, _gate.shaped_array(f, "f", (len(phases),)), strict=True))

        def question(distribution: Distribution) -> Estimate:
            # A higher cut may have further phases.
            own = distribution.layout.labels or phases
            values = [f(phase) if callable(f) else vector.get(phase, 0) for phase in own]
            return distribution.expect(_gate.shaped_array(values, "f", (len(own),)))

        return self._told("expect(f)", self._ask(question), with_error)

    def level_for_tail(self, p: float) -> int:
        """The least n with P(level >= n) <= p."""
        if not UNDERFLOW <= (p := _gate.real_number(p, "p")) <= 1:
            raise InvalidInputError(f"p must be a probability from {UNDERFLOW:g} to 1, not {p!r}")
        levels = [0]

        def question(distribution: Distribution) -> Estimate:
            levels[0], tail = distribution.level_for_tail(p)
            return tail

        if p < 1:
            tail = self._ask(question)
            self._told(f"the tail near level_for_tail({p:g}) = {levels[0]}", tail)
        return levels[0]

    def sojourn_time(self) -> Duration:
        """From an admitted arrival until its departure, first come, first served."""
        return self._stay("sojourn time", 0)

    def waiting_time(self, servers: int = 1) -> Duration:
        """From an admitted arrival until it is among the first `servers` customers."""
        return self._stay("waiting time", _gate.count(servers, "servers"))

    def _stay(self, name: str, servers: int) -> Duration:
        from ..routes.levels.times.stay import Stay
        from .duration import Duration

        with working():
            distribution = self._reaching(servers)
        return Duration(
            name,
            partial(iter, [Stay(distribution, servers)]),
            self.rtol,
            partial(self._stay, name, servers),
        )

    def busy_period(self) -> Duration:
        """From a rise out of level 0 until the next return there."""
        from ..routes.levels.times.passages import busy_period
        from .duration import Duration

        with working():
            return Duration("busy period", busy_period(self._cuts), self.rtol, self.busy_period)

    @lazy
    def throughput(self) -> float:
        """The levels gained per unit of time, or per step: the rate of admitted arrivals."""
        return float(self._told("throughput", self._ask(Distribution.throughput), depth=1))

    @lazy
    def loss(self) -> float | None:
        """The share of arrivals that are lost, after `to_chain(top=)`; otherwise None."""
        if (lost := self._distribution.layout.lost) is None:
            return None
        return float(self._told("loss", self._ask(lambda d: d.loss(lost)), depth=1))

    @lazy
    def decay_rate(self) -> float:
        """The spectral radius of R, at which the tail decays in the end; 0 for a finite chain."""
        layout = self._distribution.layout
        if layout.is_cut:
            raise QbdError("levels that never repeat have no R, and so no rate of decay")
        chain, length = layout.runs[-1]
        if length < math.inf:
            return 0.0
        return float((1 / middle_root(chain, Phases(chain), 1)) ** (1 / layout.group))

    def __repr__(self) -> str:
        layout = self._distribution.layout
        return f"<Stationary distribution with {layout.width or 'varying'} phases>"
