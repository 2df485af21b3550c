"""Delimited text, as spreadsheets, MATLAB, pandas, R and Fortran write it, split into cells."""

from __future__ import annotations

import csv
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np

from .._types import Floats
from ..errors import InvalidInputError
from .headers import SHEET_ERROR
from .lexing import ENTRY, Line, Row, chunks, lines
from .table import PADDED_GROUP, Table

COMMENT = re.compile(rf"(?:^\s*(?=[#%!]|//)|(?<= )(?=[#%] *[^\W\d]))(?!{SHEET_ERROR}).*")
_BLANK = re.compile(r"""[\s,;|"]*|```\w*\s*""")  # or the fence around pasted Markdown
_SAMPLE = 5  # lines


def _content(path: str, start: int = 1) -> Iterator[Line]:
    for number, line in lines(path, start):
        if "#" in line or "%" in line or "!" in line or "//" in line:
            line = COMMENT.sub("", line)
        if not _BLANK.fullmatch(line):
            yield number, line


def last_lines(path: str) -> list[Line]:
    """They are the least likely to be titles, so they tell the format."""
    starts = deque((first for first, _ in chunks(path)), maxlen=_SAMPLE + 1)
    tail = deque(_content(path, min(starts, default=1)), maxlen=_SAMPLE)
    return list(tail if len(tail) == _SAMPLE else deque(_content(path), maxlen=_SAMPLE))


def ends_table(last: str) -> bool:
    """A title may hold brackets, as code does, but a table ends in a row of numbers."""
    return "=" not in last and "]" not in last and bool(re.search(r'[\d.][\s,;|"]*$', last))


def text_table(path: str, tail: list[Line]) -> Table:
    first, line = next(_content(path), (0, ""))
    declared = re.fullmatch(r'"?sep=(.)"? *', line)
    start = first + 1 if declared else 1
    sample = [line for number, line in tail if number >= start]
    if not sample:
        raise InvalidInputError(f"{path}: holds no numbers")
    delimiter = declared[1] if declared else _delimiter(sample)

    def rows() -> Iterator[Row]:
        return ((number, _split(line, delimiter)) for number, line in _content(path, start))

    return Table(
        path,
        rows,
        last=_split(sample[-1], delimiter),
        fields=0 if delimiter == " " else sample[-1].count(delimiter) + 1,
        lines_before=lambda number: islice(lines(path), number - 1),
        delimiter=delimiter,
        is_guessed=not declared,
        plain_rows=partial(_plain_rows, path, delimiter),
    )


def _plain_rows(path: str, delimiter: str, start: int) -> Floats | None:
    """NumPy is several times as fast, but knows neither our other spellings nor their doubts."""

    def checked() -> Iterator[str]:
        for _, chunk in chunks(path, start):
            others = chunk.encode().translate(None, f"0123456789eE.+- \t\n{delimiter}".encode())
            if others or (delimiter == " " and PADDED_GROUP.search(chunk.replace("\t", " "))):
                raise ValueError
            yield from chunk.splitlines()

    if delimiter in ", \t":
        with suppress(ValueError):
            values = np.loadtxt(checked(), delimiter=delimiter.strip(" ") or None, ndmin=2)
            return values if np.isfinite(values).all() else None
    return None


def _split(line: str, delimiter: str) -> list[str]:
    # Only plain white space separates: a no-break space may stand between thousands.
    if delimiter == " " and line.isascii() and '"' not in line:
        return line.split()
    if delimiter == " ":
        line = " ".join(word for word in line.replace("\t", " ").split(" ") if word)
    cells = line.split(delimiter)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except (csv.Error, ValueError):
            return [line]
    cells = list(map(str.strip, cells))
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(sample: list[str]) -> str:
    """The separator that makes most numbers of these lines."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = (_split(line, delimiter) for line in sample if delimiter in line)
        numeric = [[bool(ENTRY.fullmatch(cell)) for cell in cells] for cells in rows]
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
