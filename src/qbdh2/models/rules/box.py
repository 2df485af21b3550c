"""A vectorized rule whose level and counters are all bounded.

A search asks about one narrow wave after another. Here the rule is asked about whole levels of the
*box* within those bounds, and the search comes afterwards. The bounds are a guess: if the start
leads out of the box, or to a fault, the chain is left to the explorer.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._types import Indices, Mask
from ...markov.description import MOST_LEVELS, Stretch
from ...markov.naming import state_name
from ...native.states import MOVE, NOT_REACHED, Records, box_classes, box_moves, longs
from ...reduction.history import progress_bar
from ..unending import FIRST_CUT
from .caller import Caller, Statement
from .explorer import Explorer
from .listing import NO_LEVEL, Listing
from .moves import MOST_MOVES, MOST_PHASES, MOST_STATES
from .vectorized import BATCH, VectorizedCaller

# The first waves, up to the second figure of states, show how the counters move.
_WAVES, _STATES = 32, 4000
# In d dimensions they fill 1 / d! of a box around them. Half of that will do, down to this.
_LEAST_FILL = 1 / 50
# For all yields of one batch together.
_MOST_VALUES = 30_000_000

# Its phases, as places among those that are reached, and its moves.
_Level = tuple[Indices, Records]


class _Box(NamedTuple):
    """For the level and then each counter: the least value, and the number of values."""

    lows: list[int]
    sides: list[int]


def listing_of_box(explorer: Explorer) -> Listing | None:
    """The explorer takes its first steps, and can go on from there."""
    statement, known = explorer.statement, 0
    for _ in range(_WAVES):
        if not (count := explorer.caller.follow(min(statement.start[0] + FIRST_CUT, MOST_LEVELS))):
            break
        if (known := known + count) > _STATES:
            break
    caller = VectorizedCaller(statement)
    if explorer.last_level() is not None or (box := _guessed(explorer, caller)) is None:
        return None
    points = np.indices(box.sides[1:]).reshape(len(box.sides) - 1, -1).T + box.lows[1:]
    phases, levels = caller.numbers_of(points), None
    with suppress(Exception), np.errstate(all="ignore"):  # the chain may never reach the fault
        levels = _moves_by_level(statement, caller, box, phases)
    if levels is None:
        return None
    start = (statement.start[0] - box.lows[0]) * len(phases) + int((phases == 0).argmax())
    classes = np.frombuffer(box_classes(levels, len(phases), start), np.int32)
    is_reached = (classes != NOT_REACHED).reshape(len(levels), -1)
    is_used = is_reached.any(axis=0)
    places = is_used.cumsum() - 1
    if (kept := _reached_moves(levels, is_reached, places)) is None:
        return None
    (reached,) = is_reached.ravel().nonzero()
    heights, rows = np.divmod(
        np.r_[reached[:: 1 + len(reached) // BATCH], reached[-1]], len(phases)
    )
    caller.require_independence(box.lows[0] + heights, phases[rows])
    labels = caller.labels(phases[is_used].tolist())
    return _BoxListing(statement, caller, labels, box.lows[0], kept, classes, places)


def _points(caller: Caller, levels: Records, phases: Records) -> Indices:
    return np.column_stack([levels, caller.coordinates(phases)[:, 1:]])


def _guessed(explorer: Explorer, caller: Caller) -> _Box | None:
    states, moves = explorer.states, np.frombuffer(explorer.caller.table.moves(0), MOVE)
    points = _points(explorer.caller, states["level"], states["phase"])
    spans = [high - low + 1 for low, high in zip(*_corners(points), strict=True)]
    if len(points) < math.prod(spans) * max(0.5 / math.factorial(len(spans)), _LEAST_FILL):
        return None
    before, after = points[moves["source"]], points[moves["target"]]
    ends, unbounded = [points], []
    for axis, sign in ((axis, sign) for axis in range(len(spans)) for sign in (1, -1)):
        (outwards,) = (sign * (after - before)[:, axis] > 0).nonzero()
        if len(outwards):
            furthest = outwards[(sign * after[outwards, axis]).argmax()]
            if (end := _end_of_line(caller, before[furthest], axis, sign)) is not None:
                ends.append(end)
            elif axis and sign > 0:
                unbounded.append(axis)
            else:
                return None
    if unbounded and explorer.seems_endless(set()):
        return None
    lows, highs = _corners(np.vstack(ends))
    # A counter with no bound of its own often shares the level's room.
    highs = [max(high, highs[0]) if axis in unbounded else high for axis, high in enumerate(highs)]
    sides = [high - low + 1 for low, high in zip(lows, highs, strict=True)]
    fits = math.prod(sides[1:]) < MOST_PHASES and math.prod(sides) < MOST_STATES
    return _Box(lows, sides) if fits and highs[0] <= MOST_LEVELS else None


def _corners(points: Indices) -> tuple[list[int], list[int]]:
    return points.min(axis=0).tolist(), points.max(axis=0).tolist()


def _end_of_line(caller: Caller, point: Indices, axis: int, sign: int) -> Indices | None:
    """The point as far along the axis as moves lead, if the rest stays; None if that has no end."""
    end, unit = point.copy(), sign * (np.arange(len(point)) == axis)

    def goes_on(distance: int) -> bool:
        own = point + distance * unit
        with suppress(Exception), np.errstate(all="ignore"):  # a rule need not make sense there
            moves = caller.probe(own[:1], caller.numbered(np.r_[0, own[1:]][np.newaxis]))
            gain = ((_points(caller, own[0] + moves["step"], moves["target"]) - own) @ unit).max()
            if gain > 0:
                end[:] = own + gain * unit
                return True
        return False

    within, beyond = -1, 0
    while goes_on(beyond):
        if (within := beyond) > MOST_PHASES:
            return None
        beyond = 4 * beyond + 1
    while beyond - within > 1:
        middle = (within + beyond) // 2
        within, beyond = (middle, beyond) if goes_on(middle) else (within, middle)
    return end


def _moves_by_level(
    statement: Statement, caller: VectorizedCaller, box: _Box, phases: Records
) -> list[bytes] | None:
    """Equal neighbours are one object. None if the moves are too many."""
    found, size, count = list[bytes](), 0, max(BATCH // len(phases), 1)
    most = _MOST_VALUES // (count * len(phases) * (1 + len(box.sides)))
    stop = box.lows[0] + box.sides[0]
    with progress_bar(statement.progress, "rules", "state") as tick:
        for first in range(box.lows[0], stop, count):
            levels = np.arange(first, min(first + count, stop))
            states = levels.repeat(len(phases)), np.tile(phases, len(levels))
            yields = list(islice(caller.columns(*states), most))
            if len(yields) == most or size > MOST_MOVES * MOVE.itemsize:
                return None
            shape = longs(box.lows), longs(box.sides), first, len(levels)
            for moves in box_moves(*shape, yields, caller.most_total):
                found.append(found[-1] if found and moves == found[-1] else moves)
                size += len(moves)
            tick(0, len(states[0]))
    return found


def _reached_moves(levels: list[bytes], is_reached: Mask, places: Indices) -> list[_Level] | None:
    """Equal levels are one object. None if a move leaves the box."""
    known: dict[tuple[int, bytes], _Level] = {}
    found = []
    for own, is_here in zip(levels, is_reached, strict=True):
        if (key := (id(own), is_here.tobytes())) not in known:
            moves, is_whole = np.frombuffer(own, MOVE), is_here.all()
            moves = moves if is_whole else moves[is_here[moves["source"]]]
            if moves["target"].min(initial=0) < 0:
                return None
            if not is_whole:
                moves["source"] = (is_here.cumsum() - 1)[moves["source"]]
                moves["target"] = places[moves["target"]]
            known[key] = places[is_here], moves
        found.append(known[key])
    return found


class _BoxListing(Listing):
    def __init__(
        self,
        statement: Statement,
        caller: Caller,
        labels: list[Hashable],
        lowest: int,
        levels: list[_Level],
        classes: Records,
        places: Indices,
    ) -> None:
        super().__init__(statement, caller, labels)
        self._lowest, self._classes, self._places = lowest, classes, places
        self._levels = [NO_LEVEL] * lowest + [(self._shared(own), moves) for own, moves in levels]

    def closed_classes(self) -> list[tuple[int, str]]:
        (firsts,) = (self._classes == np.arange(len(self._classes), dtype=np.int32)).nonzero()
        levels, phases = np.divmod(firsts, len(self._places))
        states = zip((self._lowest + levels).tolist(), self._places[phases].tolist(), strict=True)
        return [(level, state_name(level, self._labels[place])) for level, place in states]

    def _level(self, n: int) -> _Level:
        return self._levels[n]

    def _stretches(self) -> Iterator[Stretch]:
        return map(self._stretch, range(len(self._levels)))
