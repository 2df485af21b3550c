"""Read blocks from users' files. The content of a file decides its format, not its name."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from functools import partial

from ..errors import InvalidInputError
from .checks import Block, check_fits, damaged, reporting
from .entries import check_phases
from .lexing import chunks
from .literal import is_literal, read_literals
from .market import read_market
from .market_header import is_market
from .matlab import mat4_order, mat4_variables, mat5_variables
from .matlab73 import mat73_variables
from .nesting import Elements, Fields, Node, descend, find, listing, load
from .numpy_files import OTHER_SPREADSHEET, read_npy, read_npz
from .octave import is_octave, octave_variables
from .table import READINGS, Table
from .text import last_lines, text_table
from .xlsx import is_workbook, xlsx_sheets

__all__ = ["Block", "must_be_square", "read_block", "read_head", "read_model", "split_source"]

_ROLES = ("down", "local", "up")
_NAMINGS = (_ROLES, ("Am1", "A0", "A1"), ("B", "L", "F"))
_BOUNDARY = ("boundary_local", "boundary_up", "boundary_down")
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


def must_be_square(role: str) -> bool:
    return role not in ("boundary_up", "boundary_down")


def read_block(source: str, *, square: bool | None = None) -> Block:
    """Read one real, finite, two-dimensional matrix from `path` or `path:NAME`.

    Sparse matrices come back as `csr_array`. Single precision stays single, and all else becomes
    double. Any failure is an `InvalidInputError`. Knowing whether the block must be `square`
    settles some doubts about a table.
    """
    path, name = split_source(os.fspath(source))
    where, node, reading = path, _open(path), None
    if name is not None and not (isinstance(node, dict) and name in node):
        before, _, after = name.rpartition(":")
        if after in READINGS:
            name, reading = before or None, after
    if isinstance(node, dict):
        if name is None and len(node) > 1:
            raise InvalidInputError(
                f"{path}: holds several variables ({listing(node)}); "
                f"choose one, as in {path}:{next(iter(node))}"
            )
        where, node = descend(path, node, next(iter(node)) if name is None else name)
    elif name is not None:
        raise InvalidInputError(f"{path}: holds one matrix without a name; leave out :{name}")
    return _block(where, node, square, reading)


def _block(where: str, node: Node, square: bool | None, reading: str | None = None) -> Block:
    if isinstance(node, Elements):
        raise InvalidInputError(node.describe(where))
    if isinstance(node, dict):
        raise InvalidInputError(
            f"{where}: is a struct that holds {listing(node)}; choose a field, as in "
            f"{where}.{next(iter(node), 'NAME')}"
        )
    if isinstance(node, Table):
        with reporting(where):
            return node.block(square, reading)
    if reading:
        raise InvalidInputError(f"{where}: :{reading} applies only to delimited text and sheets")
    check_phases(where, node.shape)
    return node


def read_model(source: str) -> dict[str, Block]:
    """Read `down`, `local` and `up` from a file or a struct, with any boundary blocks there."""
    path, name = split_source(os.fspath(source))
    where, node = path, _open(path)
    if isinstance(node, dict) and (name is not None or len(node) == 1):
        where, node = descend(path, node, next(iter(node)) if name is None else name)
    if isinstance(node, Elements):
        raise InvalidInputError(f"{node.describe(where)}, for each of --down, --local and --up")
    if not isinstance(node, dict):
        raise InvalidInputError(
            f"{where}: is one matrix, but a model has three; give a .mat, .npz or .xlsx file that "
            "holds them all, or each with --down, --local and --up"
        )
    prefix = where + (":" if where == path else ".")
    naming = _naming(where, prefix, node)
    names = {role: find(where, node, name) for role, name in zip(_ROLES, naming, strict=True)}
    names |= {role: find(where, node, role) for role in _BOUNDARY}
    if naming == ("B", "L", "F") and (level_zero := find(where, node, "L0")):
        if names["boundary_local"]:
            raise InvalidInputError(
                f"{where}: is ambiguous, with both {level_zero} and {names['boundary_local']}; "
                f"remove one, or name each block: {_options(prefix)}"
            )
        names["boundary_local"] = level_zero
    return {
        role: _block(prefix + name, load(prefix + name, node[name]), must_be_square(role))
        for role, name in names.items()
        if name
    }


def _naming(where: str, prefix: str, fields: Fields) -> tuple[str, str, str]:
    present = {name.lower() for name in fields}
    complete = [names for names in _NAMINGS if {name.lower() for name in names} <= present]
    # Beside Am1, an A2 means either a second naming or a chain that jumps two levels.
    if {"a0", "a1", "a2"} <= present and complete in ([], [_NAMINGS[1]]):
        raise InvalidInputError(
            f"{where}: A0/A1/A2 is ambiguous, as A0 is the down block in some toolboxes and the up "
            f"block in others; name each block: --down {prefix}A0 --local {prefix}A1 "
            f"--up {prefix}A2, or with A0 and A2 exchanged"
        )
    if len(complete) > 1:
        raise InvalidInputError(
            f"{where}: is ambiguous, with both {' and '.join(map('/'.join, complete))}; "
            f"name each block: {_options(prefix)}"
        )
    if not complete:
        raise InvalidInputError(
            f"{where}: holds {listing(fields)}, but none of the sets "
            f"{', '.join(map('/'.join, _NAMINGS))} in full; name each block: {_options(prefix)}, "
            f"or a struct that holds them: {prefix}NAME"
        )
    return complete[0]


def _options(prefix: str) -> str:
    return " ".join(f"--{role} {prefix}NAME" for role in _ROLES)


def split_source(source: str) -> tuple[str, str | None]:
    """The longest prefix that exists is the path, so that paths and names may hold colons."""
    if not os.path.exists(source):
        for colon in reversed(list(re.finditer(":", source))):
            if os.path.isfile(source[: colon.start()]):
                return source[: colon.start()], source[colon.end() :]
    return source, None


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


def _open(path: str) -> Node:
    head = read_head(path)
    with reporting(path):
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
    tail = last_lines(path)
    if tail and is_literal(head, tail[-1][1]):
        return read_literals
    return partial(text_table, tail=tail)
