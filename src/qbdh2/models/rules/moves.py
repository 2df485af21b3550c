"""What a start and a move must be, and the limits on a rule."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Hashable, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from ...errors import InvalidInputError, TooLargeError
from ...markov.description import LONGEST_JUMP, MOST_LEVELS
from ...markov.naming import brief, state_name
from ...native.states import Limit

MOST_PHASES, MOST_STATES, MOST_MOVES = 250_000, 10_000_000, 55_000_000
MOST_MOVES_OF_A_STATE = 1_000_000
# Probabilities may add up to this much more than 1, by rounding.
ROUNDING = 1e-12
BOUND_THE_PHASES = "this needs a list of all phases, so bound each count in the phase"

Rule = Callable[[Any, Any], Iterable[tuple[Any, ...]]]


class PhaseLimitError(TooLargeError):
    """The states cannot all be listed, though the likely ones may be."""


def is_integer(value: object) -> bool:
    return type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _is_finite(number: Any) -> bool:
    """Also for an integer that is too large to be a float."""
    return bool(abs(number) <= sys.float_info.max)


def checked_start(start: Any) -> tuple[int, Hashable]:
    is_pair = isinstance(start, tuple | list) and len(start) == 2
    if not (is_pair and is_integer(start[0]) and start[0] >= 0 and _is_hashable(start[1])):
        raise InvalidInputError(
            f"start must be (level, phase), with an integer level of at least 0 and a hashable "
            f"phase, not {start!r}"
        )
    return int(start[0]), start[1]


def _fault(move: Any) -> str | None:
    if not isinstance(move, tuple | list) or len(move) not in (3, 4):
        return "a move must be (new_level, new_phase, rate), and may have a name as a fourth item"
    level, phase, rate, *name = move
    if not isinstance(rate, Real | np.bool_) or not _is_finite(rate):
        return "its rate must be a finite real number"
    if rate < 0:
        return "its rate is negative"
    if not is_integer(level):
        return "its level must be an integer"
    if rate and level < 0:
        return "it leads below level 0"
    if name and not (name[0] is None or isinstance(name[0], str)):
        return "its name must be a string"
    return None if _is_hashable(phase) else "its phase must be hashable, as a tuple is"


def plain_move(level: int, phase: Hashable, move: Any) -> tuple[Any, ...]:
    """With Python's own numbers, if it is valid."""
    if fault := _fault(move):
        raise InvalidInputError(
            f"{state_name(level, phase)} has the move {brief(move)}, but {fault}"
        )
    rate = float(move[2])
    if rate and abs(move[0] - level) > LONGEST_JUMP:
        raise too_large(Limit.JUMP, move[0], move[1])
    return int(move[0]) if rate else level, move[1], rate, *(n for n in move[3:] if n is not None)


def wrong_total(level: int, phase: Hashable, total: float) -> InvalidInputError:
    return InvalidInputError(
        f"the moves of {state_name(level, phase)} add up to {total:.15g}, "
        + ("but probabilities cannot exceed 1" if total < math.inf else "which overflows")
    )


def endless_moves(level: int, phase: Hashable, limit: int) -> TooLargeError:
    return TooLargeError(
        f"{state_name(level, phase)} has more than the limit of {limit:,} moves",
        "end a loop over batch sizes once the rate is negligible, as with `if rate < 1e-18: break`",
    )


def too_large(limit: Limit, level: int, phase: Hashable) -> TooLargeError:
    state = state_name(level, phase)
    repeats = "give repeats_from if the levels repeat, or state the chain by its Levels"
    kind = TooLargeError if limit in (Limit.LEVELS, Limit.JUMP) else PhaseLimitError
    return kind(
        *{
            Limit.PHASES: (
                f"a level has more than the limit of {MOST_PHASES:,} phases, the latest in {state}",
                BOUND_THE_PHASES,
            ),
            Limit.LEVELS: (
                f"a move leads to {state}, far beyond the limit of {MOST_LEVELS:,} levels",
            ),
            Limit.STATES: (
                f"the rules reach more than the limit of {MOST_STATES:,} states",
                repeats,
            ),
            Limit.MOVES: (f"the rules make more than the limit of {MOST_MOVES:,} moves", repeats),
            Limit.JUMP: (
                f"a move jumps to {state}, by more than the limit of {LONGEST_JUMP:,} levels",
                "count the level in larger units",
            ),
        }[limit]
    )
