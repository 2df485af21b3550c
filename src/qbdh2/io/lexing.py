"""Lines and numbers, as all the text formats spell them."""

from __future__ import annotations

import codecs
import re

import numpy as np

from qbdh2._types import Floats
from qbdh2.errors import InvalidInputError

# Fortran writes D or Q for E, and drops the letter before an exponent of three digits.
NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdDqQ][+-]?\d+)?|\d?[.,]\d+[+-][1-3]\d\d)", re.ASCII
)
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-])")
_SPELLING = str.maketrans("dDqQ,", "eeee.")
_PLAIN = re.compile(r"[0-9eE.+-]*")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
# UTF-32 comes first, because its little-endian mark begins like that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode_lines(path: str, raw: bytes) -> list[str]:
    """The lines of a text file in any usual encoding, with any line ending."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8":
        even, odd = raw[0:400:2], raw[1:400:2]
        if 2 * odd.count(0) > len(odd):
            encoding = "utf-16-le"
        elif 2 * even.count(0) > len(even):
            encoding = "utf-16-be"
    # Bytes of a legacy code page are harmless in a label, and are refused in a number.
    text = raw.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    for old, new in ("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\u2212", "-"):
        text = text.replace(old, new)
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InvalidInputError(
            f"{path}, line {line}: holds binary data, so the file is damaged or of an unsupported "
            "kind; use .mat, .npz, .npy, Matrix Market or delimited text"
        )
    return re.split("[\n\x85\u2028\u2029]", text)


def parse_numbers(where: str, cells: list[str], first_column: int = 1) -> Floats:
    """The values of one line. A comma is a decimal mark here: see `check_decimal_marks`."""
    if _PLAIN.fullmatch("".join(cells)):
        try:
            values = np.array(cells, dtype=np.float64)
        except ValueError:
            pass
        else:
            if np.isfinite(values).all():
                return values
    return np.array(
        [parse_number(f"{where}, column {k}", cell) for k, cell in enumerate(cells, first_column)]
    )


def parse_number(where: str, cell: str) -> float:
    if not cell:
        raise InvalidInputError(f"{where}: the entry is empty; write 0 for a zero")
    if NUMBER.fullmatch(cell):
        value = float(_BARE_EXPONENT.sub("e", cell.translate(_SPELLING)))
        if abs(value) != float("inf"):
            return value
    cause = "is not a finite number; write entries like 0.25 or 2.5e-1"
    if re.search(r"\d[ij]\)?$", cell):
        cause = "is complex; entries must be real"
    raise InvalidInputError(f"{where}: {cell[:40]!r} {cause}")


def check_decimal_marks(path: str, rows: list[tuple[int, list[str]]], doubtful: str = ",") -> None:
    """Refuse mixed marks, and a mark in `doubtful` if it could always separate thousands."""
    first: dict[str, tuple[int, str]] = {}
    for mark in ".,":
        for line, cells in rows:
            if mark in "".join(cells):
                first[mark] = line, next(cell for cell in cells if mark in cell)
                break
    if len(first) == 2:
        raise InvalidInputError(
            f"{path}, line {first[','][0]}: {first[','][1]!r} has a comma, but {first['.'][1]!r} "
            f"on line {first['.'][0]} has a point; use one decimal mark and no thousands separator"
        )
    for mark, (line, cell) in first.items():
        marked = (cell for _, cells in rows for cell in cells if mark in cell)
        if mark in doubtful and all(map(_GROUPED.fullmatch, marked)):
            raise InvalidInputError(
                f"{path}, line {line}: {cell!r} is ambiguous, as {mark!r} may mark decimals or "
                f"thousands; write {cell}0 or {cell.replace(mark, '')}"
            )
