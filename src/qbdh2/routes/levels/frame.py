"""Levels of any sizes on one set of slots, so that all blocks are square and share a partition."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..._gate import FINEST_EPS
from ..._lazy import lazy
from ..._types import Floats, Indices, Mask
from ...blocks.operations import (
    Block,
    added,
    compact,
    dense,
    row_sums,
    scale_rows,
    with_diagonal,
    zeros,
)
from ...blocks.rank import probable_rank
from ...engines.arithmetic import Arithmetic
from ...hmatrix.convert import DEFAULT_LEAF_SIZE
from ...hmatrix.matrix import HMatrix, from_tree, unwrap
from ...markov.jumps import JumpChain
from ...markov.phases import explicit_blocks
from ...native.tree import Tree
from ...sparse.graph import Graph
from .runs import LevelRun, first_levels


@dataclass
class Frame:
    """`places[r]` has the slot of each phase of run r, or -1 for a phase that was left out."""

    runs: list[LevelRun]
    places: list[Indices]

    @classmethod
    def of(cls, runs: list[LevelRun], places: list[Indices] | None = None) -> Frame:
        """Given `places` must ascend within each run."""
        size = max(run.chain.size for run in runs)
        if places is None and all(run.chain.size == size for run in runs):
            return cls(runs, [np.arange(size)] * len(runs))
        places = places or _close_places(runs)
        return cls(_moved(runs, places, max(int(p[-1]) for p in places) + 1), places)

    @property
    def size(self) -> int:
        return self.runs[0].chain.size

    @lazy
    def firsts(self) -> list[int]:
        return first_levels(self.runs)

    def typical_blocks(self) -> list[Block]:
        """Those of a few runs, from which to choose an arithmetic."""
        count = len(self.runs)
        runs = sorted({0, count // 2, max(count - 2, 0), count - 1})
        return [block for run in runs for block in self.runs[run].chain.blocks]

    @lazy
    def rank(self) -> int:
        return max(probable_rank(block, self.size // 8) for block in self.typical_blocks())

    @lazy
    def stiffness(self) -> float:
        """The ratio of the fastest state's rate to the slowest's."""
        rates = [run.chain.rates for run in self.runs]
        return float(max(map(np.max, rates)) / min(map(np.min, rates)))

    @lazy
    def fastest_level_change(self) -> float:
        chains = (run.chain for run in self.runs)
        return max(float(np.max((c.up_sums + c.down_sums) * c.rates)) for c in chains)

    @lazy
    def closed_classes(self) -> Indices:
        """Those of the slots, as far as `union` tells. A slot outside them has no weight."""
        if self.union is None:
            return np.zeros(self.size, np.int64)
        return Graph.of(self.union).closed_classes()

    def on_slots(self, run: int, values: Floats | Mask) -> Floats:
        spread = np.zeros(self.size + 1)
        spread[self.places[run]] = values
        return spread[:-1]

    def on_phases(self, run: int, values: Floats) -> Floats:
        return np.append(values, 0.0)[self.places[run]]

    def selected(self, slots: Indices) -> Frame:
        """Only these slots, in this order. A move to any other slot does not happen."""
        new_slot = np.full(self.size + 1, -1)
        new_slot[slots] = np.arange(len(slots))
        places, runs = [new_slot[own] for own in self.places], []
        for run, own in zip(self.runs, places, strict=True):
            down, local, up = (compact(b[slots][:, slots]) for b in _explicit(run.chain))
            exits, defect = (row_sums(down), row_sums(up)), run.chain.defect[slots]
            if len(slots) < self.size:
                is_phase = np.isin(np.arange(len(slots)), own)
                beside = scale_rows(
                    with_diagonal(local, np.zeros(len(slots))), is_phase.astype(float)
                )
                defect = defect + (not is_phase.any())
                local = with_diagonal(beside, -row_sums(beside) - exits[0] - exits[1] - defect)
                local = _with_idle_slots(local, is_phase.nonzero()[0])
            chain = JumpChain(down, local, up, *exits, defect, run.chain.rates[slots])
            runs.append(LevelRun(chain, run.length))
        return Frame(runs, places)

    def leaks(self, run: int, kept: Indices) -> Floats:
        """The rate at which each phase of a run moves to a slot that is not kept."""
        chain, outside = self.runs[run].chain, np.ones(self.size)
        outside[kept] = 0
        chances = sum((block @ outside for block in _explicit(chain)), np.zeros(self.size))
        return self.on_phases(run, np.maximum(chances, 0) * chain.rates)

    @lazy
    def union(self) -> csr_array | None:
        """The chances of all runs' moves between slots, added up; None if that is not compact."""
        blocks = [explicit_blocks(run.chain) for run in self.runs]
        if any(three is None for three in blocks):
            return None
        return added((block for three in blocks for block in three or ()), self.size)

    def last_g(self, g: Tree, ar: Arithmetic) -> Tree:
        """The last run's G, from its own phases, in the order of their slots, to all slots."""
        if g.size == self.size:
            return g
        places = np.sort(self.places[-1])
        nearest = _nearest(places, np.arange(self.size))
        rows = csr_array((np.ones(self.size), (np.arange(self.size), nearest)), (self.size,) * 2)
        return ar.sum(
            ar.matrix(rows) @ g.embed(ar.leaf_size, ar.eps, self.size, places, ar.workers)
        )


