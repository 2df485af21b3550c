"""The table of the states that a rule reaches, with its arrays as NumPy's. See table.h."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._states import LimitError as LimitError
from .._states import Table as Table
from .._states import box_classes as box_classes
from .._states import box_moves as box_moves
from .._types import Floats

Records: TypeAlias = NDArray[Any]

STATE = np.dtype([("level", "i8"), ("folded", "i8"), ("phase", "i4"), ("next", "i4")])
MOVE = np.dtype(
    [("source", "i4"), ("step", "i4"), ("target", "i4"), ("name", "i4"), ("rate", "f8")]
)
TAKEN = np.dtype([("level", "i8"), ("state", "i4"), ("phase", "i4")])
NO_NAME, FOLLOWED, NOT_REACHED = -1, -2, -3
# No level is as high, so it can stand for the end of a fold that has none.
NEVER = 2**62


class Limit(IntEnum):
    PHASES = 2
    LEVELS = 3
    STATES = 4
    MOVES = 5
    JUMP = 6


class Sorted(NamedTuple):
    """`classes` has the first state of each one's closed class, or -1."""

    order: Records
    starts: Records
    moves: Records
    classes: Records


def longs(values: ArrayLike) -> bytes:
    return np.asarray(values, np.int64).tobytes()


def ints(values: ArrayLike) -> bytes:
    return np.asarray(values, np.int32).tobytes()


def moves_from(*fields: ArrayLike) -> Records:
    """From the sources, steps, targets, names and rates. All but the first may be one for all."""
    moves = np.empty(np.size(fields[0]), MOVE)
    for name, values in zip(MOVE.names or (), fields, strict=True):
        moves[name] = values
    return moves


def joined(moves: list[Records]) -> Records:
    """As plain bytes, which NumPy joins far more quickly than records."""
    return np.concatenate([part.view(np.uint8) for part in moves]).view(MOVE)


def rises_and_falls(moves: Records, count: int) -> list[Floats]:
    """The levels that each of so many sources gains in a unit of time, and those that it loses."""
    flows, sources = moves["step"] * moves["rate"], moves["source"]
    return [np.bincount(sources, np.maximum(s * flows, 0), count).astype(float) for s in (1, -1)]


def sorted_table(table: Table, places: ArrayLike) -> Sorted:
    order, starts, moves, classes = table.sort(ints(places))
    indices = [np.frombuffer(part, np.int32) for part in (order, starts, classes)]
    return Sorted(indices[0], indices[1], np.frombuffer(moves, MOVE), indices[2])


class Mirror:
    """A copy of one of the table's lists, to which its new items are added."""

    def __init__(self, kind: np.dtype[Any]) -> None:
        self._kind, self._room, self._count = kind, np.empty(0, kind), 0

    def __len__(self) -> int:
        return self._count

    def extended(self, more: bytes, start: int | None = None) -> Records:
        """From `start`, if not at its end. The count changes last, as Ctrl-C may come before."""
        if more:
            items = np.frombuffer(more, self._kind)
            start = self._count if start is None else start
            room, count = self._room, start + len(items)
            if not start:
                room = items
            else:
                if count > len(room) or not room.flags.writeable:
                    room = np.empty(2 * count, self._kind)
                    room[:start] = self._room[:start]
                room[start:count] = items
            self._room, self._count = room, count
        return self._room[: self._count]
