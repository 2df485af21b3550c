"""Matrices and factorizations in the core. Callers check their arguments first."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from .._core import ffi, lib
from .._types import Floats, Indices
from . import blas
from .calls import call, check, doubles, integers
from .packed import Packed

Generators = tuple[Floats, Floats | None, Floats]
Kind = TypeVar("Kind", bound="Operator")

_RESULT, _TERMS = ffi.typeof("qh_matrix **"), ffi.typeof("qh_term[]")


def select_kernels(*, allow_avx2: bool, allow_avx512: bool = True) -> int:
    """Returns the place in KERNELS of the widest that are allowed and that the processor has."""
    widest = (lib.QH_AVX512 if allow_avx512 else lib.QH_AVX2) if allow_avx2 else lib.QH_PORTABLE
    return int(lib.qh_initialize(ffi.cast("void *", blas.dgemm_address()), widest))


KERNELS = ("portable", "AVX2", "AVX-512")
select_kernels(allow_avx2=True)
live_allocations: Callable[[], int] = lib.qh_live_allocations
release_spares: Callable[[], None] = lib.qh_release_spares
trim_heap: Callable[[], None] = lib.qh_trim_heap
operations: Callable[[], int] = lib.qh_operations
fail_allocation: Callable[[int], None] = lib.qh_fail_allocation


def new_slot() -> Any:
    """It owns a result from the moment C fills it, whatever interrupts us then."""
    return ffi.gc(ffi.new(_RESULT), lib.qh_destroy)


@contextmanager
def long_computation() -> Iterator[None]:
    """BLAS stays at one thread, and freed memory is used again. At the end it is returned."""
    lib.qh_begin_recycling()
    try:
        with blas.single_threaded():
            yield
    finally:
        lib.qh_end_recycling()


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
        workers: int = 1,
        owners: object = None,
    ) -> None:
        slot = new_slot()
        call(function, (*arguments, slot), size, cost, workers, owners)
        self._take(size, leaf_size, slot)

    @classmethod
    def from_slot(cls: type[Kind], size: int, leaf_size: int, slot: Any) -> Kind:
        taker = object.__new__(cls)
        taker._take(size, leaf_size, slot)
        return taker

    def _take(self, size: int, leaf_size: int, slot: Any) -> None:
        self.size, self.leaf_size, self._slot = size, leaf_size, slot
        summary = lib.qh_summarize(self._slot[0])
        self.rank: int = summary.rank
        self.nbytes: int = summary.bytes
        self.product_cost = float(self.nbytes) * (self.rank + leaf_size)

    @property
    def pointer(self) -> Any:
        return self._slot[0]

    def __matmul__(self, other: Tree) -> Term:
        return Term(1.0, self, other)

    def apply(self, x: Floats, workers: int = 1, *, transpose: bool = False) -> Floats:
        """op(self) @ x, for x of shape (size,) or (size, k)."""
        y = np.zeros(x.shape)
        if width := x.size // self.size:
            arguments = (self._slot[0], transpose, doubles(x), width, doubles(y))
            call(lib.qh_apply, arguments, self.size, self.nbytes * width, workers, self)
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

    def given_up(self) -> Tree:
        """For a last use that frees it on the way: by `scaled`, by `factor`, or in `combine`
        anywhere but on the left of a product. Nothing else may hold this tree.
        """
        heir = Tree.from_slot(self.size, self.leaf_size, self._slot)
        del self._slot
        lib.qh_give_up(heir.pointer)
        return heir

    @classmethod
    def from_dense(cls, a: Floats, leaf_size: int, eps: float, workers: int = 1) -> Tree:
        size = len(a)
        leaf_size = min(leaf_size, size)
        arguments = (size, leaf_size, doubles(a), eps)
        return cls(size, leaf_size, lib.qh_from_dense, arguments, size**3, workers)

    @classmethod
    def from_sparse(cls, a: csr_array, leaf_size: int, max_rank: int, workers: int = 1) -> Tree:
        """`a` is in canonical form."""
        size = a.shape[0]
        leaf_size = min(leaf_size, size)
        rows = (integers(a.indptr), integers(a.indices), doubles(a.data))
        arguments = (size, leaf_size, *rows, max_rank)
        return cls(size, leaf_size, lib.qh_from_sparse, arguments, 1e3 * a.nnz, workers)

    @classmethod
    def from_generators(
        cls,
        diagonal: Floats,
        lower: Generators,
        upper: Generators,
        leaf_size: int,
        workers: int = 1,
    ) -> Tree:
        size = len(diagonal)
        leaf_size = min(leaf_size, size)
        buffers = [(side[0].shape[1], *map(doubles, side)) for side in (lower, upper)]
        triangles = [ffi.new("qh_generators *", fields) for fields in buffers]
        arguments = (size, leaf_size, doubles(diagonal), *triangles)
        cost = 100.0 * size * (leaf_size + max(buffers[0][0], buffers[1][0]) ** 3)
        return cls(size, leaf_size, lib.qh_from_generators, arguments, cost, workers, buffers)

    @classmethod
    def from_lowrank(cls, u: Floats, v: Floats, leaf_size: int, workers: int = 1) -> Tree:
        diagonal = np.einsum("ik,ik->i", u, v)
        return cls.from_generators(diagonal, (u, None, v), (v, None, u), leaf_size, workers)

    @classmethod
    def from_diagonal(cls, diagonal: Floats, leaf_size: int) -> Tree:
        nothing = np.empty((len(diagonal), 0))
        triangle = (nothing, None, nothing)
        return cls.from_generators(diagonal, triangle, triangle, leaf_size)

    @classmethod
    def unpack(cls, packed: Packed) -> Tree:
        """`packed` comes from `pack`, or has passed its `check`."""
        size, leaf_size = packed.size, min(packed.leaf_size, packed.size)
        arguments = (size, leaf_size, integers(packed.table), doubles(packed.values))
        return cls(size, leaf_size, lib.qh_unpack, arguments, 0)

    def pack(self) -> Packed:
        summary = lib.qh_summarize(self._slot[0])
        table, values = np.empty((summary.blocks, 5), np.int64), np.empty(summary.values)
        lib.qh_pack(self._slot[0], integers(table), doubles(values))
        return Packed(self.size, self.leaf_size, table, values)

    def embed(
        self,
        leaf_size: int,
        eps: float,
        size: int | None = None,
        places: Indices | None = None,
        workers: int = 1,
    ) -> Tree:
        """The same matrix with other leaves, or at ascending `places` in a larger zero matrix."""
        size = size or self.size
        leaf_size = min(leaf_size, size)
        if (size, leaf_size) == (self.size, self.leaf_size):
            return self
        arguments = (self._slot[0], integers(places), size, leaf_size, eps)
        return Tree(size, leaf_size, lib.qh_embed, arguments, self.product_cost, workers, self)

    def scaled(
        self,
        rows: Floats | None = None,
        cols: Floats | None = None,
        *,
        transpose: bool = False,
        workers: int = 1,
    ) -> Tree:
        """A copy of diag(rows) @ op(self) @ diag(cols)."""
        arguments = (self._slot[0], transpose, doubles(rows), doubles(cols))
        return Tree(self.size, self.leaf_size, lib.qh_scale, arguments, self.nbytes, workers, self)

    @staticmethod
    def combine(
        terms: Sequence[tuple[float, Operator, Tree | None]],
        eps: float,
        workers: int = 1,
        scale: float = 0.0,
    ) -> Tree:
        """The truncated sum of alpha * a @ b, or alpha * a, over trees of one partition."""
        fields, cost = [], 0.0
        for alpha, a, b in terms:
            fields.append((alpha, a.pointer, ffi.NULL if b is None else b.pointer))
            cost += a.product_cost + (0 if b is None else b.product_cost)
        arguments = (ffi.new(_TERMS, fields), len(fields), eps, scale)
        return Tree(a.size, a.leaf_size, lib.qh_combine, arguments, cost, workers, terms)

    def factor(self, eps: float, workers: int = 1, row_sums: Floats | None = None) -> Factors:
        """`row_sums` replace the diagonal of an M-matrix or its negative, and spare pivoting."""
        sums = None if row_sums is None else np.array(row_sums)
        arguments, cost = (self._slot[0], eps, doubles(sums)), self.product_cost
        return Factors(self.size, self.leaf_size, lib.qh_factor, arguments, cost, workers, self)

    def add_to_diagonal(self, values: Floats) -> None:
        check(lib.qh_add_to_diagonal(self._slot[0], doubles(values)))

    def to_dense(self, workers: int = 1) -> Floats:
        out = np.zeros((self.size, self.size))
        cost = self.size**2 * (self.rank + 10)
        call(lib.qh_to_dense, (self._slot[0], doubles(out)), self.size, cost, workers, self)
        return out

    def entries(self, rows: Indices, cols: Indices) -> Floats:
        out = np.empty(len(rows))
        lib.qh_entries(self._slot[0], len(out), integers(rows), integers(cols), doubles(out))
        return out

    def diagonal(self) -> Floats:
        return self.entries(np.arange(self.size), np.arange(self.size))

    def abs_row_sums(self, exact_area: int = 0, workers: int = 1) -> Floats:
        """Row sums of |self|; an upper bound in blocks of more than `exact_area` entries."""
        out = np.zeros(self.size)
        arguments = (self._slot[0], exact_area, doubles(out))
        cost = self.product_cost if exact_area else self.nbytes
        call(lib.qh_abs_row_sums, arguments, self.size, cost, workers, self)
        return out


def _unpickle(*fields: Any) -> Tree:
    packed = Packed(*fields)
    packed.check()
    return Tree.unpack(packed)
