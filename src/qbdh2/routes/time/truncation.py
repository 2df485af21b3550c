"""The states that are followed, and their growth where probability leaks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._gate import ROUNDOFF
from ..._lazy import lazy
from ..._machine import memory_bytes
from ..._types import Floats
from ...errors import TooLargeError
from ...native.listing import Flood, States
from ...native.transient import Generator
from ..states.table import Asker, Table

_FEWEST, _MOST, _BYTES_OF_A_STATE = 128, 20_000_000, 1500
# The edge grows wherever the logarithm of its leak is within this of the largest.
# That is deeper where the states are to be multiplied, as the tails then spread far.
_DEPTH, _DEPTH_FOR_TWICE = 12.0, 20.0
_BATCH = 1 << 14
# Waves of so few states that stay so small move along the levels, which are then asked for at once.
_NARROW = 24
# So many states are asked for again, to see whether the rule is still the same.
_WITNESSES = 32
_CHANGED = "it takes further states, but the rule now gives other moves than at first"


@dataclass(eq=False)
class Truncation:
    """Vectors have the lost probability first, and then that of the `states`."""

    states: States
    generator: Generator

    @property
    def size(self) -> int:
        return len(self.states) + 1

    @property
    def is_closed(self) -> bool:
        return not self.generator.starts[1]

    @lazy
    def fastest(self) -> float:
        return float(self.generator.totals.max())

    def stays(self, rate: float) -> Floats:
        """The chances of no move in a step of uniformization, without those of rounding alone."""
        chances = 1 - self.generator.totals / rate
        return np.where(chances > 4 * ROUNDOFF, chances, 0.0)

    def padded(self, vectors: Floats) -> Floats:
        """From an earlier truncation, whose states come first in this one."""
        if vectors.shape[-1] == self.size:
            return vectors
        wider = np.zeros((*vectors.shape[:-1], self.size))
        wider[..., : vectors.shape[-1]] = vectors
        return wider


class Lister:
    """Widens the truncations of one course. `obstacle` says why it could not, if so."""

    def __init__(self, table: Table, tick: Callable[[], object] = lambda: None) -> None:
        self.table, self._asker, self._tick = table, Asker(table), tick
        self._most = min(_MOST, memory_bytes() // _BYTES_OF_A_STATE)
        self.obstacle: str | None = None
        self._is_same_rule = self._rule_is_unchanged()

    def _rule_is_unchanged(self) -> bool:
        """A rule may read variables that a loop has changed since the first states were listed."""
        listing = self.table.listing
        (known,) = (listing.first[: len(listing)] >= 0).nonzero()
        if not len(known):
            return True
        states = known[np.unique(np.linspace(0, len(known) - 1, _WITNESSES).astype(int))]
        try:
            now = self.table.space.moves(listing.levels[states], listing.phases[states])
        except Exception:
            return False
        before = listing.rates[listing.moves_of(states)[1]]
        return len(now) == len(before) and np.allclose(
            np.sort(now["rate"]), np.sort(before), rtol=1e-13, atol=0
        )

    def around(self, states: States, weights: Floats) -> Truncation:
        """The first truncation, with these states first."""
        if self._is_same_rule:
            self.table.ask(states)
        elif (self.table.listing.first[states] < 0).any():
            raise TooLargeError(_CHANGED)
        return self._flooded(states, weights, max(len(states) // 4, _FEWEST), len(states))

    def widened(self, old: Truncation, weights: Floats, factor: float) -> Truncation | None:
        """With about so many times the states. `weights` say where the chain spends its time."""
        if old.is_closed or self.obstacle:
            return None
        if (more := min(max(int((factor - 1) * old.size), _FEWEST), self._most - old.size)) <= 0:
            self.obstacle = f"it takes more than the limit of {self._most:,} states"
            return None
        losses = old.generator.losses[1:]
        leaks = np.where(losses > 0, np.maximum(np.abs(weights[1:]) * losses, 1e-300), 0)
        new = self._flooded(old.states, leaks, more, np.count_nonzero(leaks))
        if new.size > old.size:
            return new
        self.obstacle = _CHANGED
        return None

    def _flooded(self, states: States, leaks: Floats, more: int, edge: int) -> Truncation:
        listing, scores = self.table.listing, np.log(leaks / leaks.max())
        flood = Flood(listing, states, scores, np.ones(len(states), bool))
        depth = max(_DEPTH_FOR_TWICE * min(more / len(states), 3), _DEPTH)
        layers = max(more / max(np.count_nonzero(scores > -depth / 2), edge / 4), 1)
        most, threshold = len(states) + more, -depth
        while len(flood) < most and threshold > -3 * depth:
            flood.lower(threshold)
            if not self._follow(flood, -depth / layers, most):
                break
            threshold = float(flood.waiting_claims().max(initial=-math.inf)) - depth / 4
        taken = flood.taken[: len(flood)]
        taken = taken[listing.first[taken] >= 0]
        return Truncation(taken, Generator.on(listing, taken))

    def _follow(self, flood: Flood, slope: float, most: int) -> bool:
        """Whether the moves of all that it took could be had."""
        sizes, flat = list[int](), np.zeros(0)
        while True:
            if len(flat) < (count := self.table.space.phase_count):
                flat = np.zeros(2 * count)
            if not len(wave := flood.follow(0.0, slope, flat, _BATCH)):
                return True
            if not self._is_same_rule:
                return False
            if len(flood) >= most:
                flood.stop_taking()
            self._asker.ask(wave)
            sizes.append(len(wave))
            if len(sizes) == 3 and sizes[2] <= min(sizes[1], _NARROW):
                self._ask_along_levels(wave, most - len(flood))
            self._tick()

    def _ask_along_levels(self, wave: States, count: int) -> None:
        listing = self.table.listing
        targets = listing.targets[listing.moves_of(wave)[1]]
        if not len(new := np.unique(targets[listing.first[targets] < 0])):
            return
        is_above = listing.levels[new] >= listing.levels[wave].max()
        steps = np.arange(max(count, 0) // len(new) + 1)[:, np.newaxis]
        levels = listing.levels[new] + np.where(is_above, steps, -steps)
        phases = np.broadcast_to(listing.phases[new], levels.shape)
        exists = (levels >= 0) & (levels <= self.table.space.top)
        self.table.may_ask(listing.find(levels[exists], phases[exists]))
