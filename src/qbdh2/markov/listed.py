"""The moves of a level as one list, which makes its blocks only if they are asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from .._types import Indices
from ..blocks.operations import Block, from_triplets
from ..hmatrix.convert import DEFAULT_LEAF_SIZE
from ..native.states import Records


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

    def stacked(self) -> list[Block]:
        """down, local and up at once, for moves without jumps among the same few phases."""
        size, own = len(phases := self._phases), self.entries
        if size > DEFAULT_LEAF_SIZE or any(other is not phases for other in self._reached.values()):
            return []
        places = ((own["step"] + 1) * size + own["source"]) * size + phases.searchsorted(
            own["target"]
        )
        blocks = np.bincount(places, own["rate"], 3 * size**2).astype(float).reshape(3, size, size)
        blocks[1].flat[:: size + 1] = 0
        return list(blocks)

    def is_like(self, other: ListedMoves) -> bool:
        """Equal phases are taken to be one array."""
        pairs = zip(self._reached.values(), other._reached.values(), strict=False)
        return same_entries(self.entries, other.entries) and all(a is b for a, b in pairs)


def same_entries(a: Records | None, b: Records | None) -> bool:
    if a is None or b is None or a is b or len(a) != len(b):
        return a is b
    return a[:4].tobytes() == b[:4].tobytes() and bool((a.view(np.int64) == b.view(np.int64)).all())
