"""The core's table of states and moves, and its search among them. See markov.h."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core import ffi, lib
from .._types import Floats, Mask
from .calls import call, integers, pointer, pointing, small_integers
from .multigrid import SparseChain
from .states import Records

States = NDArray[np.int32]

_OF_STATES: dict[str, Any] = {
    "levels": np.int64,
    "phases": np.int32,
    "first": np.int32,
    "stop": np.int32,
}
_OF_MOVES: dict[str, Any] = {"targets": np.int32, "names": np.int32, "rates": np.float64}
_OF_FLOOD = {
    "scores": (np.float32, np.nan),
    "claims": (np.float32, np.nan),
    "is_taken": (np.bool_, False),
    "taken": (np.int32, None),
    "waiting": (np.int32, None),
}


def _enlarge(owner: Any, name: str, used: int, room: int, kind: Any, fill: Any = None) -> None:
    array = np.empty(room, kind) if fill is None else np.full(room, fill, kind)
    if used:
        array[:used] = getattr(owner, name)[:used]
    setattr(owner, name, array)


def _room_for(count: int) -> int:
    """Generous while that is small beside any memory, since a copy costs fresh pages."""
    return max(2 * count, min(6 * count + 64, 3_000_000))


class Listing:
    """States are numbered as they are met. The arrays are longer than their counts."""

    levels: NDArray[np.int64]
    phases: States
    first: States
    stop: States
    slots: States
    targets: States
    names: States
    rates: Floats

    def __init__(self) -> None:
        self._struct, self._state_room, self._move_room = ffi.new("qh_listing *"), 0, 0
        self.slots = np.empty(0, np.int32)
        self._make_room(1)

    def struct(self) -> Any:
        self._struct.mask = len(self.slots) - 1
        return pointing(self._struct, self, (*_OF_STATES, *_OF_MOVES, "slots"))

    def __len__(self) -> int:
        return int(self._struct.count)

    @property
    def move_count(self) -> int:
        return int(self._struct.move_count)

    def _make_room(self, more: int) -> None:
        count, moves = len(self), self.move_count
        if count + more > self._state_room:
            room = _room_for(count + more)
            for name, kind in _OF_STATES.items():
                _enlarge(self, name, count, room, kind)
            self._state_room = room
        if moves + more > self._move_room:
            for name, kind in _OF_MOVES.items():
                _enlarge(self, name, moves, _room_for(moves + more), kind)
            self._move_room = _room_for(moves + more)
        if 3 * (count + more) >= 2 * len(self.slots):
            slots = np.full(1 << (2 * (count + more) + 64).bit_length(), -1, np.int32)
            lib.qh_rehash(self.struct(), pointer(slots), len(slots) - 1)
            self.slots = slots

    def find(self, levels: ArrayLike, phases: ArrayLike) -> States:
        states = np.empty(np.size(levels), np.int32)
        self._make_room(len(states))
        arguments = integers(levels), small_integers(phases), small_integers(states)
        lib.qh_find_states(self.struct(), len(states), *arguments)
        return states

    def record(self, states: States, moves: Records) -> None:
        """For distinct states whose moves are not yet known."""
        self._make_room(len(moves))
        moves = np.ascontiguousarray(moves)
        lib.qh_record_moves(
            self.struct(), len(states), small_integers(states), len(moves), pointer(moves)
        )

    def moves_of(self, states: States) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """For each move, the index of its source among these states, and its own number."""
        first = self.first[states]
        counts = self.stop[states] - first
        sources = np.arange(len(states)).repeat(counts)
        return sources, np.arange(len(sources)) + (first - (counts.cumsum() - counts))[sources]


def first_places(keys: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each key, where it first occurs. A hash table is several times as quick as a sort."""
    numbers = Listing().find(keys, np.zeros(len(keys), np.int32))
    places = np.empty(len(keys), np.int64)
    places[numbers[::-1]] = np.arange(len(keys))[::-1]
    return places[numbers]


