"""The core's arithmetic on plain arrays. Callers check their arguments first."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._core import ffi, lib
from .._types import Floats
from .calls import call, doubles

_STEP = ffi.typeof("qh_step *")


def plain_time(blocks: Floats, tolerance: float) -> int:
    """For stacked blocks: 1 if they are plainly a chain in discrete time, 2 in continuous, or 0."""
    return int(lib.qh_plain_time(blocks.shape[1], doubles(blocks), tolerance))


def divide_by_rates(blocks: Floats, defect: Floats) -> tuple[Floats, int]:
    """As qh_jump_chain, in place. Returns the vectors and the slowest phase."""
    vectors = np.empty((4, len(defect)))
    arguments = (len(defect), doubles(blocks), doubles(defect), doubles(vectors))
    return vectors, int(lib.qh_jump_chain(*arguments))


def largest(x: Floats) -> float:
    """x.max(), at a third of the overhead."""
    return float(x.item(x.argmax()))


def least(x: Floats) -> float:
    return float(x.item(x.argmin()))


def plus_product(c: Floats, a: Floats, b: Floats, workers: int) -> Floats:
    """c + a @ b. Unlike NumPy's, it can be interrupted, and is not slowed by subnormal numbers."""
    out, (m, k) = c.copy(), a.shape
    arguments = (m, b.shape[1], k, doubles(a), doubles(b), doubles(out))
    call(lib.qh_add_product, arguments, max(m, *b.shape), 2 * m * b.size, workers)
    return out


def visits(rates: Floats, exits: Floats, workers: int = 1) -> Floats:
    """The inverse of the matrix that has these row sums, and -rates beside its diagonal."""
    size, out = len(rates), np.empty(rates.shape)
    arguments = (size, doubles(rates), doubles(exits), doubles(out))
    call(lib.qh_visits, arguments, size, 2 * size**3, workers)
    return out


def dense_steps(blocks: Floats, tolerance: float, workers: int) -> Iterator[tuple[float, float]]:
    """Reduce the stacked down, local, up and hat in place, and yield the norms of down and up.

    It ends when each entry of hat beside the diagonal is final to the relative tolerance.
    """
    size, outcome = blocks.shape[1], ffi.new(_STEP)
    arguments = (size, doubles(blocks), tolerance, outcome)
    while not outcome.landed:
        call(lib.qh_dense_step, arguments, size, 14 * size**3, workers)
        yield outcome.down_norm, outcome.up_norm
