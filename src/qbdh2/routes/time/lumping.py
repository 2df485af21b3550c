"""The classes of phases that a waiting customer cannot tell apart."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ..._types import Floats, Indices
from ..levels.times.service import SAME

# Each round looks one move further ahead. Phases that still split then are seldom alike in the end.
_MOST_ROUNDS = 100


def classes_of(stay: csr_array, fall: csr_array) -> Indices:
    """Phases of a class have the same rates of falls into each class, and of moves into others."""
    size = stay.shape[0]
    classes, random = np.zeros(size, np.int64), np.random.default_rng(0)
    moves, falls = stay.tocoo(), fall.tocoo()
    for _ in range(_MOST_ROUNDS):
        count = int(classes.max()) + 1
        # Random marks tell different sums of rates apart. Without subtraction a rare move shows.
        marks = 1 + random.random((2, count))
        leaves = classes[moves.row] != classes[moves.col]
        sums = (
            np.bincount(moves.row, leaves * moves.data * marks[0, classes[moves.col]], size),
            np.bincount(falls.row, falls.data * marks[1, classes[falls.col]], size),
        )
        for own in sums:
            classes = _split(classes, own.astype(float))
        if classes.max() + 1 in (count, size):
            return classes
    return np.arange(size)


def _split(classes: Indices, values: Floats) -> Indices:
    order = np.lexsort((values, classes))
    is_new = (np.diff(classes[order]) > 0) | (
        np.diff(values[order]) > SAME / 100 * values[order][1:]
    )
    finer = np.empty_like(classes)
    finer[order] = np.r_[0, is_new.cumsum()]
    return finer


def lumped(rates: csr_array, classes: Indices) -> csr_array:
    count, firsts = int(classes.max()) + 1, np.unique(classes, return_index=True)[1]
    own = rates[firsts].tocoo()
    return csr_array((own.data, (own.row, classes[own.col])), (count, count))
