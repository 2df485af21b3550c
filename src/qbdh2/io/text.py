"""Delimited text, as spreadsheets, MATLAB, pandas, R and Fortran write it."""

from __future__ import annotations

import csv
import re
from typing import TypeAlias

import numpy as np

from qbdh2.errors import InvalidInputError
from qbdh2.io.checks import Block, dense_block
from qbdh2.io.lexing import NUMBER, check_decimal_marks, parse_numbers

_Rows: TypeAlias = list[tuple[int, list[str]]]  # the line number and its cells

# A spreadsheet's #N/A or #### is a lost value, which must not pass for a comment or a label.
_SHEET_ERROR = r"#(?:[A-Z/0]+[!?]|N/A|NV\b|#+[,;\t])"
_COMMENT = re.compile(rf"(?:^\s*(?=[#%!]|//)|(?<= )(?=[#%] *[^\W\d]))(?!{_SHEET_ERROR}).*")
_MISSING = re.compile(rf"(?i:[+-]?(?:nan|inf|infinity|na|n/a|null|none|true|false))|{_SHEET_ERROR}")
_BLANK = re.compile(r"""[\s,;|"]*""")


def read_text(path: str, lines: list[str]) -> Block:
    stripped = ((number, _without_comment(line)) for number, line in enumerate(lines, 1))
    content = [(number, line) for number, line in stripped if not _BLANK.fullmatch(line)]
    declared = re.fullmatch(r'"?sep=(.)"? *', content[0][1]) if content else None
    if declared:
        del content[0]
    if not content:
        raise InvalidInputError(f"{path}: holds no numbers")
    delimiter = declared[1] if declared else _delimiter(content)
    rows = [(number, _split(line, delimiter)) for number, line in content]
    fields = 0 if delimiter == " " else content[-1][1].count(delimiter) + 1
    rows, skipped = _without_labels(path, rows, fields)

    first_line, width = rows[0][0], len(rows[0][1])
    matrix = []
    for number, cells in rows:
        matrix.append(parse_numbers(f"{path}, line {number}", cells, skipped + 1))
        if len(cells) != width:
            raise InvalidInputError(
                f"{path}, line {number}: has {len(cells)} entries, but line {first_line} has "
                f"{width}; give every row in full, and start any other line with #"
            )
    # Semicolons are the custom of the countries where a point separates thousands.
    check_decimal_marks(path, rows, ".," if delimiter == ";" else ",")
    if delimiter == "," and not declared:
        _check_commas(path, rows)
    if delimiter == " ":
        _check_spaces(path, rows)
    _check_hidden_labels(path, rows)
    return dense_block(path, np.array(matrix))


def _without_comment(line: str) -> str:
    return _COMMENT.sub("", line) if re.search("[#%!/]", line) else line


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(word for word in line.replace("\t", " ").split(" ") if word)
    cells = line.split(delimiter)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except (csv.Error, ValueError):
            return [line]
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(content: list[tuple[int, str]]) -> str:
    """The separator that makes most numbers of the last lines, which are the least likely text."""
    sample = [line for _, line in content[-5:]]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [_split(line, delimiter) for line in sample if delimiter in line]
        numeric = [[bool(NUMBER.fullmatch(cell)) for cell in cells] for cells in rows]
        clean = sum(all(row[1:]) and any(row) for row in numeric if len(row) > 1)
        return clean, sum(map(sum, numeric))

    # In "1,5;2" a comma yields numbers too, but never beside the true separator.
    scores = {delimiter: score(delimiter) for delimiter in "\t;|, "}
    best = max(scores, key=scores.__getitem__)
    if best == "," and scores[best][0] == 0 and scores[";"][1]:
        return ";"
    if best == " " and any(re.search(r"\t *\t", line.strip()) for line in sample):
        return "\t"  # an empty cell must not vanish as white space
    return best if any(scores[best]) else " "


def _is_word(cell: str) -> bool:
    if _MISSING.fullmatch(cell) or re.fullmatch(r"[(\[]?[+-]?[\d.]+[^\s]*", cell):
        return False
    return any(map(str.isalpha, cell))


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a leading line is text. A first row with a typing error must not be."""
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
    if numbers and (len(cells) == width or 2 * numbers > len(cells)):
        return False
    return any(map(_is_word, cells)) or bool(re.fullmatch(r"[-=_*]{3,}", "".join(cells)))


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., written as integers."""
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in (0, 1))


