"""A route's attempts, from the cheapest to the surest, climbed until a number is right."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from .. import _gate
from .._lazy import Guard, lazy
from ..errors import (
    ConvergenceError,
    HighRankError,
    OutOfRangeError,
    QbdError,
    SingularMatrixError,
    TooLargeError,
)
from ..native import blas
from ..routes.protocol import Route, Rung
from .error import Estimate

Made = TypeVar("Made")
Other = TypeVar("Other")
Value = TypeVar("Value")
Question: TypeAlias = Callable[[Made], tuple[Value, Estimate]]

_LOOSE = 1e-13
_LEAST_DEFAULT_RTOL = 1e-6
# Truncation leaves errors of this many times eps. An entry of a vector may be off by as much.
NOISE = 100
# A cut can close a class that opens further up, so this many may fail before the chain is blamed.
_SINGULAR_CUTS = 4
# These say that a route cannot do it, and not that the chain or the question is at fault.
SHORTFALLS = ConvergenceError, HighRankError, OutOfRangeError, SingularMatrixError, TooLargeError


def tolerance(rtol: Any, eps: float) -> float:
    if rtol is None:
        return max(_LEAST_DEFAULT_RTOL, math.sqrt(eps))
    return _gate.threshold(rtol, "rtol")


@contextmanager
def quiet_arithmetic() -> Iterator[None]:
    """Overflow and underflow are met on the way, and judged by what they do to the result."""
    with blas.single_threaded(), np.errstate(all="ignore"):
        yield


@dataclass(slots=True)
class Answer(Generic[Value]):
    value: Value
    estimate: Estimate
    rung: Rung
    route: Route[Any]


class Opening(Generic[Made]):
    """A ladder that is made on first need. None stands for a route that would be of no use."""

    def __init__(self, make: Callable[[], Ladder[Made] | None]) -> None:
        self._make = make

    @lazy
    def _made(self) -> Ladder[Made] | QbdError | None:
        try:
            return self._make()
        except SHORTFALLS as error:
            return copy(error)  # without the frames, which hold all that the route had made

    @property
    def is_open(self) -> bool:
        return isinstance(self._made, Ladder)

    def __call__(self) -> Ladder[Made] | None:
        if isinstance(self._made, QbdError):
            raise copy(self._made)
        return self._made


def first_open(openings: Sequence[Opening[Made]]) -> Ladder[Made]:
    """The first route that can hold the chain, with the later ones to fall back on."""
    failure: QbdError = TooLargeError("every route would take too long")
    for i, opening in enumerate(openings):
        try:
            if ladder := opening():
                return (
                    replace(ladder, fallbacks=[*ladder.fallbacks, *openings[i + 1 :]])
                    if i + 1 < len(openings)
                    else ladder
                )
        except SHORTFALLS as error:
            failure = error
    raise failure


@dataclass(slots=True)
class Ladder(Generic[Made]):
    """A cut that changes a number by more than `noise`, relatively, is raised once more.

    All that a result fills in later is filled in while it is `working`, under the one `guard`.
    """

    route: Route[Made]
    rtol: float
    noise: float
    lowest_cut: int = 0
    guard: Guard = field(default_factory=Guard)
    fallbacks: Sequence[Opening[Made]] = ()

    def from_cut(self, cut: int) -> Ladder[Made]:
        return self if cut == self.lowest_cut else replace(self, lowest_cut=cut)

    def beside(self, make: Callable[[Route[Made]], Route[Other]]) -> Ladder[Other]:
        """For routes that draw on the attempts of this one, and of its fallbacks."""

        def opened(opening: Opening[Made]) -> Ladder[Other] | None:
            return ladder.beside(make) if (ladder := opening()) else None

        fallbacks = [Opening(partial(opened, opening)) for opening in self.fallbacks]
        return Ladder(
            make(self.route), self.rtol, self.noise, self.lowest_cut, self.guard, fallbacks
        )

    @contextmanager
    def working(self) -> Iterator[None]:
        with self.guard.lock, quiet_arithmetic():
            yield

    def climb(self, question: Question[Made, Value], *, sharply: bool = False) -> Answer[Value]:
        """The first answer within rtol, or else that of least relative error.

        The way up depends on the question alone, so earlier ones and other threads do not change
        the bits. `sharply` is for a user who reads the error: a loose bound is then measured.
        """
        answers: list[Answer[Value]] = []
        failures: list[QbdError] = []
        with self.working():
            waiting: list[Callable[[], Ladder[Made] | None]] = [lambda: self]
            while waiting:
                try:
                    if (ladder := waiting.pop(0)()) is None:
                        continue
                    waiting[:0] = ladder.fallbacks
                    answer = ladder.on_own_route(question, sharply=sharply)
                except SHORTFALLS as error:
                    failures.append(error)
                    continue
                if answer.estimate.is_within(self.rtol):
                    return answer
                answers.append(answer)
        if not answers:
            raise failures[-1]
        return min(answers, key=lambda answer: answer.estimate.relative_error)

    def on_own_route(self, question: Question[Made, Value], *, sharply: bool) -> Answer[Value]:
        answer = self._climb(question)
        return self._sharpened(answer, question) if sharply else answer

    def _sharpened(self, answer: Answer[Value], question: Question[Made, Value]) -> Answer[Value]:
        found, rung = answer.estimate, answer.rung._replace(is_sharp=True)
        if answer.rung.is_sharp or not found.allowance(_LOOSE) < found.of_imbalance < math.inf:
            return answer
        made = self.route.attempt(rung)
        return (
            answer
            if made is None or isinstance(made, QbdError)
            else Answer(*question(made), rung, self.route)
        )

    def _climb(self, question: Question[Made, Value]) -> Answer[Value]:
        answers: list[Answer[Value]] = []
        failures: dict[Rung, QbdError] = {}
        rung: Rung | None = Rung(self.lowest_cut)
        while rung is not None:
            made, found = self.route.attempt(rung), None
            if isinstance(made, QbdError):
                failures[rung] = made
            elif made is not None:
                try:
                    found = question(made)
                except OutOfRangeError as error:
                    failures[rung] = error
            if found is None:
                rung = self._harder(rung) or self._past_failure(rung, failures)
                continue
            was_right = bool(answers) and answers[-1].estimate.is_within(self.rtol)
            answers.append(Answer(*found, rung, self.route))
            rung = self._after(rung, found[1], is_last_polish=was_right)
        return self._best(answers, failures)

    def _after(self, rung: Rung, found: Estimate, *, is_last_polish: bool) -> Rung | None:
        """The rung that mends the largest part of the error."""
        allowed = found.allowance(self.rtol)
        if found.error <= allowed:
            is_done = is_last_polish or found.of_cut <= found.allowance(self.noise)
            return None if is_done else self._higher(rung)
        if found.of_cut > found.of_imbalance + found.of_phases:
            return self._higher(rung)
        if not rung.is_sharp and found.of_phases < allowed and found.of_imbalance < math.inf:
            return rung._replace(is_sharp=True)
        return self._harder(rung)

    def _higher(self, rung: Rung) -> Rung | None:
        return Rung(rung.cut + 1) if self.route.has_cut(rung.cut + 1) else None

    def _harder(self, rung: Rung) -> Rung | None:
        return Rung(rung.cut, rung.effort + 1) if rung.effort + 1 < self.route.efforts else None

    def _past_failure(self, rung: Rung, failures: dict[Rung, QbdError]) -> Rung | None:
        cuts = {
            own.cut for own, error in failures.items() if isinstance(error, SingularMatrixError)
        }
        return self._higher(rung) if rung.cut in cuts and len(cuts) < _SINGULAR_CUTS else None

    def _best(self, answers: list[Answer[Value]], failures: dict[Rung, QbdError]) -> Answer[Value]:
        if answers and answers[-1].estimate.is_within(self.rtol):
            return answers[-1]
        best = min(answers[::-1], key=lambda answer: answer.estimate.relative_error, default=None)
        rung, failure = max(failures.items(), default=(None, None))
        # The word of the surest attempt outweighs numbers that could be anything.
        is_final = rung is not None and rung.effort + 1 == self.route.efforts
        if best is not None and not (is_final and math.isinf(best.estimate.error)):
            return best
        raise (failure or OutOfRangeError("it is beyond double precision")).with_traceback(None)
