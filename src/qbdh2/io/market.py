"""Matrix Market files.

SciPy's reader stops at the first character it does not expect, so it reads 1,5 as 1 and
1.5D-3 as 1.5. Every line is therefore checked, and respelled if need be, before it gets there.
"""

from __future__ import annotations

import inspect
import io
import re
from typing import Any

import numpy as np
import scipy.io

from qbdh2.errors import InvalidInputError
from qbdh2.io.checks import (
    Block,
    check_shape,
    dense_block,
    not_a_matrix,
    reporting,
    sparse_block,
)
from qbdh2.io.lexing import check_decimal_marks, parse_number

_BANNER = re.compile(
    r"%+ ?matrixmarket matrix (coordinate|array) (real|double|integer|complex|pattern) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][+-]?\d\d?)?", re.ASCII)
_INDEX = re.compile(r"\d{1,18}", re.ASCII)


def is_market(lines: list[str]) -> bool:
    # Missing the banner would read the triplets as a matrix of three columns.
    return any(re.match(r"\W*matrixmarket\s+(matrix|vector)", line, re.I) for line in lines[:50])


def read_market(path: str, lines: list[str]) -> Block:
    start = next((k for k, line in enumerate(lines) if "matrixmarket" in line.lower()), 0)
    banner = _BANNER.fullmatch(" ".join(lines[start].lower().split()))
    if not banner:
        raise InvalidInputError(
            f"{path}, line {start + 1}: expected a header such as "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    layout, field, symmetry = banner.groups()
    if field in ("complex", "pattern"):
        raise not_a_matrix(path, "complex numbers" if field == "complex" else "only a pattern")
    coordinate = layout == "coordinate"
    rows = [
        (number, cells)
        for number, line in enumerate(lines[start:], start + 1)
        if (cells := line.split()) and cells[0][0] not in "%#"
    ]
    number, sizes = rows.pop(0) if rows else (len(lines), [])
    where = f"{path}, line {number}"
    if len(sizes) != 2 + coordinate or not all(map(_INDEX.fullmatch, sizes)):
        wanted = "rows, columns and entries" if coordinate else "rows and columns"
        raise InvalidInputError(f"{where}: expected the numbers of {wanted}")
    m, n = int(sizes[0]), int(sizes[1])
    check_shape(where, (m, n))
    if symmetry != "general" and m != n:
        raise InvalidInputError(f"{where}: a {symmetry} matrix cannot be {m} x {n}")
    stored = {"general": m * n, "skew-symmetric": m * (m - 1) // 2}.get(symmetry, m * (m + 1) // 2)
    count = int(sizes[2]) if coordinate else stored
    if len(rows) != count:
        raise InvalidInputError(
            f"{where}: declares {count} entries, but {len(rows)} lines follow; "
            "the file is cut short, or its sizes are wrong"
        )
    if count == 0:
        none = np.zeros(0, np.int64)
        return sparse_block(path, (m, n), none, none, none)

    clean = [f"%%MatrixMarket matrix {layout} real {symmetry}", " ".join(sizes)]
    for number, cells in rows:
        if len(cells) != (3 if coordinate else 1):
            wanted = "a row, a column and a value" if coordinate else "one value"
            raise InvalidInputError(f"{path}, line {number}: expected {wanted}")
        value = cells[-1]
        if not _PLAIN.fullmatch(value):
            value = repr(parse_number(f"{path}, line {number}", value))
        clean.append(" ".join([*cells[:-1], value]))
    check_decimal_marks(path, rows)
    if coordinate:
        _check_places(path, rows, m, n, symmetry)

    with reporting(path):
        read: Any = scipy.io.mmread
        options = {"spmatrix": False} if "spmatrix" in inspect.signature(read).parameters else {}
        matrix = read(io.BytesIO("\n".join([*clean, ""]).encode()), **options)
    if coordinate:
        return sparse_block(path, (m, n), matrix.row, matrix.col, matrix.data)
    return dense_block(path, matrix)


def _check_places(
    path: str, rows: list[tuple[int, list[str]]], m: int, n: int, symmetry: str
) -> None:
    seen: dict[int, int] = {}
    for number, (row, column, _) in rows:
        i, j = (int(cell) if _INDEX.fullmatch(cell) else 0 for cell in (row, column))
        if not (1 <= i <= m and 1 <= j <= n) or (i == j and symmetry == "skew-symmetric"):
            raise InvalidInputError(
                f"{path}, line {number}: ({row}, {column}) is not a place in a {symmetry} "
                f"{m} x {n} matrix; indices count from 1"
            )
        if symmetry != "general" and i < j:
            i, j = j, i
        # Some programs add repeated entries, and others keep the last.
        if (earlier := seen.setdefault(i * n + j, number)) != number:
            raise InvalidInputError(
                f"{path}, line {number}: entry ({row}, {column}) repeats line {earlier}; "
                "give each entry once, and one triangle of a symmetric matrix"
            )
