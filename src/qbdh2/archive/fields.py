"""The named arrays of a saved file, each handed out only with the type and shape expected."""

from __future__ import annotations

import zipfile
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._machine import require_memory
from ..errors import InvalidInputError
from ..files.checks import damaged
from ..files.numpy_files import read_array

_KINDS = {"f": "float64", "i": "int64", "b": "bool", "U": "text"}


class Fields:
    def __init__(self, path: str, archive: zipfile.ZipFile) -> None:
        self.path, self._archive = path, archive
        # Set once it has been read. Arrays of a later version do not belong in the file.
        self.version = 1
        self._unread = {info.filename: info for info in archive.infolist()}
        if len(self._unread) < len(archive.infolist()):
            raise self.damaged("two arrays have the same name")
        # Each array is in memory beside the object made from it.
        size = sum(info.file_size for info in self._unread.values())
        require_memory(2 * size // 8, f"{path}: loading", "the file is too large, or damaged")

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._unread

    def damaged(self, cause: str) -> InvalidInputError:
        return damaged(self.path, cause)

    def array(self, name: str, kind: str, ndim: int) -> NDArray[Any]:
        if name not in self:
            raise self.damaged(f"{name} is missing")
        info = self._unread.pop(f"{name}.npy")
        opener = partial(self._archive.open, info)
        array = read_array(f"{self.path}:{name}", opener, info.file_size, text=True, budgeted=False)
        dtype = array.dtype
        if dtype.kind != kind or (kind in "fi" and dtype.itemsize != 8) or array.ndim != ndim:
            raise self.damaged(
                f"{name} must be {_KINDS[kind]} with {ndim} dimensions, "
                f"but is {dtype} of shape {array.shape}"
            )
        return np.asarray(array, dtype.newbyteorder("="), order="C")

    def integer(self, name: str) -> int:
        return int(self.array(name, "i", 0))

    def flag(self, name: str) -> bool:
        return bool(self.array(name, "b", 0))

    def number(self, name: str, most: float = np.inf) -> float:
        value = float(self.array(name, "f", 0))
        if not 0 <= value <= most:
            raise self.damaged(f"{name} is {value}, but must lie from 0 to {most}")
        return value

    def word(self, name: str, allowed: Sequence[str]) -> str:
        value = str(self.array(name, "U", 0))
        if value not in allowed:
            raise self.damaged(f"{name} is {value[:40]!r}, but must be one of {', '.join(allowed)}")
        return value

    def check_all_read(self) -> None:
        for name in self._unread:
            raise self.damaged(f"{name[:80]!r} does not belong in it")
