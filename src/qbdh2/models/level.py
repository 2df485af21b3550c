"""The moves out of one level of a chain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from .. import _gate
from ..blocks.operations import Block, as_block, freeze
from ..errors import InvalidInputError, TooLargeError
from ..markov.description import LONGEST_JUMP, block_name
from ..markov.naming import counted
from ..markov.rows import tolerance_for

# Saved files count levels in 64-bit integers.
MOST_REPEATS = 2**62


class Level:
    """The moves out of one level of a `Chain`, or out of each of several equal levels.

    Each block has a row for each phase of this level, and a column for each phase of the level that
    it leads to. A block that is left out is zero.

    Parameters
    ----------
    down, local, up : block, optional
        The moves to the level below, within the level, and to the level above.
    jumps : dict, optional
        The moves by several levels, such as `{+3: block, -2: block}`.
    repeat : int or math.inf
        How many equal levels this stands for. Only the last `Level` may repeat without end.
    """

    def __init__(
        self,
        down: Any = None,
        local: Any = None,
        up: Any = None,
        jumps: Mapping[int, Any] | None = None,
        repeat: float = 1,
    ) -> None:
        given = {-1: down, 0: local, 1: up}
        wanted = "a dictionary like {+2: block}"
        jumps = {} if jumps is None else jumps
        for step, block in _gate.instance(jumps, "jumps", Mapping, wanted).items():  # type: ignore[type-abstract]
            if isinstance(step, bool) or not isinstance(step, Integral):
                raise InvalidInputError(f"jumps has the key {step!r}, but must be {wanted}")
            if abs(int(step)) > LONGEST_JUMP:
                raise TooLargeError(
                    f"jumps has the key {step:+,}, beyond the limit of {LONGEST_JUMP:,} levels",
                    "count the level in larger units",
                )
            if given.get(int(step)) is not None:
                raise InvalidInputError(
                    f"jumps[{step:+}] and {block_name(int(step))} are both given"
                )
            given[int(step)] = block
        self._tolerance = tolerance_for(list(given.values()))
        self._moves = {
            step: freeze(as_block(block, block_name(step), square=not step))
            for step, block in sorted(given.items())
            if block is not None
        }
        rows = {block_name(step): block.shape[0] for step, block in self._moves.items()}
        if len(set(rows.values())) != 1:
            found = ", ".join(f"{name} has {count}" for name, count in rows.items())
            raise InvalidInputError(
                f"a level's blocks need a row for each of its phases, but {found or 'it has none'}"
            )
        is_endless = isinstance(repeat, float) and repeat == math.inf
        self._repeat = math.inf if is_endless else _gate.count(repeat, "repeat", 1, MOST_REPEATS)

    @property
    def down(self) -> Block | None:
        """The moves to the level below, or None."""
        return self._moves.get(-1)

    @property
    def local(self) -> Block | None:
        """The moves within the level, or None."""
        return self._moves.get(0)

    @property
    def up(self) -> Block | None:
        """The moves to the level above, or None."""
        return self._moves.get(1)

    @property
    def jumps(self) -> dict[int, Block]:
        """The moves by more than one level, keyed by their change of level."""
        return {step: block for step, block in self._moves.items() if abs(step) > 1}

    @property
    def repeat(self) -> float:
        """How many equal levels this stands for."""
        return self._repeat

    @property
    def size(self) -> int:
        """The number of phases."""
        return int(next(iter(self._moves.values())).shape[0])

    def __repr__(self) -> str:
        times = "" if self._repeat == 1 else f", {self._repeat:,} times"
        if math.isinf(self._repeat):
            times = ", repeated without end"
        return f"<Level of {counted(self.size, 'phase')}{times}>"


def blocks_of(level: Level) -> tuple[dict[int, Block], float]:
    """By their change of level; and the relative error of a row sum that counts as rounding."""
    return dict(level._moves), level._tolerance  # noqa: SLF001
