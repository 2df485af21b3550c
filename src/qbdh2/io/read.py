"""Read blocks from users' files. The content of a file decides its format, not its name."""

from __future__ import annotations

import os
import re
from pathlib import Path

from qbdh2.errors import InvalidInputError
from qbdh2.io.checks import Block, Variables, check_fits, damaged, reporting
from qbdh2.io.lexing import decode_lines
from qbdh2.io.market import is_market, read_market
from qbdh2.io.matlab import mat4_order, mat4_variables, mat5_variables
from qbdh2.io.matlab73 import mat73_variables
from qbdh2.io.numpy_files import read_npy, read_npz
from qbdh2.io.octave import is_octave, octave_variables
from qbdh2.io.text import read_text

__all__ = ["Block", "read_block", "read_head", "read_model", "split_source"]

_ROLES = ("down", "local", "up")
_NAMINGS = (_ROLES, ("Am1", "A0", "A1"), ("B", "L", "F"))
_BOUNDARY = ("boundary_local", "boundary_up", "boundary_down")
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "spreadsheets are not supported; save the sheet as CSV",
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


def read_block(source: str) -> Block:
    """Read one real, finite, two-dimensional matrix from `path` or `path:NAME`.

    Sparse matrices come back as `csr_array`. Single precision stays single, and all else becomes
    double. Any failure is an `InvalidInputError`.
    """
    path, name = split_source(os.fspath(source))
    content = _open(path)
    if not isinstance(content, dict):
        if name is not None:
            raise InvalidInputError(f"{path}: holds one matrix without a name; leave out :{name}")
        return content
    if name is None:
        if len(content) > 1:
            raise InvalidInputError(
                f"{path}: holds several variables ({_listing(content)}); "
                f"choose one, as in {path}:{next(iter(content))}"
            )
        (name,) = content
    found = name if name in content else _find(path, content, name)
    if found is None:
        raise InvalidInputError(f"{path}: has no variable {name!r}; it holds {_listing(content)}")
    return _load(path, content, found)


def read_model(path: str) -> dict[str, Block]:
    """Read `down`, `local` and `up` from one file, with those boundary blocks that it holds."""
    path, name = split_source(os.fspath(path))
    content = _open(path)
    if name is not None or not isinstance(content, dict):
        source = path if name is None else f"{path}:{name}"
        raise InvalidInputError(
            f"{source}: is one matrix, but a model has three; give a .mat or .npz file that "
            "holds them all, or each with --down, --local and --up"
        )
    naming = _naming(path, content)
    names = {role: _find(path, content, name) for role, name in zip(_ROLES, naming, strict=True)}
    names |= {role: _find(path, content, role) for role in _BOUNDARY}
    if naming == ("B", "L", "F") and (level_zero := _find(path, content, "L0")):
        if names["boundary_local"]:
            raise InvalidInputError(
                f"{path}: is ambiguous, with both {level_zero} and {names['boundary_local']}; "
                f"remove one, or name each block: {_options(path)}"
            )
        names["boundary_local"] = level_zero
    return {role: _load(path, content, name) for role, name in names.items() if name}


def _naming(path: str, variables: Variables) -> tuple[str, str, str]:
    present = {name.lower() for name in variables}
    complete = [names for names in _NAMINGS if {name.lower() for name in names} <= present]
    # Beside Am1, an A2 means either a second naming or a chain that jumps two levels.
    if {"a0", "a1", "a2"} <= present and complete in ([], [_NAMINGS[1]]):
        raise InvalidInputError(
            f"{path}: A0/A1/A2 is ambiguous, as A0 is the down block in some toolboxes and the up "
            f"block in others; name each block: --down {path}:A0 --local {path}:A1 --up {path}:A2, "
            "or with A0 and A2 exchanged"
        )
    if len(complete) > 1:
        raise InvalidInputError(
            f"{path}: is ambiguous, with both {' and '.join(map('/'.join, complete))}; "
            f"name each block: {_options(path)}"
        )
    if not complete:
        raise InvalidInputError(
            f"{path}: holds {_listing(variables)}, but none of the sets "
            f"{', '.join(map('/'.join, _NAMINGS))} in full; name each block: {_options(path)} "
            "(save the fields of a struct with save -struct)"
        )
    return complete[0]


def _options(path: str) -> str:
    return " ".join(f"--{role} {path}:NAME" for role in _ROLES)


def _listing(variables: Variables) -> str:
    return ", ".join(list(variables)[:20]) + (", ..." if len(variables) > 20 else "")


def _find(path: str, variables: Variables, name: str) -> str | None:
    matches = [found for found in variables if found.lower() == name.lower()]
    if len(matches) > 1:
        raise InvalidInputError(
            f"{path}: is ambiguous, as {' and '.join(matches)} differ only in case; "
            f"choose one, as in {path}:{matches[0]}"
        )
    return matches[0] if matches else None


def _load(path: str, variables: Variables, name: str) -> Block:
    with reporting(f"{path}:{name}"):
        return variables[name]()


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


def _open(path: str) -> Block | Variables:
    head = read_head(path)
    with reporting(path):
        content = _by_format(path, head)
    if isinstance(content, dict) and not content:
        raise InvalidInputError(f"{path}: holds no variables")
    return content


def _by_format(path: str, head: bytes) -> Block | Variables:
    if head.startswith(b"\x93NUMPY"):
        return read_npy(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(path)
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
    check_fits(path, 4 * os.path.getsize(path))  # as strings, text takes many times its size
    lines = decode_lines(path, Path(path).read_bytes())
    if is_octave(lines):
        return octave_variables(path, lines)
    if is_market(lines) or path.lower().endswith(".mtx"):
        return read_market(path, lines)
    return read_text(path, lines)
