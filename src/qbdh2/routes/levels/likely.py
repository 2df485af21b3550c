"""What the graph of the phases tells of which are likely, and which lie beyond truncation."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array

from ..._types import Floats
from ...blocks.operations import added, row_sums, scale_rows, with_diagonal
from ...markov.phases import explicit_blocks
from ...sparse.graph import Graph, eliminate_in_order
from .frame import Frame

# Draining every phase at this share of its rate shows where the chain spends its time.
_DRAIN = 1e-12
# Elimination that subtracts cannot measure a longer way back, in jumps.
_LONGEST_RETURN = 1e13
# Past both of these a sparse LU would cost about as much as the dense solve that it is to spare.
_MOST_MOVES, _MOVES_PER_PHASE = 500_000, 100
# A move with a chance below this many times eps may be truncated away altogether.
_DROPPABLE = 10


class Likelihood(NamedTuple):
    """Rough shares of time by slot, and the most level changes on a way back to the likeliest."""

    shares: Floats
    detour: float


def likelihood(frame: Frame) -> Likelihood | None:
    """From the phases alone, with the rates of all runs averaged. None if that cannot tell."""
    if frame.union is None or frame.union.nnz > max(_MOST_MOVES, _MOVES_PER_PHASE * frame.size):
        return None
    chains = [run.chain for run in frame.runs]
    in_time = (
        scale_rows(b, c.rates / len(chains)) for c in chains for b in explicit_blocks(c) or ()
    )
    moves = added(in_time, frame.size)
    fastest = max(float(np.max((c.up_sums + c.down_sums) * c.rates)) for c in chains)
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
    jumps, times = pinned.solve(np.ones(frame.size)), pinned.solve(1 / rates)
    if not 0 < jumps.min() <= jumps.max() < _LONGEST_RETURN:
        return None
    shares = np.abs(pinned.solve(pin, trans="T")) / rates
    return Likelihood(shares / shares.max(), 1 + fastest * float(times.max()))


def hides_phases(frame: Frame, likely: int, eps: float, moves: int = 2) -> bool:
    """Whether some phase is this many droppable moves away from a likely one.

    One dropped move shows in the imbalance. A second, behind it, shows neither there nor in the
    potential.
    """
    if frame.union is None:
        return False
    graph = Graph.of(frame.union)
    weak = graph.rates < _DROPPABLE * eps
    if not weak.any():
        return False
    from scipy.sparse.csgraph import dijkstra

    costs = graph._replace(rates=np.where(weak, 1, 0.5 / graph.size))
    distances = dijkstra(costs.matrix(), indices=[likely])
    return bool(((distances >= moves) & (distances < math.inf)).any())
