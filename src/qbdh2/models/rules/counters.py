"""Whether some integer of the phase can grow without end."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...native.states import Records
from .caller import Caller

# A counter is taken to have no end if it can still rise this far out, in a search this wide.
_FAR, _BEAM = 1_000_000, 48
_MOST_COUNTERS = 16


def has_endless_counter(
    caller: Caller, levels: Records, phases: Records, tested: set[tuple[int, int]]
) -> bool:
    """Each counter is looked at far along the line from the first state through its furthest.

    It joins those that are `tested`, with its span, and is looked at again only once that grows.
    """
    points = np.column_stack([levels, caller.coordinates(phases)])
    offsets = points - points[0]
    offsets[:, 1] = 0
    spans = np.abs(offsets).max(axis=0)
    for column in [k for k in np.argsort(-spans)[:_MOST_COUNTERS] if k > 1 and spans[k] > 2]:
        if (column, spans[column]) in tested:
            continue
        tested.add((column, spans[column]))
        furthest = np.abs(offsets[:, column]).argmax()
        # Rounded, so that queues which keep about equally long are so far out as well.
        direction = np.round(2 * offsets[furthest] / spans[column]).astype(np.int64)
        far = points[furthest] + direction * (_FAR // 2)
        with suppress(Exception):  # so far out, a rule need not make sense
            if far[0] >= 0 and _can_pass(caller, far, column, np.sign(direction[column])):
                return True
    return False


def _can_pass(caller: Caller, far: Records, column: int, sign: int) -> bool:
    wave, seen = far[np.newaxis], {far.tobytes()}
    for _ in range(2 * len(far) + 4):
        moves = caller.probe(wave[:, 0], caller.numbered(wave[:, 1:]))
        levels = wave[moves["source"], 0] + moves["step"]
        reached = np.column_stack([levels, caller.coordinates(moves["target"])])[:, : len(far)]
        gains = sign * (reached[:, column] - far[column])
        if gains.max(initial=0) > 0:
            return True
        new = {point.tobytes(): point for point in reached[np.argsort(-gains, kind="stable")]}
        if not len(wave := np.array([new[key] for key in new if key not in seen][:_BEAM])):
            break
        seen.update(new)
    return False
