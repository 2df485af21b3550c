"""The arithmetic of H2Lib, through the optional extension qbdh2._h2lib."""

from __future__ import annotations

import importlib
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from ..errors import (
    EngineUnavailableError,
    InvalidInputError,
    OutOfRangeError,
    QbdError,
    SingularMatrixError,
)
from ..native import blas
from ..native.packed import Packed
from ..native.tree import Tree
from .base import Term

DEFAULT_LEAF_SIZE = 64

_LARGEST_SIZE = 2**31 - 1  # LAPACK's integers

_cause: str | None = None
try:
    _extension = importlib.import_module("qbdh2._h2lib")
except ModuleNotFoundError:
    _cause = "qbdh2 was installed without H2Lib"
except ImportError as error:
    _cause = f"the H2Lib extension does not load ({error})"
else:
    _ffi, _lib = _extension.ffi, _extension.lib
    blas.rescan()


def unavailable_reason() -> str | None:
    """Why the engine cannot run and what to do about it, or None if it can."""
    if _cause is None:
        return None
    return (
        f"{_cause}: set H2LIB_DIR to a folder where H2Lib is already built, "
        "then reinstall qbdh2 from source (see docs/h2lib.md)"
    )


def seconds_inside() -> float:
    """The time that this process has spent in calls of H2Lib that succeeded."""
    return 0.0 if _cause else float(_lib.qh_get_usage().seconds_inside)


def live_objects() -> tuple[int, int]:
    """H2Lib's count of its dense matrices, and the number of its allocations."""
    if _cause:
        return 0, 0
    usage = _lib.qh_get_usage()
    return usage.matrices, usage.allocations


def _check(status: int) -> None:
    if status == _lib.QH_OK:
        return
    if status == _lib.QH_SINGULAR:
        raise SingularMatrixError(
            "H2Lib met a zero pivot: the matrix is singular, or needs the pivoting that H2Lib lacks"
        )
    if status == _lib.QH_NOT_FINITE:
        raise OutOfRangeError("a value in H2Lib's arithmetic overflowed or is not a number")
    if status == _lib.QH_NO_MEMORY:
        raise MemoryError("H2Lib ran out of memory")
    if status == _lib.QH_SVD_FAILED:
        raise QbdError("a singular value decomposition in H2Lib did not converge")
    raise QbdError("an assertion failed inside H2Lib")


def _doubles(array: Floats) -> Any:
    return _ffi.from_buffer("double[]", array)


class _Matrix(NamedTuple):
    """A matrix or its LU factors, with the cluster tree that it points into."""

    pointer: Any
    partition: Any


