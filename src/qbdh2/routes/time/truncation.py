"""The states that are followed, and their growth where probability leaks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._gate import ROUNDOFF
from ..._lazy import lazy
from ..._machine import memory_bytes
from ..._types import Floats, Indices
from ...errors import TooLargeError
from ...native.listing import States
from ...native.transient import Generator, Search
from ..states.table import Table

_FEWEST, _MOST, _BYTES_OF_A_STATE = 128, 20_000_000, 1500
# The edge grows wherever the logarithm of its leak is within this of the largest.
# That is deeper where the states are to be multiplied, as the tails then spread far.
_DEPTH, _DEPTH_FOR_TWICE = 12.0, 20.0
# The rest of the edge joins later, if it is within so many times that depth.
_DEEPEST = 3
_BATCH, _FAINT = 1 << 16, 1e-200
# Below this many states, asking costs more than the moves do, so those of later waves are guessed.
# The second figure is for a vectorized rule. The last limits the guesses for each state wanted.
_NARROW, _WAVES_TO_A_GUESS, _GUESSES = (32, 600), 4, 2
# At first a box around the states is asked for at once, while it holds no more than so many times
# as many, or than the second figure, and never the third. A level counts as at least the last.
_BOX_FACTOR, _SMALL_BOX, _BOX, _LEVEL = 5, 6000, 60_000, 16
# It grows by at least the first figure on a side, or by a cube of so many states.
_MARGIN, _CORNER = 4, 600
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


def _box(known: Indices, new: Indices, margin: int) -> tuple[Indices, Indices]:
    """Its lowest corner and that beyond its highest. It grows on the sides that new points pass."""
    lows, highs, least, most = (
        known.min(axis=0),
        known.max(axis=0),
        new.min(axis=0),
        new.max(axis=0),
    )
    more = (highs - lows) // 3 + margin
    lows = np.where(least < lows, np.maximum(least - more, np.minimum(least, 0)), lows)
    return lows, np.where(most > highs, most + more, highs) + 1


class Lister:
    """Widens the truncations of one course. `obstacle` says why it could not, if so."""

    def __init__(self, table: Table, tick: Callable[[], object] = lambda: None) -> None:
        self.table, self._tick, self._may_guess = table, tick, True
        self._is_lattice = table.space.is_vectorized
        self._most = min(_MOST, memory_bytes() // _BYTES_OF_A_STATE)
        self.obstacle: str | None = None
        self._may_box = True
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
        return self._searched(states, weights, max(len(states) // 4, _FEWEST))

    def widened(
        self, old: Truncation, weights: Floats, factor: float, *, is_exact: bool = False
    ) -> Truncation | None:
        """With about so many times the states. `weights` say where the chain spends its time."""
        if old.is_closed or self.obstacle:
            return None
        if (more := min(max(int((factor - 1) * old.size), _FEWEST), self._most - old.size)) <= 0:
            self.obstacle = f"it takes more than the limit of {self._most:,} states"
            return None
        losses = old.generator.losses[1:]
        leaks = weights[1:] * losses
        # Nothing is known of states that no step has yet reached, unless zeros come from underflow.
        is_unknown = is_exact and weights.min(initial=1, where=weights > 0) > _FAINT
        least = leaks.max() * math.exp(-_DEPTH / 2) * is_unknown
        leaks[(leaks <= 0) & (losses > 0)] = max(least, 1e-300)
        new = self._searched(old.states, leaks, more)
        if new.size > old.size:
            return new
        self.obstacle = _CHANGED
        return None

    def _searched(self, states: States, leaks: Floats, more: int) -> Truncation:
        """The edge moves out the further, the more it leaks."""
        listing, (leaking,) = self.table.listing, leaks.nonzero()
        depths = np.log(leaks.max() / leaks[leaking]) / max(
            _DEPTH_FOR_TWICE * min(more / len(states), 3), _DEPTH
        )
        layers = max(more / max(int((depths < 0.5).sum()), len(leaking) / 4), 1)
        order = np.argsort(depths, kind="stable")[: np.count_nonzero(depths < _DEEPEST)]
        search = Search(listing, states, states[leaking[order]], layers * depths[order], more)
        waves, guesses = 0, _GUESSES * more
        room = min(max(_BOX_FACTOR * (len(states) + more), _SMALL_BOX), _BOX)
        while len(wave := search.next_wave()) and self._is_same_rule:
            if self._may_box and self._ask_around(np.r_[states, search.taken], wave, room):
                continue
            self.table.ask(wave := wave[:_BATCH])
            if not waves % _WAVES_TO_A_GUESS and len(wave) < _NARROW[self._is_lattice]:
                guesses -= self._ask_ahead(wave, min(more - len(search.taken), guesses), layers)
            waves += 1
            self._tick()
        taken = np.r_[states, search.taken[listing.first[search.taken] >= 0]]
        return Truncation(taken, Generator.on(listing, taken))

    def _ask_around(self, states: States, wave: States, room: int) -> bool:
        """Whether it has asked for a whole box of states, with room to grow where the wave does."""
        table, listing = self.table, self.table.listing
        states = states[listing.first[states] >= 0]
        if self._is_lattice:
            known, new = table.points(states), table.points(wave)
            margin = max(int(_CORNER ** (1 / (new.shape[1] - 1))), _MARGIN)
            lows, highs = _box(known, new, margin)
            is_small = math.prod(sides := (highs - lows).tolist()) <= room
            box = table.at(np.indices(sides).reshape(len(sides), -1).T + lows) if is_small else None
        else:
            known, new = (listing.levels[own, np.newaxis] for own in (states, wave))
            (low,), (high,) = _box(known, new, _MARGIN)
            box = self._whole_levels(range(low, high), room)
        self._may_box = box is not None and table.may_ask(np.r_[wave, box[listing.first[box] < 0]])
        return self._may_box

    def _whole_levels(self, levels: range, room: int) -> States | None:
        space = self.table.space
        if len(levels) * max(space.phase_count, _LEVEL) > room:
            return None
        return self.table.listing.find(*whole) if (whole := space.whole_levels(levels)) else None

    def _ask_ahead(self, wave: States, count: int, layers: float) -> int:
        """About so many states, on lines along the moves to new ones. Returns their number."""
        table, listing = self.table, self.table.listing
        which, moves = listing.moves_of(wave)
        sources, targets = wave[which], listing.targets[moves]
        is_new = listing.first[targets] < 0
        if not self._is_lattice:
            is_new &= listing.phases[targets] == listing.phases[sources]
        targets, firsts = np.unique(targets[is_new], return_index=True)
        if not self._may_guess or not len(targets) or count < 3 * len(targets):
            return 0
        pairs = np.r_[targets, sources[is_new][firsts]]
        plain = np.column_stack([listing.levels[pairs], listing.phases[pairs]])
        ends, begins = np.split(table.points(pairs) if self._is_lattice else plain, 2)
        steps = np.arange(min(count // len(targets), int(layers)) + 1)[:, None, None]
        points = (ends + steps * (ends - begins)).reshape(-1, ends.shape[1])
        points = points[(points >= 0).all(axis=1) & (points[:, 0] <= table.space.top)]
        states = table.at(points) if self._is_lattice else listing.find(*points.T)
        count = int(np.count_nonzero(listing.first[states] < 0))
        self._may_guess = table.may_ask(states)
        return count
