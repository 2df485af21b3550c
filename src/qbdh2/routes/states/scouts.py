"""A look far beyond the edge: along each counter, and at all phases where they are known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ...errors import UnstableError
from ...native.listing import States
from .counters import Ray, rays
from .phases import rare_phases
from .solved import SolvedSet
from .surges import surges
from .table import Table

# A counter that climbs is unstable once it has passed the first figure. The second suffices in a
# set with the third figure of states, or where all others decay.
_FAR, _NEAR, _MANY = 600, 60, 150_000
# Only an edge that leaves out this much can be that of a counter that climbs.
_CROWDED = 1e-2


class Far(NamedTuple):
    """States outside, each with the share of the time that it stands for."""

    states: States
    masses: Floats


NOT_SCOUTED = Far(np.empty(0, np.int32), np.empty(0))


class Scouts:
    sees_level = True

    def __init__(self, table: Table, workers: int) -> None:
        self._table, self._workers = table, workers

    def _rays(self, solved: SolvedSet) -> list[Ray]:
        return rays(self._table, solved, of_level=self.sees_level)

    def beyond(self, solved: SolvedSet) -> Far:
        parts: list[tuple[States, Floats]] = [NOT_SCOUTED]
        if solved.is_at_edge.any():
            parts += [ray.far() for ray in self._rays(solved)]
            parts += surges(self._table, solved, of_level=self.sees_level)
            if (phases := self._table.space.all_phases()) is not None:
                parts.append(rare_phases(self._table, solved, phases, self._workers))
        states, masses = map(np.concatenate, zip(*parts, strict=True))
        return Far(states[masses > 0], masses[masses > 0])

    def corridor(self, solved: SolvedSet, least: float) -> tuple[States, Floats]:
        """A way to the heaviest region that a ray sees, if that has more than this share."""
        found = [
            (masses.sum(), ray, masses) for ray in self._rays(solved) for masses in ray.far()[1:]
        ]
        mass, ray, masses = max(found, key=lambda own: own[0], default=(0.0, None, np.empty(0)))
        return ray.corridor(masses) if ray and mass > least else NOT_SCOUTED

    def require_decay(self, solved: SolvedSet) -> None:
        """Of a set that is still growing."""
        if solved.left_out <= _CROWDED or solved.members.distances[-1] <= _NEAR:
            return
        every = self._suspects(solved)
        climbing = [ray for ray in every if ray.escapes]
        # An edge that the chain often meets could block a queue that is stable.
        is_free = all(ray.escapes or ray.decays for ray in every)
        least = _NEAR if is_free or len(solved) > _MANY else _FAR
        # A counter that is still on its way to its usual values may yet slow the others down.
        if any(ray.travel > least for ray in climbing) and None not in map(
            Ray.climbs_for_ever, climbing
        ):
            _refuse(climbing)

    def require_return(self, solved: SolvedSet) -> None:
        """Of a set that can grow no further."""
        _refuse(self._suspects(solved))

    def _suspects(self, solved: SolvedSet) -> list[Ray]:
        """Where all phases are known, so is the drift of the level."""
        is_open = solved.is_at_edge.any() and self._table.space.all_phases() is None
        return self._rays(solved) if is_open else []

    def widest(self, solved: SolvedSet) -> str:
        found = self._rays(solved)
        return max(found, key=lambda ray: ray.span).name if found else "the phase"


def _refuse(suspects: list[Ray]) -> None:
    for ray in sorted(suspects, key=lambda ray: ray.steepness):
        if (start := ray.climbs_for_ever()) is not None:
            raise UnstableError(
                f"{ray.name} drifts {'upwards' if ray.sign > 0 else 'downwards'} without end "
                f"beyond {start:,}; a stationary distribution needs every counter to come back"
            )
