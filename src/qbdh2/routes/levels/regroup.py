"""From a description to runs that move by one level, several of the user's levels making one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._gate import check_size
from ..._types import Floats, Indices
from ...blocks.operations import Block, from_triplets, zeros
from ...markov.description import Description
from ...markov.jumps import jump_chain, stacked_jump_chain
from ...markov.listed import ListedMoves, stacked_blocks
from .layout import Layout, Members
from .runs import LevelRun

# Many small levels are grouped too, to spare the overhead of each: above so many levels, up to so
# many phases.
_GROUPED_PHASES = {200: 16, 3000: 64}
_ONE_LEVEL = 64

# The stretch of each level in a group, or None where there is no level.
Stretches = tuple[int | None, ...]

# The rows, steps, target phases and rates of moves.
Entries = tuple[Any, ...]


class _Group(NamedTuple):
    """Its states, ordered by phase first so that bands stay narrow, and where each level's are."""

    phases: Indices
    offsets: Indices
    places: list[Indices]


def layout_of(description: Description, least_group: int = 1) -> Layout:
    plain = _plain_layout(description) if least_group == 1 else None
    return plain or _Regrouping(description, least_group).layout()


def _plain_layout(description: Description) -> Layout | None:
    """Where a few listed stretches have the same few phases, each is a run as it stands."""
    stretches, cycle = description.stretches, description.cycle
    phases, listed = stretches[0].phases, list[ListedMoves]()
    if not 1 < len(stretches) <= min(_GROUPED_PHASES) or len(phases) < description.phase_count:
        return None
    for moves, _, _, exits, _ in stretches:
        if not (isinstance(moves, ListedMoves) and exits is None and moves.is_small_among(phases)):
            return None
        listed.append(moves)
    if max(description.longest_jump, cycle, stretches[0].length, stretches[-1].length) > 1:
        return None
    lengths = [own.length for own in stretches[:-1]] + [math.inf if cycle else 1]
    exits = np.zeros(len(phases))
    chains = [stacked_jump_chain(blocks, exits) for blocks in stacked_blocks(listed, phases)]
    return Layout.plain(description, list(map(LevelRun, chains, lengths)))


def stationary_layout(description: Description) -> Layout:
    """A small finite chain is quickest as one level."""
    states = sum(own.size * own.length for own in description.stretches)
    is_small = not description.cycle and max(states, description.top) <= _ONE_LEVEL
    return layout_of(description, int(description.top) + 1 if is_small else 1)


