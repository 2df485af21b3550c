"""MAT-files of versions 4 to 7.

One wrong byte in a tag of version 5 can crash `loadmat`, and the interpreter with it. So the tags
are walked here, which leads to the numbers as well.
"""

from __future__ import annotations

import io
import math
import os
import struct
import zlib
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from .checks import (
    Block,
    check_fits,
    check_shape,
    damaged,
    dense_block,
    expand_pointers,
    not_a_matrix,
    read_with_scipy,
    sparse_block,
)
from .nesting import Declared, Elements, Fields, Node, add_field

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_TYPES |= {12: "i8", 13: "u8", 16: "u1"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _SPARSE, _SINGLE, _OPAQUE = 1, 2, 5, 7, 17
_NUMERIC = range(_SPARSE, 16)
_CLASSES = {4: "text", 16: "a function handle"}
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEAD = 4096  # bytes that are enough for the flags, dimensions and name of a variable


def mat5_variables(path: str) -> Fields:
    variables: Fields = {}
    size = os.path.getsize(path)
    with open(path, "rb") as stream:
        order = "<" if stream.read(128)[126:] == b"IM" else ">"
        while (offset := stream.tell()) < size:
            where = f"{path}, byte {offset}"
            tag = stream.read(8)
            end = offset + 8 + (struct.unpack(order + "II", tag)[1] if len(tag) == 8 else 0)
            if end > size:
                raise damaged(where, "it ends inside a variable")
            stream.seek(offset)
            head = _Variable(where, _element(where, stream, order, whole=False), order)
            if head.name:  # MATLAB keeps the data of objects in a variable without a name
                load = partial(_load5, path, offset, order)
                shape = head.shape if head.kind in _NUMERIC else ()
                add_field(variables, path, head.name, Declared(load, shape))
            stream.seek(end)
    return variables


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

    def __init__(self, where: str, element: bytes | memoryview, order: str) -> None:
        self.where, self.element, self.order, self.position = where, element, order, 8
        flags = self.part()
        if flags.dtype.itemsize != 4 or len(flags) != 2:
            raise damaged(where, "the array flags are malformed")
        self.flags = int(flags[0])
        self.kind = self.flags & 0xFF
        self.shape = () if self.kind == _OPAQUE else tuple(map(int, self.part()))
        self.name = self.part().tobytes().decode("utf-8", "replace")

    def part(self, flags: int | None = None) -> NDArray[Any]:
        kind, length = struct.unpack_from(self.order + "II", self.element, self.position)
        if kind >> 16:  # up to four bytes are packed into the tag itself
            kind, length, start, room = kind & 0xFFFF, kind >> 16, self.position + 4, 4
        else:
            start, room = self.position + 8, length + -length % 8
        if kind not in _TYPES or length > min(room, len(self.element) - start):
            raise damaged(self.where, f"a part of type {kind} and {length} bytes")
        self.position = start + room
        # MATLAB tags the `flags` bytes of a sparse logical matrix as doubles.
        dtype = np.dtype("u1" if length == flags else self.order + _TYPES[kind])
        return np.frombuffer(memoryview(self.element)[start : start + length], dtype)

    def members(self, count: int) -> list[memoryview]:
        """The elements of a cell array, or the fields of each struct in turn."""
        members = []
        for _ in range(count):
            kind, length = struct.unpack_from(self.order + "II", self.element, self.position)
            start, self.position = self.position, self.position + 8 + length
            if kind != _MATRIX or self.position > len(self.element):
                raise damaged(self.where, f"a member of type {kind} and {length} bytes")
            members.append(memoryview(self.element)[start : self.position])
        return members


def _load5(path: str, offset: int, order: str, where: str) -> Node:
    with open(path, "rb") as stream:
        stream.seek(offset)
        return _node(_element(where, stream, order, whole=True), order, where)


def _node(element: bytes | memoryview, order: str, where: str) -> Node:
    if len(element) == 8:
        raise not_a_matrix(where, "an empty array")
    variable = _Variable(where, element, order)
    if variable.kind == _STRUCT:
        return _structs(variable)
    if variable.kind != _CELL:
        return _matrix(variable)
    cells = variable.members(math.prod(variable.shape))
    return Elements(True, variable.shape, lambda k, inner: _node(cells[k], order, inner))


def _structs(variable: _Variable) -> Fields | Elements:
    length, text = int(variable.part()[0]), variable.part().tobytes()
    padded = (text[k : k + length] for k in range(0, len(text), length or 1))
    names = [name.partition(b"\0")[0].decode("utf-8", "replace") for name in padded]
    count = math.prod(variable.shape)
    members = variable.members(count * len(names))

    def fields(k: int, where: str) -> Fields:
        found: Fields = {}
        for place, name in enumerate(names, k * len(names)):
            add_field(found, where, name, partial(_node, members[place], variable.order))
        return found

    return fields(0, variable.where) if count == 1 else Elements(False, variable.shape, fields)


def _matrix(variable: _Variable) -> Block:
    where, shape = variable.where, variable.shape
    if variable.kind not in _NUMERIC:
        raise not_a_matrix(where, _CLASSES.get(variable.kind, "an object, string or table"))
    if variable.flags & _COMPLEX:
        raise not_a_matrix(where, "complex numbers")
    check_shape(where, shape)
    if variable.kind == _SPARSE:
        rows, pointers = variable.part(), variable.part()
        cols = expand_pointers(where, pointers, shape[1], len(rows))
        data = variable.part(flags=len(cols) if variable.flags & _LOGICAL else None)
        return sparse_block(where, shape, rows[: len(cols)], cols, data[: len(cols)])
    check_fits(where, 8 * math.prod(shape))
    if len(values := variable.part()) != math.prod(shape):
        raise damaged(where, f"the values do not fill {shape[0]} x {shape[1]}")
    # The class decides the precision: MATLAB stores whole numbers as integers.
    dtype = np.float32 if variable.kind == _SINGLE else np.float64
    with np.errstate(all="ignore"):
        return dense_block(where, values.reshape(shape, order="F").astype(dtype, order="C"))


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


def mat4_variables(path: str) -> Fields:
    variables: Fields = {}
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
            add_field(variables, path, name, partial(_load4, path, offset, end, kind))
            stream.seek(end)
    return variables


def _load4(path: str, offset: int, end: int, refused_kind: str, where: str) -> Block:
    if refused_kind:
        raise not_a_matrix(where, refused_kind)
    check_fits(where, end - offset)
    with open(path, "rb") as stream, np.errstate(all="ignore"):
        stream.seek(offset)
        variable = io.BytesIO(stream.read(end - offset))
        (value,) = read_with_scipy(scipy.io.loadmat, variable).values()
    if isinstance(value, np.ndarray):
        return dense_block(where, value)
    value = value.tocoo()
    return sparse_block(where, value.shape, value.row, value.col, value.data)