def _explicit(chain: JumpChain) -> list[Floats | csr_array]:
    blocks = explicit_blocks(chain)
    assert blocks is not None  # the caller has seen the union
    return blocks


def _nearest(places: Indices, slots: Indices) -> Indices:
    return places[np.minimum(np.searchsorted(places, slots), len(places) - 1)]


def _close_places(runs: list[LevelRun]) -> list[Indices]:
    """From the largest level outwards, put linked phases close together, so that ranks stay low."""
    sizes = [run.chain.size for run in runs]
    size, largest = max(sizes), int(np.argmax(sizes))
    places = [np.arange(size)] * len(runs)
    for r in (*range(largest + 1, len(runs)), *range(largest - 1, -1, -1)):
        placed = r - 1 if r > largest else r + 1
        if sizes[r] == sizes[placed]:
            places[r] = places[placed]
            continue
        index = np.arange(sizes[r])
        candidates = [index, index + size - sizes[r], index * size // sizes[r]]
        lower, upper = runs[min(r, placed)].chain, runs[max(r, placed)].chain
        outward, inward = (lower.up, upper.down) if r > placed else (upper.down, lower.up)
        if isinstance(outward, csr_array) and isinstance(inward, csr_array):
            links = (inward + outward.T).tocoo()
            targets = places[placed][links.col]
            candidates.sort(key=lambda own: np.abs(own[links.row] - targets).sum())
        places[r] = candidates[0]
    return places


def _moved(runs: list[LevelRun], places: list[Indices], size: int) -> list[LevelRun]:
    moved = []
    for r, (chain, length) in enumerate(runs):
        own, zero = places[r], zeros((size, size))
        down = _placed(chain.down, own, places[r - 1], size) if r else zero
        above = own if length > 1 else places[r + 1] if r + 1 < len(runs) else None
        up = zero if above is None else _placed(chain.up, own, above, size)
        vectors = np.zeros((4, size))
        vectors[3] = chain.rates.max()
        vectors[:, own] = chain.vectors
        local = _with_idle_slots(_placed(chain.local, own, own, size), own)
        moved.append(LevelRun(JumpChain(down, local, up, *vectors), length))
    return moved


def _placed(block: Block, rows: Indices, cols: Indices, size: int) -> Block:
    if block.shape == (size, size):
        return block
    if isinstance(block, HMatrix):
        if np.array_equal(rows, cols):
            leaf_size = max(block.leaf_size, DEFAULT_LEAF_SIZE)
            tree = unwrap(block).in_order(None)
            return from_tree(tree.embed(leaf_size, FINEST_EPS, size, rows), block.eps)
        block = dense(block)
    if size <= DEFAULT_LEAF_SIZE or (isinstance(block, np.ndarray) and 4 * block.size > size**2):
        padded = np.zeros((size, size))
        padded[np.ix_(rows, cols)] = dense(block)
        return padded
    entries = coo_array(block)
    return csr_array((entries.data, (rows[entries.row], cols[entries.col])), (size, size))


def _with_idle_slots(local: Block, places: Indices) -> Block:
    """An idle slot leads to a phase nearby, so that every matrix stays regular."""
    size = local.shape[0]
    if len(places) in (0, size):
        return local
    idle = np.setdiff1d(np.arange(size), places, assume_unique=True)
    targets = np.r_[_nearest(places, idle), idle]
    exits = csr_array(
        (np.repeat([1.0, -1.0], len(idle)), (np.r_[idle, idle], targets)), local.shape
    )
    return np.asarray(local + exits) if isinstance(local, np.ndarray) else local + exits
