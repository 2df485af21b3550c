"""A rule as a space: the moves of any state, asked for when they are needed."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np

from ..._lazy import lazy
from ..._types import Floats, Indices, Mask
from ...markov.description import Description
from ...markov.labels import in_order
from ...native.states import NEVER, Records
from ...routes.states.space import Numbers
from .caller import Statement
from .explorer import caller_of


class RuleSpace:
    """`known` is a cut of the chain, if its levels have an end to their phases."""

    top = state_count = math.inf

    def __init__(self, statement: Statement, known: Description | None = None) -> None:
        self._caller, self._known = caller_of(statement._replace(first=NEVER, last=NEVER)), known
        self.start, self.is_vectorized = (statement.start[0], 0), statement.vectorized

    @property
    def phase_count(self) -> int:
        return self._caller.phase_count

    @property
    def move_names(self) -> tuple[str, ...]:
        return tuple(self._caller.names)

    def moves(self, levels: Numbers, phases: Numbers) -> Records:
        return self._caller.probe(levels, phases, in_turn=False)

    def labels(self, phases: Numbers) -> list[Hashable]:
        return self._caller.labels(phases.tolist())

    def coordinates(self, phases: Numbers) -> Indices:
        return self._caller.coordinates(phases)

    def numbered(self, coordinates: Indices) -> Numbers:
        return self._caller.numbered(coordinates)

    @lazy
    def _all_phases(self) -> Numbers | None:
        """Where the upper half of the cut has them all, they are taken not to grow in number."""
        if (known := self._known) is None or known.labels is None:
            return None
        levels = np.linspace(known.top / 2, known.top - 1, 5).astype(int).tolist()
        sizes = [known.stretch_at(level).size for level in levels]
        if len(set(sizes)) > 1 or 2 * sizes[0] < len(known.labels):
            return None
        return self._caller.numbers_of(known.names(known.stretch_at(levels[-1])))

    def all_phases(self) -> Numbers | None:
        return self._all_phases

    def whole_levels(self, levels: Sequence[int]) -> None:
        """Only a search finds the phases of a level."""

    def is_in_marginal(self, levels: Numbers) -> Mask:
        return np.ones(len(levels), bool)

    def spread(
        self, level: int | None, phases: Numbers, values: Floats
    ) -> tuple[list[Hashable], Floats]:
        found = dict(zip(self.labels(phases), values.tolist(), strict=True))
        if known := self._known:
            every = known.labels if level is None else known.names(known.stretch_at(level))
            found = dict.fromkeys(every or (), 0.0) | found
        labels = list(found)
        labels = [labels[i] for i in in_order(labels) or range(len(labels))]
        return labels, np.array([found[label] for label in labels])

    def require_stationary(self, workers: int) -> None:
        """Only the search can tell."""
