"""A chain that is given by its levels, as a space."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ..._lazy import lazy
from ..._types import Floats, Indices, Mask
from ...markov.description import Description
from ...markov.labels import Coordinates
from ...native.states import MOVE, NO_NAME, Mirror, Records, joined, moves_from
from ...sparse.graph import entries_of
from .settling import recurrent_state, require_negative_drift
from .space import Numbers

# Describes any one level by itself.
Beyond = Callable[[int], Description]


class BlockSpace:
    """A phase is its index, or its place in the labels. `beyond` is for a description that is cut.

    A stretch's moves are listed when one of its states is first asked for.
    """

    is_vectorized = False

    def __init__(self, description: Description, beyond: Beyond | None = None) -> None:
        self.description, self._beyond, stretches = description, beyond, description.stretches
        self.top = np.inf if beyond else description.top
        is_finite = self.top < np.inf
        self.state_count = sum(s.size * s.length for s in stretches) if is_finite else np.inf
        self.phase_count = description.phase_count
        self.move_names, self._firsts = description.move_names, np.array(description.firsts)
        self._wide = (
            [] if beyond else [i for i, own in enumerate(stretches) if description.is_wide(own)]
        )
        self._slots, self._numbers = dict[int, int](), itertools.count()
        self._moves, self._keys = Mirror(MOVE), Mirror(np.dtype(np.int64))

    @lazy
    def start(self) -> tuple[int, int]:
        return recurrent_state(self.description)

    def _indices(self, levels: Numbers) -> Indices:
        cycle, count = self.description.cycle, len(self.description.stretches)
        indices = self._firsts.searchsorted(levels, "right") - 1
        if cycle:
            return np.where(
                indices < count, indices, count - cycle + (levels - self._firsts[-1]) % cycle
            )
        return np.asarray(indices)

    def _slot(self, key: int) -> int:
        """For a stretch by its index, or for a level if they are given one by one."""
        if key not in self._slots:
            description, index = (self._beyond(key), 0) if self._beyond else (self.description, key)
            # A slot that Ctrl-C leaves unfinished keeps its number, and is never looked up.
            slot = next(self._numbers)
            if index < len(description.stretches):
                moves, stretch = listed_moves(description, index), description.stretches[index]
                keys = (slot << 32) + stretch.phases[moves["source"]]
                order = np.argsort(keys, kind="stable")
                self._moves.extended(moves[order].tobytes(), len(self._keys))
                self._keys.extended(keys[order].tobytes())
                self.phase_count = max(self.phase_count, int(moves["target"].max(initial=0)) + 1)
            self._slots[key] = slot
        return self._slots[key]

    def moves(self, levels: Numbers, phases: Numbers) -> Records:
        indices = levels if self._beyond else self._indices(levels)
        if not self._wide:
            return self._listed(indices, phases)
        (rest,) = np.isin(indices, self._wide, invert=True).nonzero()
        parts = [self._listed(indices[rest], phases[rest])]
        parts[0]["source"] = rest[parts[0]["source"]]
        for index in set(self._wide) & set(np.unique(indices).tolist()):
            stretch: Any = self.description.stretches[index]
            (own,) = ((indices == index) & (phases < stretch.size)).nonzero()
            for step, block in stretch.moves.items():
                rows, cols, rates = entries_of(block[phases[own]])
                kept = (rates > 0) & ((step != 0) | (cols != phases[own][rows]))
                parts.append(moves_from(own[rows[kept]], step, cols[kept], NO_NAME, rates[kept]))
        return joined(parts)

    def _listed(self, indices: Numbers, phases: Numbers) -> Records:
        distinct, which = np.unique(indices, return_inverse=True)
        keys = (
            np.array([self._slot(key) for key in distinct.tolist()], np.int64)[which] << 32
        ) + phases
        known = self._keys.extended(b"")
        firsts = known.searchsorted(keys)
        counts = known.searchsorted(keys, "right") - firsts
        sources = np.arange(len(keys)).repeat(counts)
        found = self._moves.extended(b"").take(
            np.arange(len(sources)) + (firsts - counts.cumsum() + counts)[sources]
        )
        found["source"] = sources
        return np.asarray(found)

    def labels(self, phases: Numbers) -> list[Hashable]:
        known = self.description.labels
        return phases.tolist() if known is None else [known[i] for i in phases.tolist()]

    @lazy
    def _coordinates(self) -> Coordinates | None:
        return None if self.description.labels is None else Coordinates(self.description.labels)

    def coordinates(self, phases: Numbers) -> Indices:
        counters = phases if self._coordinates is None else self._coordinates[phases][:, 1:]
        return np.column_stack([phases, counters]).astype(np.int64)

    def numbered(self, coordinates: Indices) -> Numbers:
        return coordinates[:, 0]

    def all_phases(self) -> Numbers:
        return np.arange(self.phase_count)

    def whole_levels(self, levels: Sequence[int]) -> tuple[Numbers, Numbers]:
        known = np.array([n for n in levels if n <= self.top], np.int64)
        phases = [self.description.stretch_at(n).phases for n in known.tolist()]
        return known.repeat([*map(len, phases)]), np.concatenate([known[:0], *phases])

    def is_in_marginal(self, levels: Numbers) -> Mask:
        (description := self.description).require_marginal()
        counts = np.array([description.is_in_marginal(own) for own in description.stretches])
        return counts.take(self._indices(levels), mode="clip")

    def spread(
        self, level: int | None, phases: Numbers, values: Floats
    ) -> tuple[Sequence[Hashable], Floats]:
        description = self.description
        if level is None:
            every = np.arange(description.marginal_size)
        elif self._beyond:
            every = self._beyond(level).stretches[0].phases
        else:
            every = description.stretch_at(level).phases
        spread = np.zeros(max(self.phase_count, len(every)))
        spread[phases] = values
        return self.labels(every), spread[every]

    def require_stationary(self, workers: int) -> None:
        if self.description.cycle:
            require_negative_drift(self.description, workers)


def listed_moves(description: Description, index: int) -> Records:
    """Where blocks have lost the names of their moves, each name gets a move that stays put."""
    moves, stretch = description.entries(index), description.stretches[index]
    if (named := stretch.named) is None or named is moves:
        return moves
    sources = named["source"]
    return np.concatenate(
        [moves, moves_from(sources, 0, stretch.phases[sources], named["name"], named["rate"])]
    )
