"""Lines and numbers, as all the text formats spell them.

As strings, text takes tens of times its size, so files pass through here a chunk at a time.
"""

from __future__ import annotations

import codecs
import math
import re
from array import array
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import TypeAlias

import numpy as np

from .._types import Floats
from ..errors import InvalidInputError
from .checks import check_fits

Line: TypeAlias = tuple[int, str]  # with its number, from 1
Row: TypeAlias = tuple[int, list[str]]  # the number of a line, and its cells

# Fortran writes D or Q for E, and drops the letter before an exponent of three digits.
NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdDqQ][+-]?\d+)?|\d?[.,]\d+[+-][1-3]\d\d)", re.ASCII
)
ENTRY = re.compile(rf"{NUMBER.pattern}|([+-]?\d+(?:\.\d+)?) ?/ ?(\d+(?:\.\d+)?)", re.ASCII)
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-])")
# A number with a bare exponent that is short enough to be a typed sum; and Fortran's usual form.
_MAY_BE_SUM = re.compile(r"[+-]?\d?[.,]\d{1,5}[+-]\d+")
_PRINTED_EXPONENT = re.compile(r"[+-]?\d?[.,]\d+[EDQ][+-]\d\d")
_SUM = re.compile(r"[\d.] *[+-] *[\d.]")
_SPELLING = str.maketrans("dDqQ,", "eeee.")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:[.,'\s]\d{3})+(?:[.,]\d+)?")
_ACCOUNTING = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")
_NOT_CONTROL = bytes([*range(9, 14), *range(32, 256)])
_RESPELLED = {"\u2212": "-"} | dict.fromkeys("\x85\u2028\u2029", "\n")
# UTF-32 comes first, because its little-endian mark begins like that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CHUNK = 2**18  # characters
_BATCH = 2**14  # cells
BYTES_PER_CHARACTER = 40  # of a line, once it is split into short strings


def _encoding(path: str) -> str:
    with open(path, "rb") as stream:
        head = stream.read(400)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    for half, name in (head[1::2], "utf-16-le"), (head[::2], "utf-16-be"):
        if 2 * half.count(0) > len(half):
            return name
    return "utf-8"


def chunks(path: str, start: int = 1, size: int = _CHUNK) -> Iterator[Line]:
    """Runs of whole lines from line `start` on, each with the number of its first line."""
    number = 1
    # Bytes of a legacy code page are harmless in a label, and are refused in a number.
    with open(path, encoding=_encoding(path), errors="replace") as stream:
        while text := stream.read(size):
            text += stream.readline()
            if len(text) > 2 * size:
                check_fits(f"{path}, a line from {number} on", BYTES_PER_CHARACTER * len(text))
            text = text.lstrip("\ufeff").rstrip("\x1a")
            if not text.isascii():
                for old, new in _RESPELLED.items():
                    text = text.replace(old, new)
            text += "" if text.endswith("\n") else "\n"
            end = number + text.count("\n")
            if number >= start:
                yield number, text
            elif end > start:
                yield start, text.split("\n", start - number)[-1]
            number = end


def split_lines(path: str, first: int, chunk: str) -> Iterator[Line]:
    if controls := chunk.encode().translate(None, _NOT_CONTROL):
        line = first + chunk.count("\n", 0, chunk.index(chr(controls[0])))
        raise InvalidInputError(
            f"{path}, line {line}: holds binary data, so the file is damaged or of an unsupported "
            "kind; use .mat, .npz, .npy, .xlsx, Matrix Market or delimited text"
        )
    return enumerate(chunk.split("\n")[:-1], first)


def lines(path: str, start: int = 1) -> Iterator[Line]:
    """The lines of a text file in any usual encoding, with any line ending."""
    return chain.from_iterable(split_lines(path, *chunk) for chunk in chunks(path, start))


def parse_number(where: str, cell: str, fortran: bool = True) -> float:
    """Unless Fortran may have written it, 0.5-100 is a difference and not 0.5e-100."""
    if not cell:
        raise InvalidInputError(f"{where}: the entry is empty; write 0 for a zero")
    if (entry := ENTRY.fullmatch(cell)) and (fortran or not _SUM.search(cell)):
        if entry[2]:
            value = float(entry[1]) / (float(entry[2]) or math.nan)
        else:
            value = float(_BARE_EXPONENT.sub("e", cell.translate(_SPELLING)))
        if math.isfinite(value):
            return value
    cause = "is not a finite number; write entries like 0.25, 2.5e-1 or 1/4"
    if re.search(r"\d[ij]\)?$", cell):
        cause = "is complex; entries must be real"
    elif _SUM.search(cell):
        cause = "is a sum or a difference, and nothing is evaluated; write its value"
    elif _THOUSANDS.fullmatch(cell):
        cause = "has a separator between its thousands; remove it"
    elif _ACCOUNTING.fullmatch(cell):
        cause = "looks like an accountant's negative number; write the minus sign in front"
    raise InvalidInputError(f"{where}: {cell[:40]!r} {cause}")


class Numbers:
    """Parses the rows of one matrix. A comma is a decimal mark here, subject to `check_marks`."""

    def __init__(self, where: str, first_column: int | None = 1, *, fortran: bool = True) -> None:
        self._where, self._first_column, self._fortran = where, first_column, fortran
        self._first_marked: dict[str, Line] = {}
        self._surely_decimal: set[str] = set()
        self._possible_sum: tuple[str, str] | None = None

    def parse(self, rows: Iterable[Row]) -> Floats:
        """All the cells in one vector."""
        values = array("d")  # grows in place, where joining NumPy's arrays would double the peak
        batch: list[Row] = []
        size = 0
        try:
            for row in rows:
                batch.append(row)
                if (size := size + len(row[1])) >= _BATCH:
                    values.frombytes(self._parse_batch(batch).tobytes())
                    batch, size = [], 0
        finally:  # a bad entry is the better explanation of a later complaint about the rows
            values.frombytes(self._parse_batch(batch).tobytes())
        return np.frombuffer(values)

    def _parse_batch(self, rows: list[Row]) -> Floats:
        cells = list(chain.from_iterable(cells for _, cells in rows))
        text = "".join(cells)
        for mark in ".,":
            if mark in text and mark not in self._surely_decimal:
                self._note(mark, rows)
        # With other characters, NumPy would accept such spellings as 1_0 and nan.
        others = text.encode().translate(None, b"0123456789eE.+-")
        if not others.translate(None, b"dDqQ,"):
            cells = "\n".join(cells).translate(_SPELLING).split("\n") if others else cells
            with suppress(ValueError):
                if np.isfinite(values := np.array(cells, np.float64)).all():
                    return values
        return np.array([value for row in rows for value in self._parse_row(*row)])

    def _parse_row(self, number: int, cells: list[str]) -> Iterator[float]:
        where = f"{self._where}, line {number}"
        for k, cell in enumerate(cells, self._first_column or 0):
            place = f"{where}, column {k}" if self._first_column else where
            yield parse_number(place, cell, self._fortran)
            if not self._possible_sum and _MAY_BE_SUM.fullmatch(cell):
                self._possible_sum = place, cell

    def _note(self, mark: str, rows: list[Row]) -> None:
        for number, cell in ((n, cell) for n, cells in rows for cell in cells if mark in cell):
            self._first_marked.setdefault(mark, (number, cell))
            if not _GROUPED.fullmatch(cell):
                self._surely_decimal.add(mark)
                return

    def has_seen(self, mark: str) -> bool:
        return mark in self._first_marked

    def check_bare_exponents(self, rows: Iterable[Row]) -> None:
        """Refuse an entry such as 0.15-100, unless another of these rows looks like Fortran's."""
        cells = (cell for _, own in rows for cell in own)
        if self._possible_sum and not any(map(_PRINTED_EXPONENT.fullmatch, cells)):
            place, cell = self._possible_sum
            raise InvalidInputError(
                f"{place}: {cell!r} is ambiguous, as it may be a sum or a difference, or have "
                f"Fortran's exponent; write its value, or {_BARE_EXPONENT.sub('e', cell)}"
            )

    def check_marks(self, doubtful: str = ",") -> None:
        """Refuse mixed marks, and a mark in `doubtful` if it could always separate thousands."""
        first = self._first_marked
        if len(first) == 2:
            raise InvalidInputError(
                f"{self._where}, line {first[','][0]}: {first[','][1]!r} has a comma, but "
                f"{first['.'][1]!r} on line {first['.'][0]} has a point; use one decimal mark and "
                "no thousands separator"
            )
        for mark, (line, cell) in first.items():
            if mark in doubtful and mark not in self._surely_decimal:
                raise InvalidInputError(
                    f"{self._where}, line {line}: {cell!r} is ambiguous, as {mark!r} may mark "
                    f"decimals or thousands; write {cell}0 or {cell.replace(mark, '')}"
                )


def of_equal_width(where: str, rows: Iterable[Row]) -> Iterator[Row]:
    first_line = width = 0
    for number, cells in rows:
        yield number, cells
        if not first_line:
            first_line, width = number, len(cells)
        elif len(cells) != width:
            raise InvalidInputError(
                f"{where}, line {number}: has {len(cells)} entries, but line {first_line} has "
                f"{width}; give every row in full, and start any other line with #"
            )
