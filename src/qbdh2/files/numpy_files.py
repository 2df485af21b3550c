"""NumPy's .npy and .npz, and the .npz of `scipy.sparse.save_npz`."""

from __future__ import annotations

import math
import os
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ..errors import InvalidInputError
from .checks import (
    Block,
    check_dtype,
    check_fits,
    check_indices,
    check_shape,
    damaged,
    dense_block,
    expand_pointers,
    sparse_block,
)
from .nesting import Declared, Fields

# The array that marks a file of `qbdh2.save`.
VERSION_NAME = "qbdh2_format"
OTHER_SPREADSHEET = "of spreadsheets, only .xlsx is supported; use that, or save the sheet as CSV"


def read_npy(path: str) -> Block:
    return dense_block(path, read_array(path, partial(open, path, "rb"), os.path.getsize(path)))


def read_npz(path: str) -> Block | Fields:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "[Content_Types].xml" in members or "mimetype" in members:
        raise InvalidInputError(f"{path}: {OTHER_SPREADSHEET}")
    names = [member[:-4] for member in members if member.endswith(".npy")]
    if not names:
        raise InvalidInputError(f"{path}: is a zip archive without NumPy arrays; unpack it first")
    if len(set(names)) < len(names):
        raise damaged(path, "two arrays have the same name")
    if VERSION_NAME in names:
        raise InvalidInputError(f"{path}: was written by qbdh2.save; give it whole, without :NAME")
    if {"format", "shape", "data"} <= set(names):
        return _sparse(path, names)
    with zipfile.ZipFile(path) as archive:
        return {
            name: Declared(partial(_dense, path, name), _shape(archive, name)) for name in names
        }


def _header(stream: IO[Any]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    return shape, dtype


def _shape(archive: zipfile.ZipFile, name: str) -> tuple[int, ...]:
    """As a matrix. Damage is reported when the array is loaded, if it ever is."""
    with suppress(Exception), archive.open(f"{name}.npy") as stream:
        shape, dtype = _header(stream)
        if dtype.kind in "biuf":
            return (1,) * (2 - len(shape)) + shape
    return ()


def read_array(
    where: str,
    opener: Callable[[], IO[Any]],
    size: int,
    *,
    text: bool = False,
    budgeted: bool = True,
) -> NDArray[Any]:
    """NumPy allocates what the header declares, so that is compared with the file first."""
    with opener() as stream:
        shape, dtype = _header(stream)
        stored = size - stream.tell()
    if dtype.hasobject:
        raise InvalidInputError(
            f"{where}: holds pickled objects, which are never loaded; save a numeric array, "
            "or a sparse matrix with scipy.sparse.save_npz"
        )
    if not text:
        check_dtype(where, dtype)
    if (declared := math.prod(shape) * dtype.itemsize) != stored:
        raise damaged(where, f"shape {shape} needs {declared} bytes, but there are {stored}")
    if budgeted:
        check_fits(where, math.prod(shape) * max(8, dtype.itemsize))
    # Opened anew, as a seek can turn off the checksum of a zip member.
    with opener() as stream:
        return npy.read_array(stream, allow_pickle=False)


def _member(path: str, name: str, text: bool = False) -> NDArray[Any]:
    with zipfile.ZipFile(path) as archive:
        info = archive.getinfo(f"{name}.npy")
        return read_array(f"{path}:{name}", partial(archive.open, info), info.file_size, text=text)


def _dense(path: str, name: str, where: str) -> Block:
    return dense_block(where, _member(path, name))


def _sparse(path: str, names: list[str]) -> Block:
    """`load_npz` is avoided: it casts indices unchecked, and converting its result trusts them."""
    layout = _member(path, "format", text=True).astype(str).item()
    check_indices(path, sizes := _member(path, "shape"), 2**63)
    shape = tuple(map(int, sizes))
    check_shape(path, shape)
    data = _member(path, "data")
    if layout == "coo" and "coords" in names:
        rows, cols = _member(path, "coords")
    elif layout == "coo":
        rows, cols = _member(path, "row"), _member(path, "col")
    elif layout == "dia":
        offsets = _member(path, "offsets")
        if offsets.dtype.kind != "i" or data.ndim != 2 or offsets.shape != data.shape[:1]:
            raise damaged(path, "the offsets do not match the diagonals")
        diagonals, cols = np.nonzero(data[:, : shape[1]])
        rows = cols - offsets[diagonals]
        inside = (rows >= 0) & (rows < shape[0])
        rows, cols, data = rows[inside], cols[inside], data[diagonals, cols][inside]
    elif layout in ("csr", "csc", "bsr"):
        height, width = data.shape[1:] if layout == "bsr" else (1, 1)
        outer, inner = shape[::-1] if layout == "csc" else shape
        cols = _member(path, "indices")
        rows = expand_pointers(path, _member(path, "indptr"), outer // height, len(cols))
        check_indices(path, cols, inner // width)
        if layout == "csc":
            rows, cols = cols, rows
        elif layout == "bsr":
            tile, i, j = np.nonzero(data)
            cols = cols.astype(np.int64)
            rows, cols, data = rows[tile] * height + i, cols[tile] * width + j, data[tile, i, j]
    else:
        raise damaged(path, f"unknown sparse format {layout[:20]!r}")
    return sparse_block(path, shape, rows, cols, data)