class H2LibEngine:
    """H2Lib's accumulated arithmetic, truncating each block relative to its own spectral norm."""

    name = "h2lib"
    workers = 1

    def __init__(self, size: int, eps: float, leaf_size: int) -> None:
        if reason := unavailable_reason():
            raise EngineUnavailableError(reason)
        if not (1 <= size <= _LARGEST_SIZE and leaf_size >= 1 and 0 <= eps < 1):
            raise InvalidInputError(
                f"H2Lib needs 1 <= size <= {_LARGEST_SIZE}, leaf_size >= 1 and 0 <= eps < 1, "
                f"but they are {size}, {leaf_size} and {eps}"
            )
        self.size = size
        self.eps = eps
        self.leaf_size = leaf_size
        result = _ffi.new("qh_partition **")
        _check(_lib.qh_partition_create(size, min(leaf_size, size), result))
        self._partition = _ffi.gc(result[0], _lib.qh_partition_destroy)

    def running(self) -> AbstractContextManager[object]:
        return blas.single_threaded()

    def load(self, tree: Tree) -> _Matrix:
        size = self.size
        if (tree.size, min(tree.leaf_size, size)) != (size, min(self.leaf_size, size)):
            raise InvalidInputError(
                f"a matrix of size {tree.size} with leaves of {tree.leaf_size} does not fit "
                f"an engine of size {size} with leaves of {self.leaf_size}"
            )
        packed = tree.pack()
        table = _ffi.from_buffer("int64_t[]", packed.table.ravel())
        return self._create(_lib.qh_unpack, self._partition, table, _doubles(packed.values.ravel()))

    def store(self, a: _Matrix) -> Tree:
        extent = _lib.qh_measure(self._pointer(a))
        table = np.empty((extent.blocks, 5), dtype=np.int64)
        values = np.empty(extent.values)
        _lib.qh_pack(a.pointer, _ffi.from_buffer("int64_t[]", table), _doubles(values))
        return Tree.unpack(Packed(self.size, self.leaf_size, table, values))

    def given_up(self, a: _Matrix) -> _Matrix:
        return a

    def combine(self, terms: Sequence[Term], scale: float = 0.0) -> _Matrix:
        entries = [
            (alpha, self._pointer(a), _ffi.NULL if b is None else self._pointer(b))
            for alpha, a, b in terms
            if alpha != 0
        ]
        array = _ffi.new("qh_term[]", entries)
        return self._create(_lib.qh_combine, self._partition, array, len(entries), self.eps)

    def factor(self, a: _Matrix, row_sums: Floats | None = None) -> _Matrix:
        with self.running():
            factors = self._create(_lib.qh_factor, self._pointer(a), self.eps)
            self._check_stability(a, factors)
        return factors

    def divide(
        self, factors: _Matrix, b: _Matrix, alpha: float = 1.0, scale: float = 0.0
    ) -> _Matrix:
        lu = self._pointer(factors)
        return self._create(_lib.qh_divide, lu, self._pointer(b), alpha, self.eps)

    def apply(self, a: _Matrix, x: Floats) -> Floats:
        columns = self._columns(x)
        result = np.zeros_like(columns)
        with self.running():
            status = _lib.qh_apply(
                self._pointer(a), _doubles(columns), len(columns), _doubles(result)
            )
        _check(status)
        return result.T

    def solve(self, factors: _Matrix, x: Floats) -> Floats:
        columns = self._columns(x)
        with self.running():
            _check(_lib.qh_solve(self._pointer(factors), _doubles(columns), len(columns)))
        return columns.T

    def add_to_diagonal(self, a: _Matrix, values: Floats) -> None:
        values = np.ascontiguousarray(values, dtype=np.float64)
        if values.shape != (self.size,):
            raise InvalidInputError(f"expected a ({self.size},) diagonal, not {values.shape}")
        _check(_lib.qh_add_to_diagonal(self._pointer(a), _doubles(values)))

    def norm(self, a: _Matrix) -> float:
        sums = np.zeros(self.size)
        _lib.qh_add_row_sums(self._pointer(a), _doubles(sums))
        if not np.isfinite(sums).all():
            raise OutOfRangeError("the norm of a matrix overflowed")
        return float(sums.max())

    def rank(self, a: _Matrix) -> int:
        return int(_lib.qh_measure(self._pointer(a)).rank)

    def _create(self, function: Any, *arguments: object) -> _Matrix:
        result = _ffi.new("qh_matrix **")
        with self.running():
            _check(function(*arguments, result))
            return _Matrix(_ffi.gc(result[0], _lib.qh_matrix_destroy), self._partition)

    def _pointer(self, a: _Matrix) -> Any:
        # H2Lib compares clusters by address, and only in assertions.
        if a.partition is not self._partition:
            raise InvalidInputError("the matrix belongs to another engine")
        return a.pointer

    def _columns(self, x: Floats) -> Floats:
        """A copy of (size, k) vectors, one after another as H2Lib stores them."""
        if x.ndim != 2 or x.shape[0] != self.size:
            raise InvalidInputError(f"expected ({self.size}, k) vectors, not {x.shape}")
        return np.array(x.T, dtype=np.float64, order="C")

    def _check_stability(self, a: _Matrix, factors: _Matrix) -> None:
        """Without pivoting a tiny pivot ruins the factors in silence, so try them on a vector."""
        b = self.apply(a, np.cos(np.arange(self.size))[:, np.newaxis])
        x = self.solve(factors, b)
        with np.errstate(over="ignore"):
            residual = float(np.abs(self.apply(a, x) - b).max())
        tolerance = math.sqrt(max(self.eps, np.finfo(float).eps))
        if residual > tolerance * self.norm(a) * max(float(np.abs(x).max()), 1.0):
            raise SingularMatrixError(
                "H2Lib's factors are inaccurate: the matrix needs the pivoting that H2Lib lacks"
            )
