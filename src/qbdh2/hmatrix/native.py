"""The one module that touches the core extension. Callers check their arguments first."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._core import ffi, lib
from .._machine import usable_cores
from .._types import Floats, Indices
from ..errors import HighRankError, OutOfRangeError, SingularMatrixError
from . import blas
from .packed import Packed

Generators = tuple[Floats, Floats | None, Floats]

# Calls above this many operations run beside the main thread, which stays free for Ctrl-C.
_LONG_CALL = 1e9
# Below this size no product is large enough for BLAS to start threads.
_UNTHREADED_SIZE = 48

_DOUBLES, _INTEGERS = ffi.typeof("double[]"), ffi.typeof("int64_t[]")
_CONTROL, _RESULT = ffi.typeof("qh_control *"), ffi.typeof("qh_matrix **")
_TERMS = ffi.typeof("qh_term[]")


_FAILURES: dict[int, tuple[type[Exception], str]] = {
    lib.QH_NO_MEMORY: (MemoryError, "out of memory in hierarchical arithmetic"),
    lib.QH_SINGULAR: (SingularMatrixError, "the matrix or one of its diagonal blocks is singular"),
    lib.QH_NOT_FINITE: (
        OutOfRangeError,
        "the result overflows double precision; rescale the input",
    ),
    lib.QH_HIGH_RANK: (HighRankError, "an off-diagonal block does not have low rank"),
}


def select_kernels(*, allow_avx2: bool) -> bool:
    return bool(lib.qh_initialize(ffi.cast("void *", blas.dgemm_address()), allow_avx2))


select_kernels(allow_avx2=True)
live_allocations: Callable[[], int] = lib.qh_live_allocations
operations: Callable[[], int] = lib.qh_operations
fail_allocation: Callable[[int], None] = lib.qh_fail_allocation


def _doubles(array: Floats | None) -> Any:
    if array is None:
        return ffi.NULL
    return ffi.from_buffer(_DOUBLES, np.ascontiguousarray(array, np.float64))


def _integers(array: Any) -> Any:
    if array is None:
        return ffi.NULL
    return ffi.from_buffer(_INTEGERS, np.ascontiguousarray(array, np.int64))


def _check(status: int) -> None:
    if status:
        kind, message = _FAILURES[status]
        raise kind(message)


def _run_beside(function: Any, control: Any, arguments: tuple[Any, ...], owners: object) -> int:
    statuses: list[int] = []
    finished = threading.Event()

    def work(_owners: object) -> None:
        # The thread holds the operands, so a second Ctrl-C cannot free them under it.
        statuses.append(function(control, *arguments))
        finished.set()

    thread = threading.Thread(target=work, args=(owners,))
    try:
        thread.start()
        while not finished.wait(0.1):
            pass
    except RuntimeError:  # no thread to be had
        return int(function(control, *arguments))
    except BaseException:
        lib.qh_cancel(control)
        raise
    finally:
        if thread.is_alive():
            thread.join()
    return statuses[0]


def _call(
    function: Any,
    arguments: tuple[Any, ...],
    size: int,
    cost: float,
    workers: int | None,
    owners: object,
) -> None:
    if size <= _UNTHREADED_SIZE and cost < _LONG_CALL:
        return _check(function(ffi.new(_CONTROL), *arguments))
    control = ffi.new(_CONTROL, (workers or usable_cores(),))
    with blas.single_threaded():
        if cost > _LONG_CALL and threading.current_thread() is threading.main_thread():
            return _check(_run_beside(function, control, arguments, owners))
        return _check(function(control, *arguments))


class Term(NamedTuple):
    """alpha * a @ b, or alpha * a where b is None, still to be evaluated as part of a sum."""

    alpha: float
    a: Operator
    b: Tree | None

    def __neg__(self) -> Term:
        return Term(-self.alpha, self.a, self.b)


class Operator:
    """Owns an object in the core that can multiply from the left."""

    __slots__ = ("_slot", "leaf_size", "nbytes", "product_cost", "rank", "size")

    def __init__(
        self,
        size: int,
        leaf_size: int,
        function: Any,
        arguments: tuple[Any, ...],
        cost: float,
        workers: int | None = None,
        owners: object = None,
    ) -> None:
        self.size, self.leaf_size = size, leaf_size
        # The slot owns the result from the moment C fills it, whatever interrupts us then.
        self._slot = ffi.gc(ffi.new(_RESULT), lib.qh_destroy)
        _call(function, (*arguments, self._slot), size, cost, workers, owners)
        summary = lib.qh_summarize(self._slot[0])
        self.rank: int = summary.rank
        self.nbytes: int = summary.bytes
        self.product_cost = float(self.nbytes) * (self.rank + leaf_size)

    @property
    def pointer(self) -> Any:
        return self._slot[0]

    def __matmul__(self, other: Tree) -> Term:
        return Term(1.0, self, other)

    def apply(self, x: Floats, workers: int | None = None, *, transpose: bool = False) -> Floats:
        """op(self) @ x, for x of shape (size,) or (size, k)."""
        y = np.zeros(x.shape)
        if width := x.size // self.size:
            arguments = (self._slot[0], transpose, _doubles(x), width, ffi.from_buffer(_DOUBLES, y))
            _call(lib.qh_apply, arguments, self.size, self.nbytes * width, workers, self)
        return y


class Factors(Operator):
    """The inverse of a matrix, left unassembled."""

    __slots__ = ()


class Tree(Operator):
    """A matrix."""

    __slots__ = ()

    def __neg__(self) -> Term:
        return Term(-1.0, self, None)

    def __rmul__(self, alpha: float) -> Term:
        return Term(alpha, self, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, tuple(self.pack())

    @classmethod
    def from_dense(cls, a: Floats, leaf_size: int, eps: float, workers: int | None = None) -> Tree:
        size = len(a)
        leaf_size = min(leaf_size, size)
        arguments = (size, leaf_size, _doubles(a), eps)
        return cls(size, leaf_size, lib.qh_from_dense, arguments, size**3, workers)

    @classmethod
    def from_sparse(
        cls, a: csr_array, leaf_size: int, max_rank: int, workers: int | None = None
    ) -> Tree:
        """`a` is in canonical form."""
        size = a.shape[0]
        leaf_size = min(leaf_size, size)
        rows = (_integers(a.indptr), _integers(a.indices), _doubles(a.data))
        arguments = (size, leaf_size, *rows, max_rank)
        return cls(size, leaf_size, lib.qh_from_sparse, arguments, 1e3 * a.nnz, workers)

    @classmethod
    def from_generators(
        cls,
        diagonal: Floats,
        lower: Generators,
        upper: Generators,
        leaf_size: int,
        workers: int | None = None,
    ) -> Tree:
        size = len(diagonal)
        leaf_size = min(leaf_size, size)
        buffers = [(side[0].shape[1], *map(_doubles, side)) for side in (lower, upper)]
        triangles = [ffi.new("qh_generators *", fields) for fields in buffers]
        arguments = (size, leaf_size, _doubles(diagonal), *triangles)
        cost = 100.0 * size * (leaf_size + max(buffers[0][0], buffers[1][0]) ** 3)
        return cls(size, leaf_size, lib.qh_from_generators, arguments, cost, workers, buffers)

    @classmethod
    def from_lowrank(cls, u: Floats, v: Floats, leaf_size: int, workers: int | None = None) -> Tree:
        diagonal = np.einsum("ik,ik->i", u, v)
        return cls.from_generators(diagonal, (u, None, v), (v, None, u), leaf_size, workers)

    @classmethod
    def from_diagonal(cls, diagonal: Floats, leaf_size: int) -> Tree:
        nothing = np.empty((len(diagonal), 0))
        triangle = (nothing, None, nothing)
        return cls.from_generators(diagonal, triangle, triangle, leaf_size, 1)

    @classmethod
    def unpack(cls, packed: Packed) -> Tree:
        """`packed` comes from `pack`, or has passed its `check`."""
        size, leaf_size = packed.size, min(packed.leaf_size, packed.size)
        arguments = (size, leaf_size, _integers(packed.table), _doubles(packed.values))
        return cls(size, leaf_size, lib.qh_unpack, arguments, 0)

    def pack(self) -> Packed:
        summary = lib.qh_summarize(self._slot[0])
        table, values = np.empty((summary.blocks, 5), np.int64), np.empty(summary.values)
        lib.qh_pack(self._slot[0], _integers(table), _doubles(values))
        return Packed(self.size, self.leaf_size, table, values)

    def embed(
        self,
        leaf_size: int,
        eps: float,
        size: int | None = None,
        places: Indices | None = None,
        workers: int | None = None,
    ) -> Tree:
        """The same matrix with other leaves, or at ascending `places` in a larger zero matrix."""
        size = size or self.size
        leaf_size = min(leaf_size, size)
        if (size, leaf_size) == (self.size, self.leaf_size):
            return self
        arguments = (self._slot[0], _integers(places), size, leaf_size, eps)
        return Tree(size, leaf_size, lib.qh_embed, arguments, self.product_cost, workers, self)

    def scaled(
        self,
        rows: Floats | None = None,
        cols: Floats | None = None,
        *,
        transpose: bool = False,
        workers: int | None = None,
    ) -> Tree:
        """A copy of diag(rows) @ op(self) @ diag(cols)."""
        arguments = (self._slot[0], transpose, _doubles(rows), _doubles(cols))
        return Tree(self.size, self.leaf_size, lib.qh_scale, arguments, self.nbytes, workers, self)

    @staticmethod
    def combine(
        terms: Sequence[tuple[float, Operator, Tree | None]],
        eps: float,
        workers: int | None = None,
        scale: float = 0.0,
    ) -> Tree:
        """The truncated sum of alpha * a @ b, or alpha * a, over trees of one partition."""
        fields, cost = [], 0.0
        for alpha, a, b in terms:
            fields.append((alpha, a.pointer, ffi.NULL if b is None else b.pointer))
            cost += a.product_cost + (0 if b is None else b.product_cost)
        arguments = (ffi.new(_TERMS, fields), len(fields), eps, scale)
        return Tree(a.size, a.leaf_size, lib.qh_combine, arguments, cost, workers, terms)

    def factor(
        self, eps: float, workers: int | None = None, row_sums: Floats | None = None
    ) -> Factors:
        """`row_sums` replace the diagonal of an M-matrix or its negative, and spare pivoting."""
        sums = None if row_sums is None else np.array(row_sums)
        arguments, cost = (self._slot[0], eps, _doubles(sums)), self.product_cost
        return Factors(self.size, self.leaf_size, lib.qh_factor, arguments, cost, workers, self)

    def add_to_diagonal(self, values: Floats) -> None:
        _check(lib.qh_add_to_diagonal(self._slot[0], _doubles(values)))

    def to_dense(self) -> Floats:
        out = np.zeros((self.size, self.size))
        cost = self.size**2 * (self.rank + 10)
        _call(lib.qh_to_dense, (self._slot[0], _doubles(out)), self.size, cost, None, self)
        return out

    def entries(self, rows: Indices, cols: Indices) -> Floats:
        out = np.empty(len(rows))
        lib.qh_entries(self._slot[0], len(out), _integers(rows), _integers(cols), _doubles(out))
        return out

    def diagonal(self) -> Floats:
        return self.entries(np.arange(self.size), np.arange(self.size))

    def abs_row_sums(self, exact_area: int = 0, workers: int | None = None) -> Floats:
        """Row sums of |self|; an upper bound in blocks of more than `exact_area` entries."""
        out = np.zeros(self.size)
        arguments = (self._slot[0], exact_area, ffi.from_buffer(_DOUBLES, out))
        cost = self.product_cost if exact_area else self.nbytes
        _call(lib.qh_abs_row_sums, arguments, self.size, cost, workers, self)
        return out


def _unpickle(*fields: Any) -> Tree:
    packed = Packed(*fields)
    packed.check()
    return Tree.unpack(packed)


def band_eliminate(band: Floats, lower: int, slack: Floats) -> int:
    """Overwrite a contiguous band as qh_band_eliminate does, and count its positive pivots."""
    size, width = band.shape
    positive = ffi.new("int64_t *")
    arguments = (size, lower, width - 1 - lower, _doubles(band), _doubles(slack.copy()), positive)
    _call(lib.qh_band_eliminate, arguments, 0, size * width**2, 1, None)
    return int(positive[0])


def band_null_vector(band: Floats, lower: int) -> Floats:
    """The left null vector of an eliminated band, with its largest entry near 1."""
    size, width = band.shape
    fraction, exponent = np.empty(size), np.empty(size, np.int64)
    buffers = (_doubles(band), _doubles(fraction), _integers(exponent))
    lib.qh_band_null_vector(size, lower, width - 1 - lower, *buffers)
    with np.errstate(under="ignore"):
        shifts = np.maximum(exponent - exponent.max(), -2000).astype(np.intc)
        return np.asarray(np.ldexp(fraction, shifts))


def _split(x: Any) -> Floats:
    return np.stack([x.real, x.imag], axis=1)


def shifted_band_solver(rates: Floats, lower: int, slack: Any) -> Callable[[Any], Any]:
    """For a band as `band_eliminate` takes it, and a column of complex row sums for each system."""
    (size, width), count = rates.shape, slack.shape[1]
    shape, band = (size, lower, width - 1 - lower, count), np.zeros((size, width, 2, count))
    band[:, :, 0] = rates[:, :, np.newaxis]
    arguments = (shape, _doubles(band), _doubles(_split(slack)))
    _call(lib.qh_shifted_eliminate, arguments, 0, band.size * width, 1, None)

    def solve(b: Any) -> Any:
        x, solution = np.ascontiguousarray(_split(b)), np.empty(b.shape, complex)
        _call(lib.qh_shifted_solve, (shape, _doubles(band), _doubles(x)), 0, band.size, 1, None)
        solution.real, solution.imag = x[:, 0], x[:, 1]
        return solution

    return solve
