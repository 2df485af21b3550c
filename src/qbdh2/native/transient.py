"""The search for listed states, the generator on them, and its steps. See transient.h."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._core import ffi, lib
from .._types import Floats
from .calls import call, doubles, pointer, pointing, small_integers
from .listing import Listing, States


class Search:
    """As qh_search, for up to `most` states beyond the `known` ones."""

    def __init__(
        self, listing: Listing, known: States, seeds: States, delays: Floats, most: int
    ) -> None:
        self._listing, self.is_taken = listing, np.zeros(len(listing), np.uint8)
        self.is_taken[known] = 1
        self._queue = np.empty(most, np.int32)
        self._given = (small_integers(seeds), doubles(delays))
        arrays = *self._given, ffi.NULL, pointer(self._queue)
        self._struct = ffi.new("qh_search *", (*arrays, len(seeds), most))

    @property
    def taken(self) -> States:
        return self._queue[: self._struct.count]

    def next_wave(self) -> States:
        """The states that it has taken, and whose moves it lacks. None are left at the end."""
        if (lacking := len(self._listing) - len(self.is_taken)) > 0:
            more = np.zeros(lacking + len(self.is_taken) // 2, np.uint8)
            self.is_taken = np.concatenate([self.is_taken, more])
        lib.qh_search_on(self._listing.struct(), pointing(self._struct, self, ["is_taken"]))
        states = self.taken[self._struct.followed :]
        return states[self._listing.first[states] < 0]


class Generator(NamedTuple):
    """As qh_generator."""

    starts: States
    sources: States
    rates: Floats
    totals: Floats
    losses: Floats

    @classmethod
    def on(cls, listing: Listing, states: States) -> Generator:
        size, moves = len(states) + 1, int((listing.stop[states] - listing.first[states]).sum())
        pattern = np.empty(size + 1, np.int32), np.empty(moves, np.int32)
        own = cls(*pattern, np.empty(moves), np.empty(size), np.empty(size))
        arguments = listing.struct(), small_integers(states), own.struct()
        call(lib.qh_truncate_listing, arguments, 0, 50 * moves, owners=(listing, own))
        used = own.starts[-1]
        return own._replace(sources=own.sources[:used], rates=own.rates[:used])

    @property
    def targets(self) -> States:
        return np.arange(len(self.totals), dtype=np.int32).repeat(np.diff(self.starts))

    def struct(self) -> Any:
        return ffi.new("qh_generator *", (len(self.totals), *map(pointer, self)))

    def take_steps(self, stays: Floats, limits: Floats, vectors: Floats) -> int:
        """With its rates as chances, and one for each limit at most. Returns their number."""
        count = ffi.new("int64_t *", len(limits))
        arguments = self.struct(), doubles(stays), doubles(limits), count, pointer(vectors)
        cost = 20 * len(limits) * len(self.rates)
        call(lib.qh_take_steps, arguments, 0, cost, owners=(self, vectors))
        return int(count[0])
