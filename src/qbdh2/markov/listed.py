"""The moves of a level as one list, which makes its blocks only if they are asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from .._types import Floats, Indices
from ..blocks.operations import Block, from_triplets
from ..hmatrix.convert import DEFAULT_LEAF_SIZE
from ..native.states import Records, joined


class ListedMoves(Mapping[int, Block]):
    """Each entry has the row of its `source`, its `step`, and its `target`'s place in the labels.

    `phases` are the level's own, and `reached` has those of the level that each step leads to.
    """

    def __init__(self, entries: Records, phases: Indices, reached: dict[int, Indices]) -> None:
        self.entries, self._phases, self._reached = entries, phases, reached
        self._blocks: dict[int, Block] = {}

    def __iter__(self) -> Iterator[int]:
        return iter(self._reached)

    def __len__(self) -> int:
        return len(self._reached)

    def __contains__(self, step: object) -> bool:
        return step in self._reached

    def __getitem__(self, step: int) -> Block:
        if step not in self._blocks:
            reached, own = self._reached[step], self.entries
            rows, targets, is_chosen = own["source"], own["target"], own["step"] == step
            if not step:
                is_chosen &= self._phases[rows] != targets
            cols = reached.searchsorted(targets[is_chosen])
            entries = rows[is_chosen], cols, own["rate"][is_chosen]
            self._blocks[step] = from_triplets(entries, (len(self._phases), len(reached)))
        return self._blocks[step]

    def is_small_among(self, phases: Indices) -> bool:
        """Whether the level has these few phases, as have all that its moves lead to."""
        every = self._phases, *self._reached.values()
        return len(phases) <= DEFAULT_LEAF_SIZE and all(own is phases for own in every)

    def is_like(self, other: ListedMoves) -> bool:
        """Equal phases are taken to be one array."""
        pairs = zip(self._reached.values(), other._reached.values(), strict=False)
        return same_entries(self.entries, other.entries) and all(a is b for a, b in pairs)


def stacked_blocks(levels: list[ListedMoves], phases: Indices) -> Floats:
    """down, local and up of each level, for moves without jumps that are small among the phases."""
    own, size = joined([moves.entries for moves in levels]), len(phases)
    blocks = np.arange(1, 3 * len(levels), 3).repeat([len(moves.entries) for moves in levels])
    places = ((blocks + own["step"]) * size + own["source"]) * size + phases.searchsorted(
        own["target"]
    )
    rates = np.bincount(places, own["rate"], 3 * len(levels) * size**2).astype(float)
    rates.reshape(-1, 3, size**2)[:, 1, :: size + 1] = 0
    return rates.reshape(-1, 3, size, size)


def same_entries(a: Records | None, b: Records | None) -> bool:
    if a is None or b is None or a is b or len(a) != len(b):
        return a is b
    return a[:4].tobytes() == b[:4].tobytes() and bool((a.view(np.int64) == b.view(np.int64)).all())