def group_of(description: Description, least: int, count: float) -> int:
    """How many of the user's levels make one, where `count` of them differ."""
    least, cycle = max(description.longest_jump, least), description.cycle or 1
    if phases := max((own for many, own in _GROUPED_PHASES.items() if count > many), default=0):
        least = max(least, phases // max(own.size for own in description.stretches))
    return int(min(-(-least // cycle) * cycle, description.top + 1))


class _Regrouping:
    def __init__(self, description: Description, least_group: int) -> None:
        self._description, stretches = description, description.stretches
        self._largest = max(stretch.size for stretch in stretches)
        self._group = group_of(description, least_group, len(stretches))
        check_size(self._group * self._largest, f"a group of {self._group:,} levels")
        # Stretches with the same phases are of one kind, named by the first of them.
        kinds: dict[bytes, int] = {}
        self._kinds = [kinds.setdefault(s.phases.tobytes(), i) for i, s in enumerate(stretches)]
        self._listed: dict[int, Entries] = {}
        self._groups: dict[Stretches, _Group] = {}

    def _members(self, n: int) -> tuple[Stretches, Stretches]:
        """Those of a group, and their kind."""
        own = tuple(map(self._description.index_at, range(self._group * n, self._group * (n + 1))))
        return own, tuple([None if i is None else self._kinds[i] for i in own])

    def _runs(self) -> Iterator[tuple[int, Stretches, tuple[Stretches, ...], float]]:
        """From a group: its members, the kinds below, there and above, and how long they hold."""
        description, group, n = self._description, self._group, 0
        members = cache(self._members)
        while group * n <= description.top:
            (below, own, above), kinds = zip(*map(members, (n - 1, n, n + 1)), strict=True)
            length: float = 1
            if description.cycle and group * (n - 1) >= description.firsts[-1] - description.cycle:
                yield n, own, kinds, math.inf
                return
            if (index := own[0]) is not None and below[0] == index == above[-1]:
                length = max(description.firsts[index + 1] // group - 1 - n, 1)
            yield n, own, kinds, length
            n += int(length)

    def _states(self, kind: Stretches) -> _Group:
        if kind not in self._groups:
            stretches = self._description.stretches
            parts = [np.empty(0, np.int64) if i is None else stretches[i].phases for i in kind]
            sizes = list(map(len, parts))
            phases, offsets = np.concatenate(parts), np.repeat(np.arange(len(kind)), sizes)
            order = np.argsort(phases, kind="stable")
            ranks = np.argsort(order)
            places = [ranks[start:stop] for start, stop in pairwise([0, *accumulate(sizes)])]
            # Levels that hold no state get one that is never entered, and belongs to no level.
            empty = _Group(np.zeros(1, np.int64), np.full(1, -1), places)
            self._groups[kind] = (
                _Group(phases[order], offsets[order], places) if len(order) else empty
            )
        return self._groups[kind]

    def _entries(self, index: int, level: int) -> Entries:
        """Those of a stretch's moves, as they are at this level."""
        if self._description.labels is None and index in self._listed:
            return self._listed[index]
        entries = self._description.entries(index, level)
        self._listed[index] = tuple(entries[name] for name in ("source", "step", "target", "rate"))
        return self._listed[index]

    def _blocks(
        self, n: int, own: Stretches, groups: list[_Group], *, is_last: bool
    ) -> list[Block]:
        """down, local and up of level n of the runs."""
        group, size = self._group, len(groups[1].phases)
        shapes = [(size, len(states.phases)) for states in groups]
        if groups[1].offsets[0] < 0:
            blocks, way_out = list(map(zeros, shapes)), 0 if is_last else 2
            blocks[way_out] = from_triplets(([0], [0], [1.0]), shapes[way_out])
            return blocks
        if group == 1 and own[0] is not None:
            moves, phases = self._description.stretches[own[0]][:2]
            is_square = shapes[0] == shapes[1] == shapes[2]
            if is_square and isinstance(moves, ListedMoves) and moves.is_small_among(phases):
                return list(stacked_blocks([moves], phases)[0])
            return [moves[k - 1] if k - 1 in moves else zeros(shapes[k]) for k in range(3)]
        parts = []
        for offset, (index, places) in enumerate(zip(own, groups[1].places, strict=True)):
            if index is not None and len(places):
                rows, steps, targets, rates = self._entries(index, group * n + offset)
                parts.append((places[rows], steps + (offset + group), targets, rates))
        rows, heights, targets, rates = map(np.concatenate, zip(*parts, strict=True))
        sides, landings = np.divmod(heights, group)
        keys, blocks = targets.astype(np.int64) * group + landings, []
        for side, (states, shape) in enumerate(zip(groups, shapes, strict=True)):
            (chosen,) = (sides == side).nonzero()
            cols = (states.phases * group + states.offsets).searchsorted(keys[chosen])
            blocks.append(from_triplets((rows[chosen], cols, rates[chosen]), shape))
        return blocks

    def _exits(self, own: Stretches, states: _Group) -> Floats:
        exits = np.zeros(len(states.phases))
        for index, places in zip(own, states.places, strict=True):
            if (
                index is not None
                and (rates := self._description.stretches[index].exits) is not None
            ):
                exits[places] = rates
        return exits

    def layout(self) -> Layout:
        runs: list[LevelRun] = []
        members, all_states, previous, nowhere = [], [], None, (None,) * self._group
        for n, own, kinds, length in self._runs():
            if previous == (own, kinds):
                runs[-1] = runs[-1]._replace(length=runs[-1].length + length)
                continue
            previous = (own, kinds)
            # At the ends of the chain the blocks that lead outwards are zero, and square.
            groups = [self._states(kinds[1] if kind == nowhere else kind) for kind in kinds]
            down, local, up = self._blocks(n, own, groups, is_last=kinds[2] == nowhere)
            runs.append(LevelRun(jump_chain(down, local, up, self._exits(own, groups[1])), length))
            members.append(Members(own, groups[1].places, groups[1].offsets))
            all_states.append(groups[1])
        return Layout(self._description, runs, members, self._group, self._slots(all_states))

    def _slots(self, all_states: list[_Group]) -> list[Indices] | None:
        """A slot for each label, unless the labels change so much that most slots would be idle."""
        labels, distinct = self._description.labels, {id(s): s for s in all_states}
        if labels is None or len(labels) > 2 * self._largest or len(distinct) == 1:
            return None
        keys = {i: s.phases * self._group + np.maximum(s.offsets, 0) for i, s in distinct.items()}
        used = np.unique(np.concatenate(list(keys.values())))
        slots = {group: np.searchsorted(used, key) for group, key in keys.items()}
        return [slots[id(states)] for states in all_states]
