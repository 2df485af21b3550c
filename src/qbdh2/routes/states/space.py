"""What the route by states needs to know of a chain."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..._types import Floats, Indices, Mask
from ...native.states import Records

Numbers = NDArray[np.integer]


class Space(Protocol):
    """Phases are numbers from 0. One space serves one route, under that route's lock."""

    @property
    def start(self) -> tuple[int, int]: ...

    @property
    def top(self) -> float:
        """No level is higher."""

    @property
    def state_count(self) -> float:
        """At most."""

    @property
    def phase_count(self) -> int:
        """Of those that have a number so far."""

    @property
    def move_names(self) -> tuple[str, ...]: ...

    @property
    def is_vectorized(self) -> bool:
        """Whether the phases of any counters, and their moves, cost little in bulk."""

    def moves(self, levels: Numbers, phases: Numbers) -> Records:
        """In any order, with an index as source and a phase as target."""

    def labels(self, phases: Numbers) -> list[Hashable]: ...

    def coordinates(self, phases: Numbers) -> Indices:
        """A row for each: a number for its kind, and then its counters."""

    def numbered(self, coordinates: Indices) -> Numbers:
        """The reverse, also for phases that are new. Only where there is no list of all."""

    def all_phases(self) -> Numbers | None:
        """Those of all levels together, if they are known."""

    def whole_levels(self, levels: Sequence[int]) -> tuple[Numbers, Numbers] | None:
        """The levels and phases of all their states, if the moves of these cost little."""

    def is_in_marginal(self, levels: Numbers) -> Mask: ...

    def spread(
        self, level: int | None, phases: Numbers, values: Floats
    ) -> tuple[Sequence[Hashable], Floats]:
        """The user's list of a level's phases, or the marginal's, and the values in that order."""

    def require_stationary(self, workers: int) -> None:
        """Raise if the moves show at once that there is no single stationary distribution."""
