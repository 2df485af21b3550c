"""MAT-files of versions 4 to 7.

One wrong byte in a tag can crash `loadmat`, and the interpreter with it. So the tags are checked
here, and it is given one sound numeric variable at a time.
"""

from __future__ import annotations

import inspect
import io
import math
import os
import struct
import zlib
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from qbdh2.errors import InvalidInputError
from qbdh2.io.checks import (
    Block,
    Variables,
    check_fits,
    check_indices,
    check_shape,
    damaged,
    dense_block,
    expand_pointers,
    not_a_matrix,
    sparse_block,
)

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_TYPES |= {12: "i8", 13: "u8", 16: "u1"}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE, _OPAQUE = 5, 17
_CLASSES = {1: "a cell array", 2: "a struct", 4: "text", 16: "a function handle"}
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEAD = 4096  # bytes that are enough for the flags, dimensions and name of a variable


def mat5_variables(path: str) -> Variables:
    variables: Variables = {}
    size = os.path.getsize(path)
    with open(path, "rb") as stream:
        header = stream.read(128)
        order = "<" if header[126:] == b"IM" else ">"
        while (offset := stream.tell()) < size:
            where = f"{path}, byte {offset}"
            tag = stream.read(8)
            end = offset + 8 + (struct.unpack(order + "II", tag)[1] if len(tag) == 8 else 0)
            if end > size:
                raise damaged(where, "it ends inside a variable")
            stream.seek(offset)
            name = _Variable(where, _element(where, stream, order, whole=False), order).name
            if name:  # MATLAB keeps the data of objects in a variable without a name
                _add(variables, path, name, partial(_load5, path, name, header, offset, order))
            stream.seek(end)
    return variables


def _add(variables: Variables, path: str, name: str, load: Callable[[], Block]) -> None:
    if name in variables:
        raise InvalidInputError(f"{path}: holds {name} twice; save the file afresh")
    variables[name] = load


def _element(where: str, stream: IO[bytes], order: str, whole: bool) -> bytes:
    """The next variable, or just its head, uncompressed and with its tag."""
    tag = stream.read(8)
    kind, length = struct.unpack(order + "II", tag)
    if kind not in (_MATRIX, _COMPRESSED):
        raise damaged(where, f"a tag of type {kind} where a variable should start")
    if whole:
        check_fits(where, length)
    stored = stream.read(length if whole else min(length, 16 * _HEAD))
    if kind == _MATRIX:
        return tag + stored
    head = zlib.decompressobj().decompress(stored[: 16 * _HEAD], _HEAD)
    kind, length = struct.unpack_from(order + "II", head)
    if kind != _MATRIX:
        raise damaged(where, f"a tag of type {kind} where a variable should start")
    if not whole:
        return head
    check_fits(where, length)
    inflater = zlib.decompressobj()
    element = inflater.decompress(stored, length + 16)
    if not inflater.eof:
        raise damaged(where, "the compressed data do not end where they should")
    return element


class _Variable:
    """A cursor over the parts of one variable."""

    def __init__(self, where: str, element: bytes, order: str) -> None:
        self.where, self.element, self.order, self.position = where, element, order, 8
        flags = self.part()
        if flags.dtype.itemsize != 4 or len(flags) != 2:
            raise damaged(where, "the array flags are malformed")
        self.flags = int(flags[0])
        self.kind = self.flags & 0xFF
        self.shape = () if self.kind == _OPAQUE else tuple(map(int, self.part()))
        self.name = self.part().tobytes().decode("utf-8", "replace")

    def part(self, logical: bool = False) -> NDArray[Any]:
        kind, length = struct.unpack_from(self.order + "II", self.element, self.position)
        if kind >> 16:  # up to four bytes are packed into the tag itself
            kind, length, start, room = kind & 0xFFFF, kind >> 16, self.position + 4, 4
        else:
            start, room = self.position + 8, length + -length % 8
        if kind not in _TYPES or length > min(room, len(self.element) - start):
            raise damaged(self.where, f"a part of type {kind} and {length} bytes")
        self.position = start + room
        # MATLAB tags the bytes of a sparse logical matrix as doubles.
        dtype = np.dtype("u1" if logical else self.order + _TYPES[kind])
        return np.frombuffer(memoryview(self.element)[start : start + length], dtype)


