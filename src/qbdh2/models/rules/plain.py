"""A rule that is asked about one state at a time. The loop is in C, and calls back for the rest."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from typing import Any, NoReturn

import numpy as np

from ...errors import InvalidInputError, TooLargeError
from ...markov.labels import Coordinates
from ...markov.naming import brief, state_name, with_state
from ...native.states import Records
from . import moves
from .caller import Caller, Statement

# For all labels together; and for the nesting of one, which Python hashes by recursion.
_MOST_BYTES, _DEEPEST = 300_000_000, 500


class PlainCaller(Caller):
    def __init__(self, statement: Statement) -> None:
        super().__init__(statement, 0)
        level, phase = statement.start
        self._labels, self._numbers, self._bytes = [phase], {phase: 0}, 0
        self._coordinates = Coordinates(self._labels)
        self.reach([level], [0])

    def labels(self, numbers: Sequence[int]) -> list[Hashable]:
        return [self._labels[number] for number in numbers]

    @property
    def phase_count(self) -> int:
        return len(self._labels)

    def numbers_of(self, labels: Sequence[Hashable]) -> Records:
        for label in labels:
            if label not in self._numbers:
                self._numbers[label] = len(self._labels)
                self._labels.append(label)
        return np.array([self._numbers[label] for label in labels], np.int32)

    def coordinates(self, numbers: Records) -> Records:
        return self._coordinates[numbers]

    def numbered(self, coordinates: Records) -> Records:
        return self.numbers_of(self._coordinates.labels(coordinates))

    @property
    def _walk(self) -> tuple[Any, ...]:
        tables = self._labels, self._numbers, self.names
        return self, self.rule, *tables, self.most_total, moves.MOST_MOVES_OF_A_STATE

    def _follow(self, top: int) -> int:
        return self.table.follow(self._walk, top)

    def _probe(self, levels: Records, phases: Records) -> None:
        self.table.probe(self._walk, levels.tobytes(), phases.tobytes())

    plain_move = staticmethod(moves.plain_move)

    def blame(self, level: int, phase: Hashable, error: BaseException) -> NoReturn:
        raise with_state(error, f"the rule for {state_name(level, phase)}")

    def refuse_result(self, level: int, phase: Hashable, result: object) -> NoReturn:
        raise InvalidInputError(
            f"moves must yield (new_level, new_phase, rate), but for "
            f"{state_name(level, phase)} it returned {brief(result)}"
        )

    def refuse_moves(self, level: int, phase: Hashable, _: int) -> NoReturn:
        raise moves.endless_moves(level, phase, moves.MOST_MOVES_OF_A_STATE)

    def refuse_total(self, level: int, phase: Hashable, total: float) -> NoReturn:
        raise moves.wrong_total(level, phase, total)

    def measure(self, level: int, phase: Hashable, sample: tuple[Hashable, int]) -> None:
        """Of a new label, which stands for so many."""
        (label, count), depth = sample, 0
        parts: list[Any] = [label]
        while parts and self._bytes <= _MOST_BYTES and (depth := depth + 1) <= _DEEPEST:
            # Small numbers and names within a label are shared with others.
            own = parts if depth == 1 else [p for p in parts if type(p) is not int or p > 2**62]
            self._bytes += count * sum(map(sys.getsizeof, own))
            parts = [item for part in own if isinstance(part, tuple | frozenset) for item in part]
        if parts:
            raise TooLargeError(
                f"the labels of the phases pass the limit of {_MOST_BYTES // 10**6} MB, or of "
                f"{_DEEPEST} tuples within one another, after {state_name(level, phase)}",
                "a phase that keeps a history grows without end, so keep counts instead",
            )