class Members(NamedTuple):
    """As qh_members, with their chain."""

    states: States
    distances: States
    rates: Floats
    leaving: Floats
    restarts: Mask
    chain: SparseChain


class Slopes(NamedTuple):
    """As in qh_flood."""

    per_level: float
    per_move: float
    of_counters: Floats
    of_phases: Floats | None = None


class Flood:
    """As qh_flood. It begins with the `kept` ones of some `states` whose scores are known."""

    scores: NDArray[np.float32]
    claims: NDArray[np.float32]
    is_taken: Mask
    taken: States
    waiting: States

    def __init__(self, listing: Listing, states: States, scores: Floats, kept: Mask) -> None:
        self._struct, self._listing, self._room = ffi.new("qh_flood *"), listing, 0
        self._make_room()
        self.scores[states], self._struct.threshold = scores, np.inf
        self._take(states[kept])

    def __len__(self) -> int:
        return int(self._struct.taken_count)

    def _make_room(self) -> None:
        if len(self._listing) > self._room:
            room = len(self._listing) * 3 // 2 + 64
            for name, (kind, fill) in _OF_FLOOD.items():
                _enlarge(self, name, self._room, room, kind, fill)
            self._room = room

    def _take(self, states: States) -> None:
        self.is_taken[states], self.taken[len(self) :][: len(states)] = True, states
        self._struct.taken_count += len(states)

    def add(self, states: States, scores: Floats) -> None:
        """Distinct states, which are taken with at least these scores."""
        self._make_room()
        self.scores[states] = np.fmax(self.scores[states], scores)
        self._take(states[~self.is_taken[states]])

    @property
    def unfollowed(self) -> States:
        """Those that are taken, but whose moves have not yet been looked at."""
        return self.taken[self._struct.followed : len(self)]

    def frontier(self) -> States:
        """The states that wait."""
        waiting = self.waiting[: self._struct.waiting_count]
        waiting = waiting[~self.is_taken[waiting]]
        self.waiting[: len(waiting)], self._struct.waiting_count = waiting, len(waiting)
        return waiting

    def waiting_claims(self) -> NDArray[np.float32]:
        return self.claims[self.frontier()]

    def lower(self, threshold: float) -> None:
        is_due = self.waiting_claims() >= threshold
        self._struct.threshold = threshold
        self._take(self.waiting[: len(is_due)][is_due])

    def stop_taking(self) -> None:
        self._struct.threshold = np.inf

    def follow(self, slopes: Slopes, most: int, batch: int) -> States:
        """Go on as far as the moves are known. Returns a batch of states that lack theirs."""
        self._make_room()
        own = pointing(self._struct, self, _OF_FLOOD)
        own.most = most
        own.per_level, own.per_move, own.of_counters = *slopes[:2], pointer(slopes.of_counters)
        own.of_phases = ffi.NULL if slopes.of_phases is None else pointer(slopes.of_phases)
        lib.qh_follow(self._listing.struct(), own)
        states = self.unfollowed[:batch]
        return states[self._listing.first[states] < 0]

    def members(self, anchor: int) -> Members:
        """The anchor moves on if it may be left for good."""
        size, listing, taken = len(self), self._listing, self.taken[: len(self)]
        moves = int((listing.stop[taken] - listing.first[taken]).sum())
        arrays = [np.empty(size, kind) for kind in (np.int32, np.int32, float, float, bool)]
        chain = SparseChain(
            np.empty(size + 1, np.int32), np.empty(moves, np.int32), np.empty(moves)
        )
        found, own = ffi.new("qh_members *", (*map(pointer, arrays), anchor)), chain.struct()
        while found.trapped >= 0:
            arguments = listing.struct(), pointer(self.is_taken), found.trapped, own, found
            call(lib.qh_listed_chain, arguments, 0, 200 * moves, owners=(self, arrays, chain))
        starts = chain.starts[: own.size + 1]
        chain = SparseChain(starts, chain.sources[: starts[-1]], chain.chances[: starts[-1]])
        return Members._make([*(array[: own.size] for array in arrays), chain])
