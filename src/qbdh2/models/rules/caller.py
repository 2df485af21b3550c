"""What the two ways of asking a rule share."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...markov.description import LONGEST_JUMP, MOST_LEVELS
from ...markov.rows import DISCRETE
from ...native.states import MOVE, NEVER, Limit, LimitError, Records, Table, ints, longs
from . import moves


class Statement(NamedTuple):
    """The arguments of `from_rules`, once checked. The levels `first` to `last` are alike."""

    rule: moves.Rule
    start: tuple[int, Hashable]
    time: str
    first: int = NEVER
    last: int = NEVER
    vectorized: bool = False
    progress: bool = False
    # Those of moves that an earlier exploration has met.
    names: tuple[str, ...] = ()

    @property
    def base(self) -> int:
        """The level from which the height of a cut counts."""
        return self.last if self.last < NEVER else 0

    def folded(self, level: int) -> int:
        """With the levels that are alike counted as one."""
        return level - self.last + self.first if level > self.last else min(level, self.first)


class Caller(ABC):
    """Phases and the names of moves are numbered as they are met."""

    def __init__(self, statement: Statement, dimension: int) -> None:
        self.rule, self.names = statement.rule, {n: i for i, n in enumerate(statement.names)}
        self.most_total = 1 + moves.ROUNDING if statement.time == DISCRETE else sys.float_info.max
        limits = moves.MOST_PHASES, 2 * MOST_LEVELS, moves.MOST_STATES, moves.MOST_MOVES
        self.table = Table(statement.first, statement.last, dimension, (*limits, LONGEST_JUMP))

    @abstractmethod
    def labels(self, numbers: Sequence[int]) -> list[Hashable]: ...

    @property
    @abstractmethod
    def phase_count(self) -> int: ...

    @abstractmethod
    def numbers_of(self, labels: Sequence[Hashable]) -> Records:
        """Also of labels that are new."""

    @abstractmethod
    def coordinates(self, numbers: Records) -> Records:
        """A row for each phase, as markov/labels.py has them."""

    @abstractmethod
    def numbered(self, coordinates: Records) -> Records: ...

    @abstractmethod
    def _follow(self, top: int) -> int: ...

    @abstractmethod
    def _probe(self, levels: Records, phases: Records) -> None: ...

    def label(self, number: int) -> Hashable:
        return self.labels([int(number)])[0]

    @contextmanager
    def _within_limits(self) -> Iterator[None]:
        try:
            yield
        except LimitError as error:
            status, level, phase = error.args
            raise moves.too_large(Limit(status), level, self.label(phase)) from None

    def reach(self, levels: ArrayLike, phases: ArrayLike, sources: ArrayLike = ()) -> None:
        with self._within_limits():
            self.table.reach(ints(sources), longs(levels), ints(phases))

    def follow(self, top: int) -> int:
        """Find the moves of some of the states that wait at or below this level, and count them."""
        with self._within_limits():
            return self._follow(top)

    def probe(self, levels: ArrayLike, phases: ArrayLike, *, in_turn: bool = True) -> Records:
        """The moves of these states, with an index as source and a phase as target."""
        try:
            with self._within_limits():
                self._probe(np.asarray(levels, np.int64), np.asarray(phases, np.int32))
        finally:
            found = np.frombuffer(self.table.take_probed(), MOVE)
        return found
