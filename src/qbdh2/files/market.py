"""Matrix Market files. SciPy reads what is plain, whole or by chunks; the rest goes line by line.

Its reader stops at a character that it does not expect, and so takes 1,5 for 1. C checks the text
first, as a regular expression would take four times as long as the reading.
"""

from __future__ import annotations

import io
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray
from scipy import sparse

from .._machine import usable_cores
from ..errors import InvalidInputError
from ..native.text import count_plain_lines
from .checks import Block, dense_block, read_with_scipy, sparse_block
from .entries import summed
from .lexing import Numbers, Row, chunks, split_lines
from .market_header import INDEX, Header, read_header, without_comments
from .threads import reading_threads

_CHUNK = 2**21  # characters, as each call of SciPy's reader has a cost of its own
_MOST_THREADS = 4  # each holds pieces of the text, and a stack
_WANTED = {1: "one value", 2: "a row and a column", 3: "a row, a column and a value"}

_Part = tuple[NDArray[Any], ...]  # the rows and columns, from 0, if there are any; then the values


def read_market(path: str) -> Block:
    header = read_header(path)
    # The slower way names the line of whatever is wrong, and may yet read what SciPy cannot.
    with suppress(ValueError, OverflowError, OSError, TypeError):
        if _is_plain(path, header) and (block := _at_once(path, header)) is not None:
            return block
    return (_coordinate if header.indices else _array)(path, header)


def _is_plain(path: str, header: Header) -> bool:
    """Whether SciPy would read the whole file as it is written, and in little memory."""
    integers = "integer" in header.field
    if header.symmetry not in ("general", "symmetric") or (integers and not header.indices):
        return False
    fields, count = (header.indices + integers, header.has_values and not integers), 0
    with open(path, "rb") as stream:
        for _ in range(header.line):
            stream.readline()
        while text := stream.read(_CHUNK // 8) + stream.readline():
            text += b"\n" * text[-1:].isdigit()
            if (lines := count_plain_lines(text, *fields)) < 0:
                return False
            count += lines
    return count == header.entries


def _mmread(source: str | io.BytesIO, size: int) -> Any:
    with reading_threads(min(usable_cores(), _MOST_THREADS, 1 + size // _CHUNK)):
        return read_with_scipy(scipy.io.mmread, source)


def _at_once(path: str, header: Header) -> Block | None:
    found = _mmread(path, os.path.getsize(path))
    if not header.indices:
        return dense_block(path, found)
    if header.symmetry == "general":
        return summed(path, header.shape, found.row, found.col, found.data)
    # SciPy has added the mirror image, so a repeat may be an entry given in both triangles.
    matrix: Any = sparse_block(path, header.shape, found.row, found.col, found.data)
    return matrix if matrix.nnz == found.nnz else None


def _parts(path: str, header: Header) -> Iterator[tuple[slice, _Part]]:
    """The entries of each chunk, with their position among all."""
    numbers, count = Numbers(path, first_column=None), 0
    for first, chunk in chunks(path, header.line + 1, _CHUNK):
        part = _by_scipy(header, chunk.replace("D", "e").replace("d", "e").encode())
        if part is None:
            rows = without_comments(split_lines(path, first, chunk))
            part = _by_line(path, header, rows, numbers)
        elif not numbers.has_seen(".") and (point := chunk.find(".")) >= 0:
            line = chunk[chunk.rfind("\n", 0, point) + 1 : chunk.find("\n", point)]
            numbers.parse([(first + chunk.count("\n", 0, point), line.split()[-1:])])
        start, count = count, count + len(part[0])
        if count <= header.entries:
            yield slice(start, count), part
    if count != header.entries:
        raise header.miscounted(path, f"{count} lines follow")
    numbers.check_marks()


def _by_scipy(header: Header, text: bytes) -> _Part | None:
    count = count_plain_lines(text, header.indices, header.has_values)
    if count <= 0:
        return None
    field, (m, n) = "real" if header.has_values else "pattern", header.shape
    layout, sizes = (
        ("coordinate", f"{m} {n} {count}") if header.indices else ("array", f"{count} 1")
    )
    banner = f"%%MatrixMarket matrix {layout} {field} general\n{sizes}\n".encode()
    with suppress(ValueError, OverflowError):  # an index out of range, which `_by_line` will name
        found = _mmread(io.BytesIO(banner + text), len(text))
        part: _Part = (found.row, found.col, found.data) if header.indices else (found.ravel(),)
        hollow = header.indices and header.symmetry == "skew-symmetric"
        if np.isfinite(part[-1]).all() and not (hollow and (part[0] == part[1]).any()):
            return part
    return None


def _by_line(path: str, header: Header, rows: Iterator[Row], numbers: Numbers) -> _Part:
    (m, n), width = header.shape, header.indices + header.has_values
    places: list[int] = []

    def values() -> Iterator[Row]:
        for number, cells in rows:
            if len(cells) != width:
                raise InvalidInputError(f"{path}, line {number}: expected {_WANTED[width]}")
            if header.indices:
                i, j = (int(cell) if INDEX.fullmatch(cell) else 0 for cell in cells[:2])
                if not (0 < i <= m and 0 < j <= n) or (i, header.symmetry) == (j, "skew-symmetric"):
                    raise InvalidInputError(
                        f"{path}, line {number}: ({cells[0][:20]}, {cells[1][:20]}) is not a place "
                        f"in a {header.symmetry} {m} x {n} matrix; indices count from 1"
                    )
                places.extend((i - 1, j - 1))
            yield number, cells[-1:] if header.has_values else ["1"]

    data = numbers.parse(values())
    return (np.array(places[::2]), np.array(places[1::2]), data) if header.indices else (data,)


def _coordinate(path: str, header: Header) -> Block:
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


def _check_one_triangle(path: str, header: Header, rows: NDArray[Any], cols: NDArray[Any]) -> None:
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


def _array(path: str, header: Header) -> Block:
    m, n = header.shape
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