def _load5(path: str, name: str, header: bytes, offset: int, order: str) -> Block:
    where = f"{path}:{name}"
    with open(path, "rb") as stream:
        stream.seek(offset)
        element = _element(where, stream, order, whole=True)
    variable = _Variable(where, element, order)
    shape = variable.shape
    if not _SPARSE <= variable.kind <= 15:
        raise not_a_matrix(where, _CLASSES.get(variable.kind, "an object, string or table"))
    if variable.flags & _COMPLEX:
        raise not_a_matrix(where, "complex numbers")
    check_shape(where, shape)
    if variable.kind == _SPARSE:
        rows, pointers = variable.part(), variable.part()
        data = variable.part(logical=bool(variable.flags & _LOGICAL))
        count = len(expand_pointers(where, pointers, shape[1], min(len(rows), len(data))))
        check_indices(where, rows[:count], shape[0])
    else:
        check_fits(where, 8 * math.prod(shape))
        if len(variable.part()) != math.prod(shape):
            raise damaged(where, f"the values do not fill {shape[0]} x {shape[1]}")
    return _loadmat(where, header + element)


def _loadmat(where: str, content: bytes) -> Block:
    load: Any = scipy.io.loadmat
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(load).parameters else {}
    # Without mat_dtype, a single matrix of whole numbers would come back as integers.
    with np.errstate(all="ignore"):
        loaded = load(io.BytesIO(content), mat_dtype=True, **options)
    (value,) = (value for value in loaded.values() if hasattr(value, "shape"))
    if isinstance(value, np.ndarray):
        return dense_block(where, value)
    value = value.tocoo()
    return sparse_block(where, value.shape, value.row, value.col, value.data)


def mat4_order(head: bytes) -> str | None:
    """The byte order, if this is a version 4 header. That version has no signature."""
    for order, machine in ("<", 0), (">", 1000):
        if len(head) >= 20:
            code, rows, cols, imaginary, length = struct.unpack_from(order + "5i", head)
            precision, kind = divmod(code - machine, 10)
            sizes = min(rows, cols) >= 0 and imaginary in (0, 1) and 1 < length < 256
            if sizes and 0 <= precision <= 5 and kind <= 2:
                return order
    return None


def mat4_variables(path: str) -> Variables:
    variables: Variables = {}
    size = os.path.getsize(path)
    with open(path, "rb") as stream:
        while (offset := stream.tell()) < size:
            head = stream.read(20)
            if not (order := mat4_order(head)):
                raise damaged(f"{path}, byte {offset}", "no variable starts here")
            code, rows, cols, imaginary, length = struct.unpack(order + "5i", head)
            name = stream.read(length).rstrip(b"\0").decode("latin-1")
            item = (8, 4, 4, 2, 2, 1)[code // 10 % 10] * (1 + imaginary)
            end = stream.tell() + rows * cols * item
            if end > size:
                raise damaged(f"{path}, byte {offset}", "it ends inside a variable")
            kind = "text" if code % 10 == 1 else ""
            if imaginary or (code % 10 == 2 and cols == 4):
                kind = "complex numbers"
            _add(variables, path, name, partial(_load4, path, name, offset, end, kind))
            stream.seek(end)
    return variables


def _load4(path: str, name: str, offset: int, end: int, refused_kind: str) -> Block:
    where = f"{path}:{name}"
    if refused_kind:
        raise not_a_matrix(where, refused_kind)
    check_fits(where, end - offset)
    with open(path, "rb") as stream:
        stream.seek(offset)
        return _loadmat(where, stream.read(end - offset))
