"""What a user may give as a start: a state, a dict of them, or an earlier result."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .. import _gate
from ..answers.stationary import Stationary, likely_states
from ..answers.transient import Snapshot, SnapshotStart
from ..errors import InvalidInputError
from ..markov.naming import brief, state_name
from ..routes.protocol import Rung
from ..routes.time.span import Doubt
from ..routes.time.start import Start
from .level import MOST_REPEATS
from .rules.moves import checked_start

State: TypeAlias = tuple[int, Hashable]
Given: TypeAlias = State | Mapping[Any, float] | Stationary | Snapshot

# Typed probabilities may miss their sum by this much.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class FixedStart:
    """One that is the same at every rung."""

    start: Start
    generation: int = 0

    def __call__(self, rung: Rung) -> Start:
        return self.start


Starts: TypeAlias = FixedStart | SnapshotStart


def starts_of(given: Any) -> Starts:
    if isinstance(given, FixedStart | SnapshotStart):
        return given
    if isinstance(given, Snapshot):
        return SnapshotStart(given)
    if isinstance(given, Stationary):
        states, relative, missing = likely_states(given)
        return FixedStart(_listed(states)._replace(doubt=Doubt(relative, unsettled=missing)), 1)
    if isinstance(given, Mapping):
        return FixedStart(_listed(given))
    if not isinstance(given, tuple | list):
        raise InvalidInputError(
            "start must be (level, phase), a dict from such states to probabilities, a Stationary "
            f"or a Snapshot, not {brief(given)}"
        )
    return FixedStart(_listed({checked_start(given): 1.0}))


def _listed(given: Mapping[Any, Any]) -> Start:
    states = list(map(checked_start, given))
    weights = _gate.shaped_array(list(given.values()), "the probabilities of start", (len(states),))
    if weights.min(initial=0) < 0:
        state = state_name(*states[weights.argmin()])
        raise InvalidInputError(f"start gives {state} the negative probability {weights.min():g}")
    if abs((total := weights.sum()) - 1) > _ROUNDING:
        raise InvalidInputError(f"the probabilities of start add up to {total:.12g}, and not to 1")
    if (highest := max(level for level, _ in states)) > MOST_REPEATS:
        raise InvalidInputError(f"start is in level {highest}, above the limit of {MOST_REPEATS:,}")
    numbers: dict[Hashable, int] = {}
    states = [state for state, weight in zip(states, weights.tolist(), strict=True) if weight]
    places = np.array([numbers.setdefault(phase, len(numbers)) for _, phase in states])
    levels = np.array([level for level, _ in states], np.int64)
    return Start(levels, places, list(numbers), weights[weights > 0] / total)
