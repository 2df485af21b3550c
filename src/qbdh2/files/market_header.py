"""The banner and the sizes of a Matrix Market file."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import InvalidInputError
from .checks import check_fits, not_a_matrix
from .entries import check_phases
from .lexing import Line, Row, chunks

_BANNER = re.compile(
    r"%+ ?matrixmarket matrix (coordinate|array) "
    r"(real|double|(?:unsigned-)?integer|complex|(?<=coordinate )pattern) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)
INDEX = re.compile(r"\d{1,18}", re.ASCII)


class Header(NamedTuple):
    line: int
    indices: int  # on each line: 2, or none in an array
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int

    @property
    def has_values(self) -> bool:
        return self.field != "pattern"

    def miscounted(self, path: str, finding: str) -> InvalidInputError:
        return InvalidInputError(
            f"{path}, line {self.line}: declares {self.entries} entries, but {finding}; "
            "the file is cut short, or its sizes are wrong"
        )


def is_market(head: list[str]) -> bool:
    # Missing the banner would read the sizes as an entry.
    return any(re.match(r"\W*matrixmarket\s+(matrix|vector)", line, re.I) for line in head)


def without_comments(lines: Iterator[Line]) -> Iterator[Row]:
    return ((n, cells) for n, line in lines if (cells := line.split()) and cells[0][0] not in "%#")


def read_header(path: str) -> Header:
    """Sizes that neither the file nor the memory could hold are refused here."""
    lines = (
        (number, line[0])
        for first, chunk in chunks(path)
        for number, line in enumerate(re.finditer(".*\n", chunk), first)
    )
    start, line = next((line for line in lines if "matrixmarket" in line[1].lower()), (1, ""))
    banner = _BANNER.fullmatch(" ".join(line.lower().split()).strip('",; '))
    if not banner:
        raise InvalidInputError(
            f"{path}, line {start}: expected a header such as "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    layout, field, symmetry = banner.groups()
    if field == "complex":
        raise not_a_matrix(path, "complex numbers")
    coordinate = layout == "coordinate"
    number, sizes = next(without_comments(lines), (start + 1, []))
    where = f"{path}, line {number}"
    if len(sizes) != 2 + coordinate or not all(map(INDEX.fullmatch, sizes)):
        wanted = "rows, columns and entries" if coordinate else "rows and columns"
        raise InvalidInputError(f"{where}: expected the numbers of {wanted}")
    m, n = int(sizes[0]), int(sizes[1])
    check_phases(where, (m, n))
    if symmetry != "general" and m != n:
        raise InvalidInputError(f"{where}: a {symmetry} matrix cannot be {m} x {n}")
    stored = {"general": m * n, "skew-symmetric": m * (m - 1) // 2}.get(symmetry, m * (m + 1) // 2)
    count = int(sizes[2]) if coordinate else stored
    header = Header(number, 2 * coordinate, field, symmetry, (m, n), count)
    if count > os.path.getsize(path) // 2:
        raise header.miscounted(path, "the file is too small for them")
    if not coordinate:
        check_fits(path, 8 * m * n)
    return header
