"""The one gate for input: arrays and options are checked here before anything uses them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array, issparse

from ._machine import MAX_SIZE, require_memory, usable_cores
from ._types import Floats
from .errors import InvalidInputError, TooLargeError

DEFAULT_EPS = 1e-14
ROUNDOFF = 2.0**-52
# Truncation at this threshold drops nothing but rounding errors.
FINEST_EPS = 1e-16
# The core flushes subnormal numbers to zero, so a result below this may have lost digits.
UNDERFLOW = 1e-290

# More than the core ever starts, and within the range of its integers.
_MOST_WORKERS = 1024

Kind = TypeVar("Kind")


def is_sparse(value: object) -> bool:
    return issparse(value)


def _not_finite(name: str, place: Sequence[Any], value: float) -> InvalidInputError:
    index = f"[{', '.join(map(str, place))}]" if len(place) else ""
    finding = f"{name}{index} is {value}, but every entry must be finite"
    return InvalidInputError(finding, place=tuple(map(int, place)))


def _check_kind(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise InvalidInputError(
            f"{name} is complex, but must be real; if its imaginary part is zero, pass its .real"
        )
    if dtype.kind not in "biufO":
        raise InvalidInputError(f"{name} must hold real numbers, but its dtype is {dtype}")


def real_array(value: Any, name: str) -> Floats:
    """A finite float64 array, which may share memory with `value`."""
    if is_sparse(value):
        raise InvalidInputError(f"{name} must be a dense array, not a sparse one")
    if isinstance(value, np.ma.MaskedArray) and np.ma.getmaskarray(value).any():
        raise InvalidInputError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InvalidInputError(f"{name} is not a rectangular array of numbers: {error}") from None
    _check_kind(array.dtype, name)
    require_memory(array.size, f"{name}, of shape {array.shape},", "pass structured input")
    if array.dtype != np.float64:
        for item in array.flat if array.dtype == object else ():
            if item is None or isinstance(item, str | bytes | complex | np.complexfloating):
                raise InvalidInputError(f"{name} must hold real numbers, but holds {item!r}")
        try:
            with np.errstate(over="ignore"):
                array = array.astype(np.float64)
        except (ValueError, TypeError, OverflowError) as error:
            raise InvalidInputError(f"{name} must hold real numbers: {error}") from None
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0])
        raise _not_finite(name, place, array[place])
    return array


def shaped_array(value: Any, name: str, shape: tuple[int, ...]) -> Floats:
    array = real_array(value, name)
    if array.shape != shape:
        raise InvalidInputError(f"{name} must have shape {shape}, but has shape {array.shape}")
    return array


def vectors(value: Any, name: str, size: int) -> Floats:
    array = real_array(value, name)
    if array.ndim not in (1, 2) or len(array) != size:
        raise InvalidInputError(
            f"{name} must have shape ({size},) or ({size}, k), but has shape {array.shape}"
        )
    return array


def densified(value: Any) -> Any:
    """Vectors that were given as a sparse matrix."""
    if not is_sparse(value):
        return value
    purpose = f"the result for sparse vectors of shape {value.shape}"
    require_memory(2 * math.prod(value.shape), purpose, "take fewer columns at a time")
    return value.toarray()


def check_size(size: int, name: str) -> None:
    if size > MAX_SIZE:
        raise TooLargeError(f"{name} has {size:,} rows, above the limit of {MAX_SIZE:,}")
    require_memory(16 * size, f"{name}, with {size:,} rows,", "use fewer")


def _check_matrix_shape(shape: tuple[int, ...], name: str, square: bool) -> None:
    if len(shape) != 2 or 0 in shape or (square and shape[0] != shape[1]):
        kind = "square matrix" if square else "matrix"
        raise InvalidInputError(f"{name} must be a {kind} that is not empty, but has shape {shape}")
    check_size(max(shape), name)


def _sparse_matrix(value: Any, name: str) -> csr_array:
    _check_kind(value.dtype, name)
    try:
        owned = value.copy()
        if hasattr(owned, "check_format"):
            owned.check_format(full_check=True)
        with np.errstate(over="ignore"):
            matrix = csr_array(owned.astype(np.float64, copy=False))
    except ValueError as error:
        raise InvalidInputError(f"{name} is not a valid sparse matrix: {error}") from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        k = np.argmin(np.isfinite(entries.data))
        raise _not_finite(name, (entries.row[k], entries.col[k]), entries.data[k])
    return matrix


def real_matrix(value: Any, name: str, *, square: bool = True) -> Floats | csr_array:
    """A dense matrix, which may share memory with `value`, or a canonical sparse copy."""
    if is_sparse(value):
        _check_matrix_shape(value.shape, name, square)
        return _sparse_matrix(value, name)
    array = real_array(value, name)
    if array.shape in ((), (1,)):
        array = array.reshape(1, 1)
    _check_matrix_shape(array.shape, name, square)
    return array


def real_number(value: Any, name: str) -> float:
    array = real_array(value, name)
    if array.ndim:
        raise InvalidInputError(f"{name} must be a number, but has shape {array.shape}")
    return float(array)


def threshold(eps: Any, name: str = "eps") -> float:
    if type(eps) is float and 0 < eps < 1:
        return eps
    if isinstance(eps, bool) or not isinstance(eps, Real) or not 0 < float(eps) < 1:
        raise InvalidInputError(f"{name} must be a number between 0 and 1, like 1e-12, not {eps!r}")
    return float(eps)


def count(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InvalidInputError(f"{name} must be an integer {limits}, not {value!r}")
    return int(value)


def optional_count(value: Any, name: str, least: int = 1) -> int | None:
    return None if value is None else count(value, name, least)


def thread_count(workers: Any) -> int:
    return min(optional_count(workers, "workers") or usable_cores(), _MOST_WORKERS)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InvalidInputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(value: Any, name: str, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        listing = ", ".join(map(repr, allowed))
        raise InvalidInputError(f"{name} must be one of {listing}, not {value!r}")
    return value


def instance(value: object, name: str, kind: type[Kind], wanted: str) -> Kind:
    if not isinstance(value, kind):
        raise InvalidInputError(f"{name} must be {wanted}, but its type is {type(value).__name__}")
    return value


def group(value: Any, name: str, parts: Sequence[str]) -> tuple[Any, ...]:
    """The members of an argument such as lower=(p, q)."""
    sized = isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim > 0)
    if not sized or len(value) != len(parts):
        raise InvalidInputError(f"{name} must be a tuple ({', '.join(parts)})")
    return tuple(value)
