"""The core's iterations on a sparse jump chain. See markov.h."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .._core import ffi, lib
from .._types import Floats
from .calls import call, doubles, pointer

# About what a cycle costs for each move, in operations of dense arithmetic.
CYCLE_COST = 400


class SparseChain(NamedTuple):
    """State j is entered from `sources` with `chances`, from starts[j] to before starts[j + 1]."""

    starts: NDArray[np.int32]
    sources: NDArray[np.int32]
    chances: Floats

    @classmethod
    def of(cls, rates: csr_array) -> tuple[SparseChain, Floats]:
        """From the rates between different states; and the total rate of each."""
        totals, by_target = rates.sum(axis=1), rates.tocsc()
        starts, sources = (own.astype(np.int32) for own in (by_target.indptr, by_target.indices))
        return cls(starts, sources, by_target.data / totals[sources]), totals

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    @property
    def targets(self) -> NDArray[np.int32]:
        return np.arange(self.size, dtype=np.int32).repeat(np.diff(self.starts))

    def struct(self) -> Any:
        return ffi.new("qh_chain *", (self.size, *map(pointer, self)))


class Correction(NamedTuple):
    change: Floats
    jumps: Floats
    imbalance: float
    certainty: float
    cycles: int


def relaxed(chain: SparseChain, visits: Floats) -> Floats:
    out, cost = np.array(visits), 4 * CYCLE_COST * len(chain.sources)
    call(lib.qh_relax, (chain.struct(), doubles(out)), chain.size, cost, owners=chain)
    return out


def correction(
    chain: SparseChain, visits: Floats, anchor: int, tolerance: float, cycles: int, workers: int
) -> Correction:
    change, jumps, proof = np.empty(chain.size), np.empty(chain.size), ffi.new("qh_proof *")
    given = chain.struct(), doubles(visits), anchor, tolerance, cycles
    arguments = (*given, doubles(change), doubles(jumps), proof)
    cost = CYCLE_COST * len(chain.sources)
    call(lib.qh_correct, arguments, chain.size, cycles * cost, workers, chain)
    return Correction(change, jumps, proof.imbalance, proof.certainty, proof.cycles)


def mean_changes(chain: SparseChain, visits: Floats, values: Floats) -> Floats:
    out = np.empty(chain.size)
    lib.qh_mean_changes(chain.struct(), doubles(visits), doubles(values), doubles(out))
    return out
