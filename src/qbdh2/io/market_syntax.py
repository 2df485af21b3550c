"""A quick proof that SciPy will read lines of Matrix Market as they are written.

Its reader stops at the first character it does not expect, so it takes 1,5 for 1 and 1.5D-3 for
1.5. A regular expression would find these, at four times the cost of the reading. So the digits
are dropped, and each three marks in a row are looked up among those that sound lines contain.
"""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

_SLICE = 2**17  # bytes, few enough to stay in the cache
_AFTER_DIGIT = 128  # added to a character
_DIGITS = bytes(digit + flag for digit in b"0123456789" for flag in (0, _AFTER_DIGIT))
_KINDS = {" ": 1, "\t": 1, "\n": 2, ".": 3, "e": 4, "E": 4, "-": 5, "+": 6}
# Four bits for each mark: its kind, which is 0 if unknown, and whether a digit comes before it.
_CODES = bytes(_KINDS.get(chr(k % _AFTER_DIGIT), 0) + 8 * (k >= _AFTER_DIGIT) for k in range(256))
_VALUES = [
    "".join(parts)
    for parts in product(("", "-"), ("1", "1.", ".1", "1.1"), ("", "e1", "e-1", "e+1"))
]


def _triples(text: bytes) -> NDArray[np.uint16]:
    characters = np.frombuffer(text, np.uint8)
    before, marked = characters[:-1], characters[1:].copy()
    # Padding becomes a 0, and is dropped with the digits.
    marked += ((marked == 32) & (before <= 32)).view(np.uint8) * np.uint8(16)
    marked += (before - np.uint8(48) < 10).view(np.uint8) * np.uint8(_AFTER_DIGIT)
    codes = np.frombuffer(marked.tobytes().translate(_CODES, _DIGITS), np.uint8).astype(np.uint16)
    triples: NDArray[np.uint16] = codes[:-2] * np.uint16(256)
    triples += codes[1:-1] * np.uint16(16)
    triples += codes[2:]
    return triples


@cache
def _grammar(indices: int, has_value: bool) -> tuple[bytes, NDArray[np.bool_]]:
    """Sound lines to go before a text, and which triples of marks are sound."""
    values = [[value] for value in _VALUES] if has_value else [[]]
    lines = [" ".join(["1"] * indices + value) + "\n" for value in values]
    sample = "".join(a + b + a + lines[0] + b for a, b in product(lines, lines))
    sound = np.zeros(16**3, bool)
    sound[_triples(f"\n{sample}".encode())] = True
    return f"\n{lines[0] * 2}".encode(), sound


def is_plain(text: bytes, indices: int, has_value: bool) -> bool:
    """Whether each line is so many whole numbers, then perhaps a value, and nothing else."""
    lead, sound = _grammar(indices, has_value)
    start = 0
    while start < len(text):
        stop = text.find(b"\n", start + _SLICE) + 1 or len(text)
        if not sound.take(_triples(lead + text[start:stop])).all():
            return False
        start = stop
    return text.isascii()
