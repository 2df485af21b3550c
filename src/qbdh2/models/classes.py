"""Closed classes of a labelled chain, so that an error can name a state of each."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from .._types import Indices
from ..blocks.operations import triplets
from ..errors import InvalidInputError
from ..markov.description import Description
from ..sparse.graph import Graph
from .rules import state_name


def _links(description: Description, starts: list[int]) -> Iterator[tuple[Indices, Indices]]:
    """The last levels stand for all above them, which can only join classes that are apart."""
    count, cycle = len(starts) - 1, description.cycle
    is_folded = count - cycle if cycle else count
    cached: tuple[int | None, dict[int, tuple[Indices, ...]]] = None, {}
    for level in range(count):
        if (index := description.index_at(level)) != cached[0] and index is not None:
            moves = description.stretches[index].moves
            cached = index, {step: triplets(block)[:2] for step, block in moves.items()}
        for step, (rows, cols) in cached[1].items():
            targets = range(level + step, count, cycle) if level >= is_folded else [level + step]
            for target in targets or [level + step]:
                folded = target if target < count else is_folded + (target - is_folded) % cycle
                yield starts[level] + rows, starts[folded] + cols


def closed_classes(description: Description) -> list[tuple[int, str]]:
    """The lowest level of each, and the name of a state there."""
    count = description.firsts[-1] + description.longest_jump * description.cycle
    stretches = [description.stretches[description.index_at(n) or 0] for n in range(count)]
    starts = np.cumsum([0] + [stretch.size for stretch in stretches]).tolist()
    none = np.empty(0, np.int64)
    rows, cols = map(np.concatenate, zip((none, none), *_links(description, starts), strict=True))
    links = csr_array((np.ones(len(rows)), (rows, cols)), (starts[-1],) * 2)
    classes = Graph.of(links).closed_classes()
    found = []
    for label, state in zip(*np.unique(classes, return_index=True), strict=True):
        if label >= 0:
            level = int(np.searchsorted(starts, state, "right")) - 1
            phase = int(stretches[level].phases[state - starts[level]])
            found.append(
                (level, state_name(level, (description.labels or range(phase + 1))[phase]))
            )
    return sorted(found)


def not_unique(classes: list[tuple[int, str]]) -> InvalidInputError:
    return InvalidInputError(
        f"the chain has {len(classes)} closed classes, and so no single stationary distribution: "
        f"no moves lead from {classes[0][1]} to {classes[1][1]}, nor back",
        "add a move that joins them, or start within one",
    )
