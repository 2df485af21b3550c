"""Rough shares of the time that the phases have, relative to the likeliest."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array

from ..._types import Floats
from ...blocks.operations import added, row_sums, scale_rows, with_diagonal
from ...markov.phases import explicit_blocks
from ...sparse.graph import eliminate_in_order
from .frame import Frame

# Draining every phase at this share of its rate shows where the chain spends its time.
_DRAIN = 1e-12
# Elimination that subtracts cannot measure a longer way back, in jumps.
_LONGEST_RETURN = 1e13
# Past both of these a sparse LU would cost about as much as the dense solve that it is to spare.
_MOST_MOVES, _MOVES_PER_PHASE = 500_000, 100


def likely_shares(frame: Frame) -> Floats | None:
    """By slot, from the phases alone with the rates of all runs averaged. None if that cannot tell.

    This is only a guess at which to keep: the error counts what is left out.
    """
    if frame.union is None or frame.union.nnz > max(_MOST_MOVES, _MOVES_PER_PHASE * frame.size):
        return None
    chains = [run.chain for run in frame.runs]
    in_time = (
        scale_rows(b, c.rates / len(chains)) for c in chains for b in explicit_blocks(c) or ()
    )
    moves = added(in_time, frame.size)
    beside = with_diagonal(moves, np.zeros(frame.size))
    rates = row_sums(beside)
    if not rates.all():
        return None
    chances, pin = csr_array(scale_rows(beside, 1 / rates)), np.zeros(frame.size)
    faint: Any
    pinned: Any
    try:
        faint = eliminate_in_order(csc_array(diags_array(pin + 1 + _DRAIN) - chances), "COLAMD")
        pin[np.abs(faint.solve(faint.solve(pin + 1, trans="T"), trans="T")).argmax()] = 1
        pinned = eliminate_in_order(csc_array(diags_array(pin + 1) - chances), "COLAMD")
    except RuntimeError:  # a pivot is zero
        return None
    jumps = pinned.solve(np.ones(frame.size))
    if not 0 < jumps.min() <= jumps.max() < _LONGEST_RETURN:
        return None
    shares = np.abs(pinned.solve(pin, trans="T")) / rates
    return np.asarray(shares / shares.max())
