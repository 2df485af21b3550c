"""What all attempts share that know the chain's levels."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from .._machine import require_memory
from .._types import Indices
from .average import average
from .functions import StateFunction
from .protocol import ByLevels, Evidence, Likely
from .rewards import Weights

_WORDS_OF_A_STATE = 30


class Described(ByLevels):
    @property
    def move_names(self) -> tuple[str, ...]:
        return self.description.move_names

    def phases(self, n: int | None) -> list[Hashable]:
        return self.description.phases_at(n)

    def average(self, f: StateFunction) -> Evidence:
        return average(self, f)

    def likely(self, weights: Weights | None, stop: int) -> Likely:
        description, parts, count = self.description, [], 0
        for index, levels, rows in self.states(0, stop):
            shares = rows * weights(description, index) if weights else rows
            own, cols = (shares > 0).nonzero()
            count += len(own)
            require_memory(_WORDS_OF_A_STATE * count, "the states", "ask by level")
            parts.append(
                (levels[own], description.stretches[index].phases[cols], shares[own, cols])
            )

        def labels(places: Indices) -> list[Hashable]:
            known = description.labels
            return places.tolist() if known is None else [known[i] for i in places.tolist()]

        return Likely._make([*map(np.concatenate, zip(*parts, strict=True)), labels])
