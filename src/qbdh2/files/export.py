"""Result files that need no qbdh2 to be read. docs/cli.md describes them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.io import savemat
from scipy.sparse import csc_array, csr_array

from ..hmatrix.factors import sparse_factors
from ..hmatrix.matrix import HMatrix, unwrap
from ..sparse.order import permuted
from .atomic import replacing

SUFFIXES = (".npz", ".mat")
DENSE_LIMIT = 2000
# A variable of a MAT-file must stay below 2 GiB, with its headers.
_MAT_VARIABLE_BYTES = 2**31 - 2**12


def export(path: str, results: Mapping[str, Any]) -> None:
    """Write numbers, text, vectors and hierarchical matrices, as the suffix of `path` says."""
    with replacing(path) as stream:
        if path.lower().endswith(".mat"):
            variables = dict(_for_matlab(_plain(results)))
            savemat(stream, variables)  # type: ignore[arg-type, unused-ignore]
        else:
            np.savez(stream, **dict(_for_numpy(_plain(results))))


def _plain(results: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in results.items():
        if not isinstance(value, HMatrix):
            yield name, value
        elif value.shape[0] <= DENSE_LIMIT:
            yield name, value.toarray()
        else:
            yield from zip((f"{name}_{part}" for part in "DUV"), _factors(value), strict=True)


def _factors(matrix: HMatrix) -> tuple[csc_array, ...]:
    held = unwrap(matrix)
    d, u, v = sparse_factors(held.tree)
    if (places := held.places) is None:
        return d, u, v
    parts = permuted(csr_array(d), places, places), u[places], v[places]
    return tuple(csc_array(part).sorted_indices() for part in parts)


def _for_numpy(variables: Iterator[tuple[str, Any]]) -> Iterator[tuple[str, Any]]:
    for name, value in variables:
        if isinstance(value, csc_array):
            for part in ("data", "indices", "indptr", "shape"):
                yield f"{name}_{part}", getattr(value, part)
        else:
            yield name, value


def _for_matlab(variables: Iterator[tuple[str, Any]]) -> Iterator[tuple[str, Any]]:
    for name, value in variables:
        if not isinstance(value, csc_array):
            # MATLAB rounds all arithmetic that involves an integer type.
            yield name, float(value) if type(value) is int else value
        elif len(pieces := _column_pieces(value)) == 1:
            yield name, value
        else:
            yield from ((f"{name}_{k}", value[:, piece]) for k, piece in enumerate(pieces, 1))


def _column_pieces(matrix: csc_array) -> list[slice]:
    """Runs of columns that each fit a variable, at 12 bytes an entry and 4 a column."""
    offsets = 12 * matrix.indptr.astype(np.int64) + 4 * np.arange(len(matrix.indptr))
    pieces, start = [], 0
    while start < matrix.shape[1]:
        stop = int(np.searchsorted(offsets, offsets[start] + _MAT_VARIABLE_BYTES, "right")) - 1
        pieces.append(slice(start, max(stop, start + 1)))
        start = pieces[-1].stop
    return pieces
