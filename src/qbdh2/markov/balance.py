"""Stationary vectors of finite generators, whose entries may span hundreds of decades."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._gate import FINEST_EPS
from .._types import Floats
from ..errors import OutOfRangeError, SingularMatrixError
from ..native.tree import Factors, Tree
from ..sparse.bands import band_eliminate, band_null_vector
from ..sparse.graph import Band, Graph

# Draining every state at this rate keeps five digits, and shows where the chain spends its time.
_FAINT_DRAIN = 1e-11
# Dense elimination keeps all digits at any rate.
_DENSE_DRAIN = 1e-100
# A state that waits this many times longer than a typical one for the pin counts as a class apart.
_LONGEST_DETOUR = 1e5


def banded_balance(graph: Graph, band: Band) -> Floats:
    """For an irreducible graph: every entry is relatively accurate, as nothing is subtracted."""
    rates = band.store(graph)
    pivots = band_eliminate(rates, band.lower, np.zeros(graph.size))
    vector = np.zeros(graph.size)
    # A pivot that underflows to zero leaves the later states with no weight.
    vector[: pivots + 1] = band_null_vector(rates[: pivots + 1], band.lower)
    return np.asarray(vector[band.places] / vector.sum())


class Balance(NamedTuple):
    """`factors` are those of minus the generator with one likely state drained.

    The condition is 1 where nothing was subtracted. It is infinite, and the factors None, if
    the states seem to form several closed classes.
    """

    vector: Floats
    condition: float
    factors: Factors | None


def pinned_balance(matrix: Tree, workers: int = 1) -> Balance:
    """From minus a generator with rates of at most about 1, whose diagonal is ignored.

    Draining one state makes the matrix regular, and well conditioned if that state is a likely one.
    """
    size = matrix.size
    ones, is_dense = np.ones(size), matrix.leaf_size == size
    failure = Balance(ones / size, math.inf, None)
    try:
        drain = np.full(size, _DENSE_DRAIN if is_dense else _FAINT_DRAIN)
        factors, likely = matrix.factor(FINEST_EPS, workers, drain), ones
        for _ in range(1 if is_dense else 4):
            likely = factors.apply(likely / np.abs(likely).max(), workers, transpose=True)
        del factors
        pin = np.zeros(size)
        pin[likely.argmax()] = 1
        factors = matrix.factor(FINEST_EPS, workers, pin)
        vector = np.maximum(factors.apply(pin, workers, transpose=True), 0)
        waits = factors.apply(ones, workers)
    except (SingularMatrixError, OutOfRangeError):
        return failure
    if not vector.any() or waits.min() <= 0:
        return failure
    vector /= vector.sum()
    condition = max(2.0, float(np.sum(vector * waits)), waits.max() / _LONGEST_DETOUR)
    return Balance(vector, 1.0 if is_dense else condition, factors)
