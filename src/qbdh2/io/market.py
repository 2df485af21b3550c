"""Matrix Market files. SciPy reads the chunks that are plain, and the others go line by line."""

from __future__ import annotations

import inspect
import io
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.io
from numpy.typing import NDArray
from scipy import sparse

from qbdh2.errors import InvalidInputError
from qbdh2.io.checks import Block, check_fits, dense_block, not_a_matrix
from qbdh2.io.entries import check_phases, summed
from qbdh2.io.lexing import Line, Numbers, Row, chunks, count_lines, split_lines
from qbdh2.io.market_syntax import is_plain

_BANNER = re.compile(
    r"%+ ?matrixmarket matrix (coordinate|array) "
    r"(real|double|(?:unsigned-)?integer|complex|(?<=coordinate )pattern) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)
_INDEX = re.compile(r"\d{1,18}", re.ASCII)
_CHUNK = 2**22  # characters, as each call of SciPy's reader has a cost of its own
_WANTED = {1: "one value", 2: "a row and a column", 3: "a row, a column and a value"}

_Part = tuple[NDArray[Any], ...]  # the rows and columns, from 0, if there are any; then the values


class _Header(NamedTuple):
    line: int
    indices: int  # on each line: 2, or none in an array
    has_values: bool
    symmetry: str
    shape: tuple[int, int]
    entries: int


def is_market(head: list[str]) -> bool:
    # Missing the banner would read the sizes as an entry.
    return any(re.match(r"\W*matrixmarket\s+(matrix|vector)", line, re.I) for line in head)


def read_market(path: str) -> Block:
    header = _header(path)
    if header.entries > os.path.getsize(path) // 2:
        raise _miscounted(path, header, "the file is too small for them")
    return (_coordinate if header.indices else _array)(path, header)


def _rows(lines: Iterator[Line]) -> Iterator[Row]:
    return ((n, cells) for n, line in lines if (cells := line.split()) and cells[0][0] not in "%#")


def _header(path: str) -> _Header:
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
    number, sizes = next(_rows(lines), (start + 1, []))
    where = f"{path}, line {number}"
    if len(sizes) != 2 + coordinate or not all(map(_INDEX.fullmatch, sizes)):
        wanted = "rows, columns and entries" if coordinate else "rows and columns"
        raise InvalidInputError(f"{where}: expected the numbers of {wanted}")
    m, n = int(sizes[0]), int(sizes[1])
    check_phases(where, (m, n))
    if symmetry != "general" and m != n:
        raise InvalidInputError(f"{where}: a {symmetry} matrix cannot be {m} x {n}")
    stored = {"general": m * n, "skew-symmetric": m * (m - 1) // 2}.get(symmetry, m * (m + 1) // 2)
    count = int(sizes[2]) if coordinate else stored
    return _Header(number, 2 * coordinate, field != "pattern", symmetry, (m, n), count)


def _miscounted(path: str, header: _Header, finding: str) -> InvalidInputError:
    return InvalidInputError(
        f"{path}, line {header.line}: declares {header.entries} entries, but {finding}; "
        "the file is cut short, or its sizes are wrong"
    )


def _parts(path: str, header: _Header) -> Iterator[tuple[slice, _Part]]:
    """The entries of each chunk, with their position among all."""
    numbers, count = Numbers(path, first_column=None), 0
    for first, chunk in chunks(path, header.line + 1, _CHUNK):
        part = _by_scipy(header, chunk) or _by_scipy(header, _tidied(chunk))
        if part is None:
            part = _by_line(path, header, _rows(split_lines(path, first, chunk)), numbers)
        elif not numbers.has_seen(".") and (point := chunk.find(".")) >= 0:
            line = chunk[chunk.rfind("\n", 0, point) + 1 : chunk.find("\n", point)]
            numbers.parse([(first + chunk.count("\n", 0, point), line.split()[-1:])])
        start, count = count, count + len(part[0])
        if count <= header.entries:
            yield slice(start, count), part
    if count != header.entries:
        raise _miscounted(path, header, f"{count} lines follow")
    numbers.check_marks()


def _tidied(chunk: str) -> str:
    return chunk.replace(" \n", "\n").replace("\n\n", "\n").replace("D", "e").replace("d", "e")


def _by_scipy(header: _Header, chunk: str) -> _Part | None:
    text = chunk.encode()
    if not is_plain(text, header.indices, header.has_values):
        return None
    count = count_lines(text)
    field, (m, n) = "real" if header.has_values else "pattern", header.shape
    layout, sizes = (
        ("coordinate", f"{m} {n} {count}") if header.indices else ("array", f"{count} 1")
    )
    banner = f"%%MatrixMarket matrix {layout} {field} general\n{sizes}\n".encode()
    read: Any = scipy.io.mmread
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(read).parameters else {}
    with suppress(ValueError, OverflowError):  # an index out of range, which `_by_line` will name
        found = read(io.BytesIO(banner + text), **options)
        part: _Part = (found.row, found.col, found.data) if header.indices else (found.ravel(),)
        hollow = header.indices and header.symmetry == "skew-symmetric"
        if np.isfinite(part[-1]).all() and not (hollow and (part[0] == part[1]).any()):
            return part
    return None


def _by_line(path: str, header: _Header, rows: Iterator[Row], numbers: Numbers) -> _Part:
    (m, n), width = header.shape, header.indices + header.has_values
    places: list[int] = []

    def values() -> Iterator[Row]:
        for number, cells in rows:
            if len(cells) != width:
                raise InvalidInputError(f"{path}, line {number}: expected {_WANTED[width]}")
            if header.indices:
                i, j = (int(cell) if _INDEX.fullmatch(cell) else 0 for cell in cells[:2])
                if not (0 < i <= m and 0 < j <= n) or (i, header.symmetry) == (j, "skew-symmetric"):
                    raise InvalidInputError(
                        f"{path}, line {number}: ({cells[0][:20]}, {cells[1][:20]}) is not a place "
                        f"in a {header.symmetry} {m} x {n} matrix; indices count from 1"
                    )
                places.extend((i - 1, j - 1))
            yield number, cells[-1:] if header.has_values else ["1"]

    data = numbers.parse(values())
    return (np.array(places[::2]), np.array(places[1::2]), data) if header.indices else (data,)


def _coordinate(path: str, header: _Header) -> Block:
    rows, cols = np.empty((2, header.entries), np.int32)
    data = np.empty(header.entries)
    for span, part in _parts(path, header):
        rows[span], cols[span], data[span] = part
    if header.symmetry == "general":
        return summed(path, header.shape, rows, cols, data)
    _check_one_triangle(path, header, rows, cols)
    stored = summed(path, header.shape, rows, cols, data)
    del rows, cols, data
    mirror = stored.T.tocsr()
    if header.symmetry == "skew-symmetric":
        mirror.data *= -1
    else:
        mirror.data[mirror.tocoo(copy=False).row == mirror.indices] = 0
    return sparse.csr_array(stored + mirror)


def _check_one_triangle(path: str, header: _Header, rows: NDArray[Any], cols: NDArray[Any]) -> None:
    """An entry beside its mirror image would count twice, which nobody means."""
    above, below, n = rows < cols, rows > cols, header.shape[1]
    if above.any() and below.any():
        lower = rows[below].astype(np.int64) * n + cols[below]
        for place in np.intersect1d(lower, cols[above].astype(np.int64) * n + rows[above])[:1]:
            i, j = place // n + 1, place % n + 1
            raise InvalidInputError(
                f"{path}: entry ({j}, {i}) repeats ({i}, {j}); give one triangle of a "
                f"{header.symmetry} matrix, or call it general in the header"
            )


def _array(path: str, header: _Header) -> Block:
    m, n = header.shape
    check_fits(path, 8 * m * n)
    matrix = np.zeros((m, n))
    skew = header.symmetry == "skew-symmetric"
    # The file goes down the columns, from the top or from the diagonal.
    tops = np.zeros(n, np.int64) if header.symmetry == "general" else np.arange(n) + skew
    ends = np.cumsum(m - tops)
    for span, (values,) in _parts(path, header):
        first, last = np.searchsorted(ends, [span.start, span.stop - 1], side="right")
        for j in range(first, min(last + 1, n)):
            start, stop = max(span.start, ends[j] - m + tops[j]), min(span.stop, ends[j])
            rows = slice(m - ends[j] + start, m - ends[j] + stop)
            matrix[rows, j] = values[start - span.start : stop - span.start]
            if header.symmetry != "general":
                matrix[j, rows] = -matrix[rows, j] if skew else matrix[rows, j]
    return dense_block(path, matrix)
