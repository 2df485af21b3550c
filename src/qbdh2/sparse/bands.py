"""The core's eliminations of banded M-matrices. Callers check their arguments first."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core import ffi, lib
from .._types import Floats
from ..native.calls import call, doubles, integers


def band_eliminate(band: Floats, lower: int, slack: Floats) -> int:
    """Overwrite a contiguous band as qh_band_eliminate does, and count its positive pivots."""
    size, width = band.shape
    positive = ffi.new("int64_t *")
    arguments = (size, lower, width - 1 - lower, doubles(band), doubles(slack.copy()), positive)
    call(lib.qh_band_eliminate, arguments, 0, size * width**2)
    return int(positive[0])


def band_null_vector(band: Floats, lower: int) -> Floats:
    """The left null vector of an eliminated band, with its largest entry near 1."""
    size, width = band.shape
    fraction, exponent = np.empty(size), np.empty(size, np.int64)
    buffers = (doubles(band), doubles(fraction), integers(exponent))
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
    arguments = (shape, doubles(band), doubles(_split(slack)))
    call(lib.qh_shifted_eliminate, arguments, 0, band.size * width)

    def solve(b: Any) -> Any:
        x, solution = np.ascontiguousarray(_split(b)), np.empty(b.shape, complex)
        call(lib.qh_shifted_solve, (shape, doubles(band), doubles(x)), 0, band.size)
        solution.real, solution.imag = x[:, 0], x[:, 1]
        return solution

    return solve
