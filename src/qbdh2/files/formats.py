"""The choice of a reader. The content of a file decides its format, not its name."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from ..errors import InvalidInputError
from .checks import DamagedError, check_fits, damaged, reporting
from .lexing import chunks
from .lists import check_not_shortened, is_json_object, is_lists, read_json_object, read_lists
from .literal import is_literal, read_literals
from .market import read_market
from .market_header import is_market
from .matlab import mat4_order, mat4_variables, mat5_variables
from .matlab73 import mat73_variables
from .nesting import Node
from .numpy_files import OTHER_SPREADSHEET, read_npy, read_npz
from .octave import is_octave, octave_variables
from .text import ends_table, last_lines, text_table
from .xlsx import is_workbook, xlsx_sheets

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": OTHER_SPREADSHEET,
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"BZh9": "is compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "is compressed with xz; unpack it first",
    b"Octave-1-": "Octave's binary format is not supported; save it with -v7",
    b"\x89HDF": "is HDF5, but not a MAT-file; save it with -v7, or as .npz",
    b"%PDF": "PDF is not supported; save the matrix as CSV",
    b"{\\rtf": "rich text is not supported; save it as plain text",
    **{
        bytes([0x80, protocol]): "is a pickle, which is never loaded; use numpy.savez"
        for protocol in range(2, 6)
    },
}


def read_head(path: str) -> bytes:
    """The first bytes of a regular file."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InvalidInputError(f"{path}: is a folder, pipe or device; give a regular file")
    try:
        with open(path, "rb") as stream:
            return stream.read(128)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InvalidInputError(f"{path}: cannot be opened: {cause}") from None


@contextmanager
def explaining_damage(path: str) -> Iterator[None]:
    try:
        yield
    except DamagedError as error:
        head = read_head(path)
        if not (head.startswith((b"MATLAB", b"\x93NUMPY", b"PK")) or mat4_order(head)):
            raise
        raise DamagedError(
            f"{error}, in binary mode: a likely cause is that it was copied as text, which changes "
            "the bytes that look like line endings"
        ) from error.__cause__


def open_file(path: str) -> Node:
    head = read_head(path)
    with explaining_damage(path), reporting(path):
        content = _by_format(path, head)
    if isinstance(content, dict) and not content:
        raise InvalidInputError(f"{path}: holds no variables, or no numbers")
    return content


def _by_format(path: str, head: bytes) -> Node:
    if head.startswith(b"\x93NUMPY"):
        return read_npy(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return xlsx_sheets(path) if is_workbook(path) else read_npz(path)
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return mat5_variables(path)
    if head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        return mat73_variables(path)
    if re.match(rb"MATLAB \d\.\d MAT-file", head):
        raise damaged(path, "the MAT-file header is cut short or altered")
    if mat4_order(head):
        return mat4_variables(path)
    for signature, cause in _UNSUPPORTED.items():
        if head.startswith(signature):
            raise InvalidInputError(f"{path}: {cause}")
    return _text_reader(path)(path)


def _text_reader(path: str) -> Callable[[str], Node]:
    """Chosen apart from the reading, since the lines that tell the format may be the whole file."""
    check_fits(path, 4 * os.path.getsize(path))  # "0," becomes eight bytes
    head = next(chunks(path), (1, ""))[1].split("\n", 1000)[:-1]
    if is_octave(head[:50]):
        return octave_variables
    if is_market(head[:50]) or path.lower().endswith(".mtx"):
        return read_market
    if is_json_object(head[:50]):
        return read_json_object
    tail = last_lines(path)
    check_not_shortened(path, tail)
    if tail and not ends_table(tail[-1][1]):
        if is_lists(head):
            return read_lists
        if is_literal(head):
            return read_literals
    return partial(text_table, tail=tail)
