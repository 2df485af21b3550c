"""A cut, level by level, for the questions that ask a description."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._types import Indices
from ...errors import TooLargeError
from ...markov.description import MOST_LEVELS, Description, Stretch
from ...markov.listed import ListedMoves
from ...native.states import moves_from
from .cut import Cut


@dataclass(eq=False)
class CutDescription(Description):
    """`unusual` has the identities of the stretches that are no part of the marginal."""

    unusual: frozenset[int] = frozenset()

    def is_in_marginal(self, stretch: Stretch) -> bool:
        return id(stretch) not in self.unusual


def described(cut: Cut, time: str) -> CutDescription:
    """A stretch for each level of the head, and then for one tier. A move that leads out of the cut
    ends in the nearest state within it."""
    fold, space, moves = cut.fold, cut.fold.true.space, cut.moves
    if (count := fold.first + (cut.depth + 1) * fold.period) > 2 * MOST_LEVELS:
        raise TooLargeError(f"{count:,} levels are too many to be listed one by one")
    numbers, places = np.unique(cut.phases, return_inverse=True)
    folded = fold.folded(np.arange(count))
    bounds = cut.levels.searchsorted(np.arange(fold.top + 2))
    distinct: dict[bytes, Indices] = {}
    phases = [distinct.setdefault(places[a:b].tobytes(), places[a:b]) for a, b in pairwise(bounds)]
    starts, stretches = moves.rows.searchsorted(bounds), []
    for level, k in enumerate(folded.tolist()):
        own = moves.where(slice(starts[k], starts[k + 1]))
        reached = own.levels + (level - k)
        targets = cut.nearest(fold.folded(reached), own.phases)
        steps = reached - level + cut.levels[targets] - fold.folded(reached)
        entries = moves_from(own.rows - bounds[k], steps, places[targets], own.names, own.rates)
        others = {
            step: phases[int(fold.folded(np.array(level + step)))]
            for step in np.unique(steps).tolist()
        }
        stretches.append(Stretch(ListedMoves(entries, phases[k], others), phases[k], named=entries))
    unusual = frozenset(
        id(stretches[n]) for n in np.flatnonzero(~space.is_in_marginal(np.arange(count)))
    )
    labels, names = space.labels(numbers), space.move_names
    return CutDescription(stretches, time, fold.period, labels, move_names=names, unusual=unusual)
