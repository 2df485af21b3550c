"""The questions about a distribution of the state: arguments checked, and doubt told."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _gate
from .._machine import require_memory
from .._types import Floats
from ..checks.error import Estimate, estimate
from ..checks.ladder import Answer, Ladder
from ..errors import InvalidInputError, OutOfRangeError
from ..markov.description import Description
from ..routes.average import DivergenceError
from ..routes.functions import StateFunction
from ..routes.protocol import Attempt, Evidence
from ..routes.rewards import OfMove, OfPhases, Reward
from .entries import State, Vectors
from .warning import advice_for, warn_of

_HIGHEST_MOMENT = 150

PhaseFunction = Callable[[Any], float] | ArrayLike
OfState = Callable[[Any, Any], Any]
Value = TypeVar("Value")


class Distribution:
    """`_whole` describes the chain, if all of it is known."""

    _ladder: Ladder[Attempt]
    _vectors: Vectors
    _whole: Description | None

    @property
    def rtol(self) -> float:
        """The relative tolerance of every number."""
        return self._ladder.rtol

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
        if not found.is_within(self.rtol):
            warn_of(number, found, self.rtol, *advice_for(answer))
        return found.value

    def _mean(self, number: str, reward: Reward, with_error: Any = False) -> Any:
        answer = self._checked(number, lambda attempt: attempt.evidence(reward), with_error)
        return self._told(number, answer, with_error)

    def _vector(self, name: str, answer: Answer[Value]) -> Value:
        self._told(f"an entry of {name}", _as_probability(answer))
        return answer.value

    def _reaching(self, n: int) -> Ladder[Attempt]:
        """For a question about the levels up to n."""
        return self._ladder

    def _attempt_of(self, answer: Answer[Any]) -> Attempt:
        with self._ladder.working():
            return answer.route.attempt(answer.rung)  # type: ignore[return-value]

    def level(self, n: int) -> Floats:
        """The probabilities of the states of one level.

        Parameters
        ----------
        n : int
            The level. Above a last level, the probabilities are zero.

        Returns
        -------
        ndarray
            One entry for each of `phases(n)`.
        """
        n = _gate.count(n, "n", 0)
        answer = self._vectors.level(self._reaching(n), n)
        return self._vector(f"level({n})", answer)

    def phases(self, n: int | None = None) -> list[Hashable]:
        """The phases that the entries of a vector stand for.

        Parameters
        ----------
        n : int, optional
            The level, for the vector `level(n)`. Without it, the vector is `phase_marginal()`.

        Returns
        -------
        list
            The phases as the rule names them, or indices for a model of blocks. Where the phases
            have no end, these are the ones that were needed.
        """
        n = _gate.optional_count(n, "n", 0)
        if self._whole:
            return self._whole.phases_at(n)
        if n is None:
            return self._attempt_of(self._vectors.phase_marginal(self._ladder)).phases(n)
        return self._attempt_of(self._vectors.level(self._reaching(n), n)).phases(n)

    def level_probabilities(self, count: int) -> Floats:
        """The distribution of the level.

        Parameters
        ----------
        count : int
            The number of levels that are wanted.

        Returns
        -------
        ndarray
            P(level = n) for n = 0, ..., count - 1.
        """
        count = _gate.count(count, "count", 0)
        require_memory(2 * count, f"{count:,} probabilities", "use tail(n)")
        if not count:
            return np.zeros(0)
        answer = self._vectors.level_probabilities(self._reaching(count), count)
        return self._vector(f"level_probabilities({count})", answer)

    def phase_marginal(self) -> Floats:
        """The distribution of the phase, whatever the level.

        For a chain from rules it covers all levels. For a model of blocks, an index only has a
        meaning among levels of one size, so it covers the levels of the usual size: that of the
        levels that repeat without end, or else of at least half the levels.

        Returns
        -------
        ndarray
            One entry for each of `phases()`.
        """
        return self._vector("phase_marginal()", self._vectors.phase_marginal(self._ladder))

    @overload
    def tail(self, n: int, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def tail(self, n: int, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def tail(self, n: int, *, with_error: bool = False) -> Any:
        """P(level >= n). It is summed upwards, so a small tail keeps its digits.

        Parameters
        ----------
        n : int
            The lowest level that counts.
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        n = _gate.count(n, "n", 0)
        number = f"tail({n})"
        answer = self._checked(number, lambda attempt: tail_of(attempt, n), with_error)
        return self._told(number, _as_probability(answer), with_error)

    @overload
    def moment(self, k: int, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def moment(self, k: int, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def moment(self, k: int, *, with_error: bool = False) -> Any:
        """The mean of `level ** k`.

        Parameters
        ----------
        k : int
            The power, from 0 to 150. `moment(1)` is the mean level.
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        k = _gate.count(k, "k", 0, _HIGHEST_MOMENT)
        if not k:
            return self.tail(0, with_error=with_error)  # type: ignore[call-overload]
        return self._mean(f"moment({k})", Reward(k), with_error)

    @overload
    def expect(self, f: PhaseFunction, *, with_error: Literal[False] = False) -> float: ...
    @overload
    def expect(self, f: PhaseFunction, *, with_error: Literal[True]) -> tuple[float, float]: ...
    def expect(self, f: PhaseFunction, *, with_error: bool = False) -> Any:
        """The mean of a function of the phase, over `phase_marginal()`.

        Parameters
        ----------
        f : callable or array_like
            A function of the phase, or its values on `phases()`.
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        if not callable(f):
            phases = self.phases()
            vector = dict(zip(phases, _gate.shaped_array(f, "f", (len(phases),)), strict=True))

        def values(labels: Sequence[Hashable]) -> Floats:
            # Another attempt may have further phases.
            found = [f(phase) if callable(f) else vector.get(phase, 0) for phase in labels]
            return _gate.shaped_array(found, "f", (len(labels),))

        reward = Reward(weights=OfPhases(values))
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
        """The mean of a function of the state.

        Parameters
        ----------
        f : callable
            A function of (level, phase). If it returns a bool, the mean is a probability.
        vectorized : bool
            Whether f takes arrays, [as a vectorized rule does](chains.md#vectorized-rules).
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.

        Raises
        ------
        OutOfRangeError
            If the mean diverges.

        Examples
        --------
        The mean number who wait in M/M/1 at load 0.5:

        >>> from qbdh2 import QBD
        >>> pi = QBD(down=2, local=-3, up=1).stationary()
        >>> round(pi.average(lambda n, phase: max(n - 1, 0)), 5)
        0.5
        """
        function = StateFunction(f, vectorized=_gate.flag(vectorized, "vectorized"))
        try:
            answer = self._checked("average(f)", lambda own: own.average(function), with_error)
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
        """How often some moves happen, per unit of time or per step.

        Parameters
        ----------
        name : str
            The [name that the rule gives them](chains.md#named-moves). An unknown name raises an
            `InvalidInputError` that lists the known ones.
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.
        """
        reward = Reward(weights=OfMove(self._known_move(name)))
        return self._mean(f"rate({name!r})", reward, with_error)

    def _known_move(self, name: str) -> str:
        names = self._ladder.climb(lambda own: (own.move_names, Estimate(1.0, 1.0))).value
        if not isinstance(name, str) or name not in names:
            listing = ", ".join(map(repr, sorted(names)))
            known = f"the known ones are {listing}" if names else "none has a name"
            raise InvalidInputError(
                f"no move is named {name!r}, and {known}", "a rule names a move by a fourth item"
            )
        return name

    def probabilities(self) -> dict[State, float]:
        """The probability of each likely state.

        Returns
        -------
        dict
            From (level, phase) to its probability, for states that together hold all but about
            1e-14.
        """
        return self._vector("probabilities()", self._vectors.states(self._ladder, None))


def tail_of(attempt: Attempt, n: int) -> Evidence:
    return attempt.evidence(Reward(start=n)) if n else Evidence(1.0, 1.0)


def _as_probability(answer: Answer[Any]) -> Answer[Any]:
    """The number and its error lie from 0 to 1."""
    found = answer.estimate._replace(value=min(max(answer.estimate.value, 0.0), 1.0))
    if found.error > 1:
        is_cut = 2 * found.of_cut >= found.error
        found = Estimate(found.value, min(found.size, 1.0), 1.0 - is_cut, 0.0, 1.0 * is_cut)
    return replace(answer, estimate=found)
