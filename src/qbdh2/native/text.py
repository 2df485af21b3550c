"""The core's check of lines of numbers."""

from __future__ import annotations

from .._core import lib


def count_plain_lines(text: bytes, indices: int, values: int) -> int:
    """How many there are, if each has just so many whole and decimal numbers; otherwise -1."""
    return int(lib.qh_count_plain_lines(text, len(text), indices, values))