def _without_labels(path: str, rows: _Rows, fields: int) -> tuple[_Rows, int]:
    """The rows without titles, header and row labels, and the number of columns dropped.

    `fields` counts the cells of a row with the empty ones at its end.
    """
    width = len(rows[-1][1])
    start = next((k for k, (_, cells) in enumerate(rows) if not _is_title(cells, width)), None)
    if start is None:
        raise InvalidInputError(
            f"{path}, line {rows[-1][0]}: found text, and no row of numbers before it; "
            "separate entries by commas, semicolons, tabs or spaces"
        )
    header = rows[start - 1][1] if start else []
    rows = rows[start:]
    if len(header) == fields > width and all(len(cells) == width for _, cells in rows):
        raise InvalidInputError(
            f"{path}, line {rows[0][0]}, column {width + 1}: the column under {header[width]!r} "
            "is empty; write 0 for a zero"
        )
    skipped = 0
    while all(len(cells) > skipped + 1 and not cells[skipped] for _, cells in rows):
        skipped += 1
    rows = [(number, cells[skipped:]) for number, cells in rows]
    header, width = header[skipped:], width - skipped
    if width < 2:
        return rows, skipped

    def labels(part: _Rows, indexed: bool) -> bool:
        column = [cells[0] for _, cells in part]
        named = all(map(_is_word, column)) and (len(column) > 1 or len(header) >= width - 1)
        return bool(column) and (named or (indexed and _counts(column)))

    # pandas and R leave the corner above an index empty, or leave it out.
    top = rows[0][1]
    if top[0] == "" and len(top) == width and _counts(top[1:]) and labels(rows[1:], True):
        rows = rows[1:]
    elif not labels(rows, len(header) == width and header[0] == ""):
        return rows, skipped
    return [(number, cells[1:]) for number, cells in rows], skipped + 1


def _check_commas(path: str, rows: _Rows) -> None:
    """Refuse commas that may be decimal marks, in a file that was split at them."""
    pairs = (",".join(row[k : k + 2]) for _, row in rows for k in range(0, len(row), 2))
    if len(rows[0][1]) % 2 or not all(map(NUMBER.fullmatch, pairs)):
        return
    # Nobody writes a number of its own as 05 or 25e-01.
    fraction = re.compile(r"0\d|\d\d+[eEdD]")
    padded = [row for row in rows if any(map(fraction.match, row[1][1::2]))]
    if padded or (len(rows[0][1]) == 2 and len(rows) != 2):
        number, cells = (padded or rows)[0]
        a, b = cells[:2]
        raise InvalidInputError(
            f"{path}, line {number}: '{a},{b}' is ambiguous, as the comma may mark decimals or "
            f"separate entries; write '{a}.{b}' for one number or '{a} {b}' for two"
        )


def _check_spaces(path: str, rows: _Rows) -> None:
    """Refuse spaces that separate thousands, which a group such as 000 gives away."""
    for number, cells in rows:
        if found := re.search(r"(?<!\S)-?[1-9]\d{0,2} 0\d\d(?!\d)\S*", " ".join(cells)):
            raise InvalidInputError(
                f"{path}, line {number}: {found[0]!r} is ambiguous, as it may be one number or "
                "two; write numbers without thousands separators or leading zeros"
            )


def _check_hidden_labels(path: str, rows: _Rows) -> None:
    """Refuse a first row or column that is as likely to number the phases as to be data."""
    number, top = rows[0]
    left = [cells[0] for _, cells in rows]
    height, width = len(rows), len(top)
    header = _counts(top) and height > 1 and (height == width + 1 > 2 or height != width > 2)
    index = _counts(left) and width > 1 and (width == height + 1 > 2 or width != height > 2)
    both = min(height, width) > 2 and _counts(top[1:]) and _counts(left[1:]) and top[0] == "0"
    if header or index or both:
        part, cells = ("column", left) if index else ("row", top)
        raise InvalidInputError(
            f"{path}, line {number}: the first {part} ({', '.join(cells[:3])}, ...) is ambiguous, "
            "as it may be labels or data; remove labels (in pandas: header=False, index=False), "
            f"or write {cells[1]}.0 for {cells[1]} to mark it as data"
        )
    if width == 3 and height > 3:
        places = {(cells[0], cells[1]) for _, cells in rows}
        if len(places) == height and all(i.isdigit() and j.isdigit() for i, j in places):
            raise InvalidInputError(
                f"{path}, line {number}: the lines are ambiguous, as they may be (row, column, "
                "value) triplets; save a sparse matrix as .mat or Matrix Market, or write "
                f"{top[0]}.0 for {top[0]} to mark them as the rows of a matrix"
            )
