"""The library's messages, reworded for someone who has flags and no Python."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InvalidInputError

_REWORDINGS = (
    (r"\bnormalize=True", "--normalize"),
    (r"`time`", "--time"),
    (r'\bengine="(\w+)"', r"--engine \1"),
    (r"\bmax_steps\b", "--max-steps"),
    (r"\bleaf_size\b", "--leaf-size"),
    (r"\b(smaller|larger) eps\b", r"\1 --eps"),
    (r"\bgive boundary\.(\w+)", r"give --boundary-\1"),
    (r"\bboundary\.(local|up|down)\b", r"boundary_\1"),
    (r"\ba Boundary\b", "--boundary-local"),
    (r"; solve\(\) still gives G", ""),
    (r"The best iterate is in this error's \.solution, and", "For the best iterate,"),
)
_PLACE = re.compile(r"\b(row|phase) \d|\[\d+, \d+\]")


def reworded(message: object) -> str:
    """Not for the readers' messages, which hold the user's own file names and count from 1."""
    text = str(message)
    for pattern, replacement in _REWORDINGS:
        text = re.sub(pattern, replacement, text)
    return f"{text} (rows, columns and phases count from 0)" if _PLACE.search(text) else text


def cause_of(error: Exception) -> str:
    return reworded(error) or "out of memory"


@contextmanager
def in_flags() -> Iterator[None]:
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(reworded(error)) from None


def tell(message: str) -> None:
    # Without a standard error, print would fall back on the standard output.
    if sys.stderr is not None:
        print(f"qbdh2: {message}", file=sys.stderr)
