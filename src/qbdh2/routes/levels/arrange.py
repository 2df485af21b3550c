"""Frames whose slots are in an order that keeps ranks low."""

from __future__ import annotations

import numpy as np

from ..._types import Indices
from ...blocks.operations import explicit, triplets
from ...blocks.reorder import LARGEST_UNORDERED, common_order, is_full, links_of
from ...markov.jumps import JumpChain
from ...sparse.order import following_order, outward, places_of
from .frame import Frame
from .runs import LevelRun

# Up to this rank, levels of other sizes gain little from an order of their own.
_LOW_RANK = 8
# Each level that changes in size costs a search, so many of them keep their given orders.
_MOST_CHANGES = 16


def well_ordered(frame: Frame, runs: list[LevelRun], slots: list[Indices] | None) -> Frame:
    """`frame` is that of these runs and slots, as the user ordered them."""
    if frame.size <= LARGEST_UNORDERED or frame.union is None:
        return frame
    best = frame if (order := common_order([frame.union])) is None else frame.selected(order)
    # Without labels, one slot may hold unrelated phases of two levels.
    if slots is None and 0 < _changes(runs) <= _MOST_CHANGES and best.rank > _LOW_RANK:
        main = max(range(len(runs)), key=lambda r: (runs[r].chain.size, r))
        size = runs[main].chain.size
        blocks = [b for run in runs for b in run.chain.blocks if b.shape == (size, size)]
        best = min(best, _spread(runs, main, common_order(blocks)), key=lambda own: own.rank)
    return best


def following(frame: Frame, runs: list[LevelRun], last: JumpChain) -> Frame:
    """As `frame`, but with the phases of the last run in the order that `last` has them."""
    if last.order is not None:
        return _spread(runs, len(runs) - 1, last.order)
    if _changes(runs) and frame.size > LARGEST_UNORDERED and frame.rank > _LOW_RANK:
        return min(frame, _spread(runs, len(runs) - 1, None), key=lambda own: own.rank)
    return frame


def _changes(runs: list[LevelRun]) -> int:
    return int(np.count_nonzero(np.diff([run.chain.size for run in runs])))


def _spread(runs: list[LevelRun], main: int, order: Indices | None) -> Frame:
    """From the run that has this order, outwards: each of the others follows its neighbour."""
    orders = [order] * len(runs)
    for r in (*range(main + 1, len(runs)), *range(main - 1, -1, -1)):
        placed = r - 1 if r > main else r + 1
        own, other = runs[r].chain, runs[placed].chain
        if own.size == other.size:
            orders[r] = orders[placed]
        else:
            orders[r] = _order_beside(own, other, orders[placed], is_above=r > placed)
    around = [orders[0], *orders, orders[-1]]
    moved = [
        LevelRun(chain.reordered(around[r], orders[r], around[r + 2]), length)
        for r, (chain, length) in enumerate(runs)
    ]
    frame = Frame.of(moved)
    return Frame(frame.runs, list(map(outward, frame.places, orders)))


def _order_beside(
    own: JumpChain, other: JumpChain, order: Indices | None, *, is_above: bool
) -> Indices | None:
    """Each phase goes to the mean place of those that it is linked to in the other level."""
    if (local := explicit(own.local)) is None:
        return None
    places = np.arange(other.size) if order is None else places_of(order)
    totals, counts = np.zeros((2, own.size))
    for block, axis in (
        ((own.down, 0), (other.up, 1)) if is_above else ((own.up, 0), (other.down, 1))
    ):
        if not is_full(block):
            ends = triplets(block)[:2]
            totals += np.bincount(ends[axis], places[ends[1 - axis]], own.size)
            counts += np.bincount(ends[axis], minlength=own.size)
    positions = np.divide(totals, counts, out=np.full(own.size, np.nan), where=counts > 0)
    return following_order(links_of([] if is_full(local) else [local], own.size), positions)
