"""Sparse blocks from the lists of entries in text files, whose size says nothing of their shape."""

from __future__ import annotations

import warnings
from typing import Any

from numpy.typing import NDArray
from scipy import sparse

from .._machine import memory_bytes
from ..errors import TooLargeError
from .checks import FileWarning, check_shape, sparse_block

# Less than any solve takes, so that nothing solvable is refused.
_BYTES_PER_PHASE = 512


def check_phases(where: str, shape: tuple[int, ...]) -> None:
    """Refuse a block so large that no model with it could be held, however few its entries."""
    check_shape(where, shape)
    if (needed := _BYTES_PER_PHASE * max(shape)) > (usable := memory_bytes()):
        raise TooLargeError(
            f"{where}: declares {shape[0]} x {shape[1]}, and so many phases need over "
            f"{needed / 1e9:,.1f} GB, above the limit of {usable / 1e9:,.1f} GB of memory; "
            "check the sizes in the file"
        )


def summed(
    where: str, shape: tuple[int, int], rows: NDArray[Any], cols: NDArray[Any], data: NDArray[Any]
) -> sparse.csr_array[Any]:
    """Indices count from 0. Repeats add up, but may be a slip, so they warn."""
    matrix = sparse.csr_array(sparse_block(where, shape, rows, cols, data))
    if repeats := len(data) - matrix.nnz:
        warnings.warn(
            f"{where}: repeated entries were added up, as in SciPy and MATLAB "
            f"({repeats:,} of the {len(data):,} lines name a place again)",
            FileWarning,
            stacklevel=2,
        )
    return matrix
