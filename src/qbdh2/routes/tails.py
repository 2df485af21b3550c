"""The search for the level at which a tail falls below a probability."""

from __future__ import annotations

from ..errors import OutOfRangeError
from .protocol import Attempt
from .rewards import Reward

# The search gives up here: doubles cannot tell such a chain from an unstable one.
_FARTHEST = 2**200


def first_level_with_tail(attempt: Attempt, p: float) -> int:
    """The least n above 0 whose tail is at most p, unchecked."""
    low, high = 0, 1
    while attempt.mean(Reward(start=high)) > p:
        if (low := high) > _FARTHEST:
            raise OutOfRangeError("the tail does not decay")
        high *= 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if attempt.mean(Reward(start=middle)) > p else (low, middle)
    return high
