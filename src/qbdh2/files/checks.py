"""The checks that every matrix from a file passes, whatever its format."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._machine import memory_bytes
from ..errors import InvalidInputError, TooLargeError

Block: TypeAlias = "NDArray[np.floating[Any]] | sparse.csr_array[Any]"

# A sparse matrix costs memory for each row, even an empty one.
MAX_DIMENSION = 100_000_000


class FileWarning(InvalidInputError, UserWarning):
    """Where warnings are turned into errors, this is one like any other about a file."""


class DamagedError(InvalidInputError):
    """A file breaks the rules of its own format."""


def damaged(where: str, cause: str) -> InvalidInputError:
    return DamagedError(f"{where}: the file is damaged ({cause}); save or copy it again")


def not_a_matrix(where: str, kind: str) -> InvalidInputError:
    return InvalidInputError(
        f"{where}: holds {kind}, not a real matrix; save each block as a real matrix of its own"
    )


@contextmanager
def reporting(where: str) -> Iterator[None]:
    """Turn what a library raises on a bad file, which may be anything, into our error."""
    try:
        yield
    except InvalidInputError:
        raise
    except MemoryError:
        raise TooLargeError(f"{where}: does not fit in memory; save it as sparse") from None
    except Exception as error:
        raise damaged(where, str(error)[:200] or type(error).__name__) from error


def read_with_scipy(reader: Callable[..., Any], source: object) -> Any:
    """Ask for sparse arrays where SciPy offers the choice, as its default is changing."""
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(reader).parameters else {}
    return reader(source, **options)


def memory_budget() -> int:
    """Bytes that one matrix may take: reading makes copies, so a quarter of the memory."""
    return memory_bytes() // 4


def check_fits(where: str, size: int) -> None:
    if size > (budget := memory_budget()):
        raise TooLargeError(
            f"{where}: needs {size:,} bytes, above the limit of {budget:,} (a quarter of the "
            "memory); unless the file is damaged, save the matrix as sparse"
        )


def check_shape(where: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise not_a_matrix(where, f"an array of {len(shape)} dimensions")
    if min(shape) <= 0:
        raise not_a_matrix(where, f"an empty array ({shape[0]} x {shape[1]})")
    if max(shape) > MAX_DIMENSION:
        raise TooLargeError(
            f"{where}: declares {shape[0]} x {shape[1]}, above the limit of "
            f"{MAX_DIMENSION:,} rows or columns; the file may be damaged"
        )


def check_dtype(where: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        kinds = {"c": "complex numbers", "O": "pickled objects", "S": "text", "U": "text"}
        raise not_a_matrix(where, kinds.get(dtype.kind, f"values of type {dtype}"))


def check_indices(where: str, indices: NDArray[Any], limit: int) -> None:
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise damaged(where, "the sparse indices are not a list of integers")
    if indices.size and (int(indices.min()) < 0 or int(indices.max()) >= limit):
        raise damaged(where, "a sparse index lies outside the matrix")


def expand_pointers(where: str, pointers: NDArray[Any], count: int, stored: int) -> NDArray[Any]:
    """The row (CSR) or column (CSC) of each entry. SciPy's kernels trust these pointers."""
    check_indices(where, pointers, stored + 1)
    steps: NDArray[Any] = np.diff(pointers.astype(np.int64))
    if len(steps) != count or pointers[0] != 0 or (steps < 0).any():
        raise damaged(where, "the sparse pointers are out of order or of the wrong number")
    return np.repeat(np.arange(count), steps)


def dense_block(where: str, array: NDArray[Any]) -> Block:
    if array.ndim < 2:
        array = array.reshape(1, -1)
    check_shape(where, array.shape)
    values = _floats(where, array)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise _not_finite(where, row, column, values[row, column])
    return values


def sparse_block(
    where: str, shape: tuple[int, ...], rows: NDArray[Any], cols: NDArray[Any], data: NDArray[Any]
) -> Block:
    """A matrix from entries indexed from 0. Repeated entries add up."""
    check_shape(where, shape)
    check_indices(where, rows, shape[0])
    check_indices(where, cols, shape[1])
    if not rows.shape == cols.shape == data.shape:
        raise damaged(where, "the sparse indices and values differ in number")
    # MAX_DIMENSION lets them fit, and parts of older SciPy take no wider indices.
    indices = rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False)
    matrix = sparse.csr_array((_floats(where, data), indices), shape=(shape[0], shape[1]))
    for k in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
        row = np.searchsorted(matrix.indptr, k, side="right") - 1
        raise _not_finite(where, row, matrix.indices[k], matrix.data[k])
    return matrix


def _floats(where: str, array: NDArray[Any]) -> NDArray[np.floating[Any]]:
    check_dtype(where, array.dtype)
    # The precision of the file decides the tolerance on row sums, so single stays single.
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    with np.errstate(all="ignore"):
        return np.require(array, np.float32 if single else np.float64, ["C", "W", "A"])


def _not_finite(where: str, row: Any, column: Any, value: Any) -> InvalidInputError:
    return InvalidInputError(
        f"{where}, row {row + 1}, column {column + 1}: the entry is {value}; it must be finite"
    )
