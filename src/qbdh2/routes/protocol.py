"""What every route offers to the checks and the answers."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

from .._gate import UNDERFLOW
from .._types import Floats, Indices
from ..errors import QbdError
from ..markov.description import Description
from .functions import StateFunction
from .rewards import Reward, Weights

Made_co = TypeVar("Made_co", covariant=True)


class Settings(NamedTuple):
    """The options of a solve, once checked."""

    eps: float
    engine: str = "auto"
    leaf_size: int | None = None
    workers: int = 1
    progress: bool = False


class Aims(NamedTuple):
    """The share of the time that a first attempt may leave out, and the error of a solve."""

    left_out: float
    solve: float


class Unresolved(NamedTuple):
    """The flow into some states, the time to come back, and the largest reward that they hide."""

    flow: float
    time: float
    reward: float
    is_cut: bool = False


class Evidence(NamedTuple):
    """A number, and all that tells of its error. `size` is the mean of the absolute value.

    `imbalance` is the sum over the states of |imbalance| |potential|, or a bound on it.
    """

    value: float
    size: float
    imbalance: float = 0.0
    unresolved: tuple[Unresolved, ...] = ()

    def plus_errors(self, other: Evidence, factor: float = 1.0) -> Evidence:
        """With the errors of another number, of which this one takes `factor` times."""
        more = (part._replace(reward=_times(part.reward, factor)) for part in other.unresolved)
        imbalance = self.imbalance + _times(other.imbalance, factor)
        return Evidence(self.value, self.size, imbalance, (*self.unresolved, *more))

    def plus_relative_errors(self, other: Evidence, factor: float = 1.0) -> Evidence:
        """For a number that changes in proportion to the other."""
        if other.size <= UNDERFLOW and self.size <= UNDERFLOW:
            return self.plus_errors(other)
        return self.plus_errors(other, factor * self.size / max(other.size, UNDERFLOW))


def _times(error: float, factor: float) -> float:
    """No error stays none, and one without bound stays so."""
    return error if error in (0, math.inf) else error * factor


class Entries(NamedTuple):
    """Probabilities, with evidence that holds for each of them if the attempt has such.

    Its imbalance is then relative to the entry. `described` has the values for the phases of the
    attempt's description, if those are not the user's.
    """

    values: Floats
    evidence: Evidence | None = None
    described: Floats | None = None

    @property
    def own(self) -> Floats:
        return self.values if self.described is None else self.described


class Levels(NamedTuple):
    """Levels of one stretch, and a row of probabilities for each."""

    stretch: int
    levels: Indices
    probabilities: Floats


class Likely(NamedTuple):
    """States with their shares of a reward. `labels` gives those of some of the `phases`."""

    levels: Indices
    phases: Indices
    shares: Floats
    labels: Callable[[Indices], Sequence[Hashable]]


class Attempt(Protocol):
    """A question that is beyond it raises OutOfRangeError, and goes to the next."""

    @property
    def move_names(self) -> tuple[str, ...]: ...

    def mean(self, reward: Reward) -> float:
        """With no evidence, and so at little cost."""

    def evidence(self, reward: Reward) -> Evidence: ...

    def average(self, f: StateFunction) -> Evidence: ...

    def level(self, n: int) -> Entries: ...

    def level_probabilities(self, count: int) -> Entries: ...

    def phase_marginal(self) -> Entries: ...

    def phases(self, n: int | None) -> list[Hashable]:
        """Those of `level(n)`, or for None of the marginal."""

    def likely(self, weights: Weights | None, stop: int) -> Likely:
        """The states below this level in which the weighted probability is not 0."""


class ByLevels(Attempt, Protocol):
    @property
    def description(self) -> Description:
        """The chain that was solved, or the cut of it."""

    def states(self, start: int, stop: int) -> Iterator[Levels]:
        """Those levels from `start` to before `stop` that have any weight, in no order."""


class Rung(NamedTuple):
    """The numbers of a cut and of an arithmetic. If `is_sharp`, a second solve bounds the error."""

    cut: int
    effort: int = 0
    is_sharp: bool = False


class Route(Protocol[Made_co]):
    @property
    def name(self) -> str:
        """As `method` has it."""

    @property
    def efforts(self) -> int:
        """How many arithmetics there are for each cut. The last is the surest."""

    def has_cut(self, cut: int) -> bool:
        """A chain that needs no cut is its own cut 0."""

    def attempt(self, rung: Rung) -> Made_co | QbdError | None:
        """The same one each time; or why it failed; or None if it does not suit the chain."""
