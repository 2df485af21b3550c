"""What stands around the numbers of a table: titles, a header and the labels of the rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from ..errors import InvalidInputError
from .lexing import ENTRY, NUMBER, Row
from .scale import stated_factor
from .triplets import triplet_columns

# A spreadsheet's #N/A or #### is a lost value, which must not pass for a comment or a label.
SHEET_ERROR = r"#(?:[A-Z/0]+[!?]|N/A|NV\b|#+[,;\t])"
_MISSING = re.compile(rf"(?i:[+-]?(?:nan|inf|infinity|na|n/a|null|none|true|false))|{SHEET_ERROR}")
# A state such as (0, 1), or R's [1,] and [,1].
_TUPLE = re.compile(r"[(\[](?=.*,)[\w ,'-]*[)\]]")
_INDEX_NAME = re.compile(r"(?i)(phase|state|index|from|unnamed: 0)s?\b.*")
_TOTAL = re.compile(r"(?i)(grand )?(total|sum)s?:?")


class Layout(NamedTuple):
    rows_above: int
    columns_left: int
    header: list[str]  # over the columns of numbers, if there is one
    has_row_labels: bool = False  # in the last of the columns on the left


def counts(cells: Iterable[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., written as integers."""
    cells = iter(cells)
    first = next(cells, "0")
    return first in ("0", "1") and all(c == str(k) for k, c in enumerate(cells, int(first) + 1))


def _is_word(cell: str) -> bool:
    if _MISSING.fullmatch(cell) or re.fullmatch(r"[(\[]?[+-]?[\d.]+[^\s]*", cell):
        return False
    # The letters of a legacy code page arrive as U+FFFD, but so does its dash before a number.
    return any(map(str.isalpha, cell)) or bool(re.fullmatch(r"\D*\ufffd\D*", cell))


def _is_name(cell: str) -> bool:
    return _is_word(cell) or bool(_TUPLE.fullmatch(cell))


def _is_title(cells: list[str], last: list[str]) -> bool:
    """Whether a leading line is text. A first row with a typing error must not be."""
    # In "Load 1/2" above rows without labels, the fraction belongs to the text.
    number = NUMBER if _is_word(cells[0]) and not _is_name(last[0]) else ENTRY
    numbers = sum(bool(number.fullmatch(cell)) for cell in cells)
    if numbers and (len(cells) == len(last) or 2 * numbers > len(cells)):
        return stated_factor(" ".join(cells)) is not None
    # Dashes stand for units that are left blank, in a row that lacks the label of the others.
    if not cells[0] and _is_name(last[0]) and set(cells[1:]) == {"-"}:
        return True
    return any(map(_is_name, cells)) or bool(re.fullmatch(r"[-=_*]{3,}", "".join(cells)))


def find_layout(
    where: str, rows: Callable[[], Iterator[Row]], last: list[str], fields: int, square: bool | None
) -> Layout:
    """`last` is the last row, and `fields` counts its cells with the empty ones at the end."""
    header: list[str] = []
    above = number = 0
    for number, top in rows():  # noqa: B007
        if not _is_title(top, last):
            break
        header, above = top, above + 1
    else:
        raise InvalidInputError(
            f"{where}, line {number}: found text, and no row of numbers before it; "
            "separate entries by commas, semicolons, tabs or spaces"
        )

    def body(skip: int = 0) -> Iterator[list[str]]:
        return (cells for _, cells in islice(rows(), above + skip, None))

    width = len(last)
    if len(header) == fields > width and all(len(cells) == width for cells in body()):
        raise InvalidInputError(
            f"{where}, line {number}, column {width + 1}: the column under {header[width]!r} "
            "is empty; write 0 for a zero"
        )
    left = 0
    while all(len(cells) > left + 1 and not cells[left] for cells in body()):
        left += 1
    header, top, width = header[left:], top[left:], width - left
    if _TOTAL.fullmatch(last[left]):
        raise InvalidInputError(f"{where}: the last row, {last[left]!r}, is no phase; remove it")
    if width >= 2:
        if _is_numeric_header(top, width, lambda: (cells[left] for cells in body(1))):
            return Layout(above + 1, left + 1, [], True)
        if _are_labels(header, width, lambda: (cells[left] for cells in body()), square):
            return Layout(above, left + 1, header[-(width - 1) :], True)
    return Layout(above, left, header)


def _same_names(header: list[str], column: Iterator[str]) -> bool:
    """In any order, which is checked once they are known to be labels."""
    return sorted(header) == sorted(islice(column, len(header) + 1))


def _is_numeric_header(top: list[str], width: int, column: Callable[[], Iterator[str]]) -> bool:
    """Whether a first row that holds no words labels the columns, as `column` does the rows."""
    # Above an index, pandas and R leave the corner empty, name it, or leave it out.
    corner, labels = (None, top) if len(top) == width - 1 else (top[0], top[1:])
    if len(labels) != width - 1 or (corner and not _is_word(corner)) or not any(column()):
        return False
    if corner == "" and counts(labels) and all(map(_is_name, column())):
        return True
    # Without a corner, the row may merely have lost an entry, so it must match in full.
    if corner is not None and counts(labels) and counts(column()):
        return True
    if corner and counts(labels) and sum(1 for _ in column()) == width - 1 > 1:
        return True
    agree = _same_names(labels, column())
    return agree and len(set(labels)) == len(labels) > 1 and (corner is not None or counts(labels))


def _are_labels(
    header: list[str], width: int, column: Callable[[], Iterator[str]], square: bool | None
) -> bool:
    def height() -> int:
        return sum(1 for _ in column())

    # MATLAB shows a sparse matrix as "(1,2) 0.5", which is no labelled column.
    if all(map(_is_name if width > 2 or header[:1] == [""] else _is_word, column())):
        return len(header) >= width - 1 or height() > 1
    if len(header) not in (width - 1, width):
        return False
    names = header[-(width - 1) :]
    if len(header) == width and _same_names(names, column()):
        return True
    if len(header) == width and header[0] == "":
        is_square = square is not False and height() == width - 1 > 1
        return is_square or bool(triplet_columns(names)) or counts(column())
    if not counts(column()):
        return False
    if header[0] == "" or triplet_columns(names):
        return True
    if len(header) == width:
        is_index = square or (square is None and _INDEX_NAME.fullmatch(header[0]))
        return bool(is_index) and height() == width - 1 > 1 and not triplet_columns(header)
    # R's header is one cell short, but so may a title be.
    is_default = all(re.fullmatch(rf"[VX]{k}", name) for k, name in enumerate(names, 1))
    return is_default or (square is not False and height() == width - 1 > 1)
