"""The states of a space that have been met, with their moves."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._types import Floats, Indices
from ...native.listing import Listing, States
from .space import Space

_BATCH = 1 << 18


class Table:
    def __init__(self, space: Space) -> None:
        self.space, self.listing = space, Listing()

    def points(self, states: States) -> Indices:
        """A row for each: its level, the kind of its phase, and the counters."""
        listing = self.listing
        counters = self.space.coordinates(listing.phases[states])
        # Most uses go down the columns.
        points = np.empty((len(counters), 1 + counters.shape[1]), np.int64, order="F")
        points[:, 0], points[:, 1:] = listing.levels[states], counters
        return points

    def along_counters(self, step: NDArray[Any]) -> NDArray[Any]:
        """A step between points, without its change of kind, or of a phase that is from a list."""
        kept = step.copy()
        kept[1 : 2 if self.space.all_phases() is None else None] = 0
        return kept

    def at(self, points: Indices) -> States:
        return self.listing.find(points[:, 0], self.space.numbered(points[:, 1:]))

    def ask(self, states: States) -> None:
        """Learn the moves of distinct states."""
        listing = self.listing
        if len(states := states[listing.first[states] < 0]):
            listing.record(states, self.space.moves(listing.levels[states], listing.phases[states]))

    def may_ask(self, states: States) -> bool:
        """For states that the chain may never reach, where a rule need not make sense."""
        states = np.sort(states[self.listing.first[states] < 0])  # far quicker than np.unique
        with suppress(Exception):
            self.ask(states[np.diff(states, prepend=-1) > 0])
            return True
        return False

    def rates(self, states: States, factors: Callable[[States, Indices], Floats]) -> Floats:
        """For each state, the sum of its moves' rates times factors of their source and number."""
        totals = np.zeros(len(states))
        for start in range(0, len(states), _BATCH):
            own = states[start : start + _BATCH]
            sources, moves = self.listing.moves_of(own)
            weights = self.listing.rates[moves] * factors(own[sources], moves)
            totals[start : start + _BATCH] = np.bincount(sources, weights, len(own))
        return totals


class Sites(NamedTuple):
    """Some states, as a reward sees them."""

    table: Table
    states: States

    @property
    def levels(self) -> Indices:
        return self.table.listing.levels[self.states]

    @property
    def phases(self) -> States:
        return self.table.listing.phases[self.states]

    def distinct_phases(self) -> tuple[list[Hashable], Indices]:
        """Their labels, and the place there of each state's."""
        is_present = np.bincount(phases := self.phases) > 0
        return self.table.space.labels(is_present.nonzero()[0]), (is_present.cumsum() - 1)[phases]

    def in_marginal(self) -> Floats:
        return self.table.space.is_in_marginal(self.levels).astype(float)

    def rates_of(self, name: str) -> Floats:
        listing, names = self.table.listing, self.table.space.move_names
        number = names.index(name) if name in names else len(names)
        return self.table.rates(
            self.states, lambda _, moves: np.asarray(listing.names[moves] == number, float)
        )

    def levels_gained(self) -> Floats:
        listing = self.table.listing

        def gains(sources: States, moves: Indices) -> Floats:
            steps = listing.levels[listing.targets[moves]] - listing.levels[sources]
            return np.asarray(np.maximum(steps, 0), float)

        return self.table.rates(self.states, gains)
