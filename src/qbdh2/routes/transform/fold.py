"""A space in which the levels that repeat count as one."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._types import Floats, Indices
from ...errors import InvalidInputError
from ...markov.description import MOST_LEVELS
from ...markov.naming import state_name
from ...native.listing import States
from ...native.states import NO_NAME, Records, joined, moves_from
from ..states.space import Numbers
from ..states.table import Table

_SAME_RATE, _FAR = 1e-12, 1_000_003


class Fold:
    """From `first` on the levels recur every `period`. So many make a *tier*, from tier 0.

    A move that falls by k tiers comes k + 1 times: from each of the k lowest tiers, where it leaves
    the fold, and from the rest. Its name is a code for that, which `chances` reads.
    """

    def __init__(self, true: Table, first: int, period: int, *, is_claimed: bool) -> None:
        """Where it `is_claimed`, nobody has yet tested that the levels repeat."""
        self.is_claimed = is_claimed
        self.true, self.first, self.period = true, first, period
        self._space, self.top = true.space, first + period - 1
        self.start = int(self.folded(np.array(true.space.start[0]))), true.space.start[1]

    def folded(self, levels: Numbers) -> Indices:
        # NumPy divides by a constant several times as fast as it takes remainders.
        return np.asarray(levels - self.period * np.maximum(self.tiers(levels), 0))

    def tiers(self, levels: Numbers) -> Indices:
        """Negative below the fold."""
        return np.asarray((levels - self.first) // self.period)

    def moves(self, levels: Numbers, phases: Numbers) -> Records:
        listing = self.true.listing
        self.true.ask(states := listing.find(levels, phases))
        sources, moves = listing.moves_of(states)
        lows, targets, rates = levels[sources], listing.targets[moves], listing.rates[moves]
        reached, phases = listing.levels[targets], listing.phases[targets]
        falls = np.maximum(-self.tiers(reached), 0) * (lows >= self.first)
        within = self.folded(reached + self.period * falls) - lows
        leaving = np.arange(len(falls)).repeat(falls)
        tiers = np.arange(len(leaving)) - (falls.cumsum() - falls)[leaving]
        below = (reached - lows)[leaving] + self.period * tiers
        return joined(
            [
                moves_from(sources, within, phases, NO_NAME - 2 * falls, rates),
                moves_from(
                    sources[leaving],
                    below,
                    phases[leaving],
                    NO_NAME - 1 - 2 * tiers,
                    rates[leaving],
                ),
            ]
        )

    @staticmethod
    def chances(codes: Numbers, rows: Indices, shares: Floats) -> Floats:
        """That a move is made from its own tiers. `shares` has a column for each of the lowest."""
        number, is_leaving = NO_NAME - codes >> 1, NO_NAME - codes & 1
        rest = np.column_stack([np.ones(len(shares)), 1 - shares.cumsum(axis=1)])
        of_tier = shares[rows, np.minimum(number, shares.shape[1] - 1)]
        return np.asarray(np.where(is_leaving, of_tier, rest[rows, number]))

    def require_repeats(self, states: States, depth: int) -> None:
        """Each phase is compared on a tier of its own, so that all up to `depth` are seen."""
        listing, depth = self.true.listing, min(depth, MOST_LEVELS)
        tiers = np.r_[
            1 + np.arange(max(depth, len(states))) % depth,
            np.geomspace(depth, _FAR, 64).astype(int),
        ]
        states = np.resize(states, len(tiers))
        levels, phases = listing.levels[states], listing.phases[states]
        found, expected = (
            self._fingerprints(own, phases) for own in (levels + self.period * tiers, levels)
        )
        if (differs := np.abs(found[0] - expected[0]) > _SAME_RATE * expected[1]).any():
            k = int(np.where(differs, tiers, np.inf).argmin())
            state = state_name(levels[k] + self.period * tiers[k], self.labels(phases[[k]])[0])
            raise InvalidInputError(
                f"the moves do not repeat from level {self.first}: those of {state} are not as at "
                f"level {levels[k]}",
                "raise repeats_from, or leave it out",
            )

    def _fingerprints(self, levels: Numbers, phases: Numbers) -> tuple[Floats, Floats]:
        """The rates times a hash of their moves, summed; and the total rates."""
        moves = self._space.moves(levels, phases)
        marks = np.sin(moves["step"] * 12.9898 + moves["target"] * 78.233 + moves["name"] * 37.719)
        rates = [
            np.bincount(moves["source"], moves["rate"] * own, len(levels)) for own in (marks, 1)
        ]
        return rates[0].astype(float), rates[1].astype(float)

    @property
    def state_count(self) -> float:
        return np.inf if self.all_phases() is None else (self.top + 1) * self.phase_count

    def __getattr__(self, name: str) -> Any:
        """The phases are those of the true space."""
        return getattr(self._space, name)
