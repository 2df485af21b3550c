"""The test that the folded levels are really alike.

One phase, in turn, is probed on every level that can carry weight, and on levels ever further apart
above those. Every phase is probed on the first levels, and on the last or a far one.
"""

from __future__ import annotations

import math
from collections import defaultdict
from contextlib import suppress

import numpy as np

from ...errors import InvalidInputError
from ...markov.naming import brief, state_name
from ...native.fronts import Factors, plan_within
from ...native.states import NEVER, NO_NAME, Records
from .caller import Caller
from .fold import Fold

# The first levels take this many calls. The others end at the second figure, or at so many moves.
_CALLS_NEARBY, _MOST_CALLS, _MOST_MOVES = 256, 100_000, 1_000_000
_FAR, _RATIO = 1_000_003, 1.25
# Levels count as far as their weight may be above exp of minus this.
_DEPTH = 70
# Up to this many phases their decay is measured. More get this many levels for each.
_MEASURED, _LEVELS_A_PHASE = 64, 100
# A level that drifts upwards without end has no weight anywhere, and gets so many. Whether it does
# is asked only where that takes fewer than the second figure of operations.
_RISING, _CHEAP = 2048, 1e8
# The phases start afresh at this chance, and the drift must be this share of all changes of level.
_RARELY, _SURELY = 1e-100, 0.01
_SAME_RATE = 1e-13


class Claim:
    def __init__(self, caller: Caller, fold: Fold) -> None:
        self._caller, self._fold, states = caller, fold, fold.states
        (folded,) = (states["folded"] == fold.first).nonzero()
        self._seen, self._phases = states["level"][folded], states["phase"][folded]
        self._moves = moves = fold.moves[np.argsort(fold.moves["source"], kind="stable")]
        self._rows, self._cols = (folded.searchsorted(moves[end]) for end in ("source", "target"))
        moves["target"] = self._phases[self._cols]
        self._starts = self._rows.searchsorted(np.arange(len(folded) + 1))

    def test(self) -> None:
        fold, size = self._fold, len(self._phases)
        lowest = fold.lowest(self._seen)
        ends = (
            (fold.highest(self._seen) - lowest) // fold.period
            if fold.last < NEVER
            else np.full(size, _FAR)
        )
        calls = min(_MOST_CALLS, _MOST_MOVES * size // max(len(self._moves), 1))
        near = max(min(_CALLS_NEARBY, calls) // size, 2)
        if (depth := self._depth()) > _RISING and fold.last == NEVER and self._rises():
            depth = _RISING
        depth = max(min(depth // fold.period, calls), near)
        count = max(math.ceil(math.log(max(np.max(ends), 1) / depth, _RATIO)), 0)
        turns = np.concatenate([np.arange(near, depth), depth * _RATIO ** np.arange(count)])
        heights = np.concatenate(
            [np.arange(near).repeat(size), turns.astype(int), np.full(size, NEVER)]
        )
        rows = np.arange(len(heights)) % size
        heights = np.minimum(heights, ends[rows])
        self.compare(rows, lowest[rows] + fold.period * heights)

    def _depth(self) -> int:
        """Probabilities fall faster than exp(-x level) where exp(x step) keeps an M-matrix."""
        size, moves, places = len(self._phases), self._moves, self._rows
        if size > _MEASURED:
            return _LEVELS_A_PHASE * size
        leaving, x = np.diag(np.bincount(places, moves["rate"], size)), _DEPTH / _CALLS_NEARBY
        while _DEPTH / x < _MOST_CALLS:
            rates = moves["rate"] * np.exp(np.minimum(x * moves["step"], 600))
            matrix = leaving - np.bincount(places * size + self._cols, rates, size**2).reshape(
                size, size
            )
            with suppress(np.linalg.LinAlgError):
                if np.linalg.solve(matrix, np.ones(size)).min() > 0:
                    break
            x /= 1.4
        return int(_DEPTH / x)

    def _rises(self) -> bool:
        """Whether the level surely drifts upwards, from a start in any phase alike."""
        size, moves, rows, cols = len(self._phases), self._moves, self._rows, self._cols
        between = rows != cols
        if (plan := plan_within(size, rows[between], cols[between], _CHEAP)) is None:
            return False
        totals = np.bincount(rows, moves["rate"], size)
        chances = moves["rate"] / totals[rows]
        factors = Factors(plan, chances[between], np.full(size, _RARELY))
        flows = (
            factors.solve(np.full(size, _RARELY), from_left=True)[rows] * chances * moves["step"]
        )
        return bool(flows.sum() > _SURELY * np.abs(flows).sum())

    def test_state(self, state: Records) -> None:
        """At the lowest level that has its phase."""
        self.compare(
            (self._phases == state["phase"]).nonzero()[0], self._fold.lowest(state["level"])
        )

    def compare(self, rows: Records, levels: Records) -> None:
        found, starts = self._caller.probe(levels, self._phases[rows]), self._starts
        counts = np.bincount(found["source"], minlength=len(rows))
        is_odd, firsts = counts != (starts[rows + 1] - starts[rows]), np.cumsum(counts) - counts
        places = np.arange(len(found)) + (starts[rows] - firsts)[found["source"]]
        expected = self._moves.take(places, mode="clip") if len(self._moves) else found
        for field in ("step", "target", "name", "rate"):
            is_odd[found["source"][found[field] != expected[field]]] = True
        # Moves may come in another order, or be split or rounded otherwise.
        for i in is_odd.nonzero()[0].tolist():
            own = self._moves[starts[rows[i]] : starts[rows[i] + 1]]
            self._compare_totals(rows[i], int(levels[i]), found[firsts[i] :][: counts[i]], own)

    def _compare_totals(self, row: int, level: int, found: Records, expected: Records) -> None:
        here, there, fold, caller = _totals(found), _totals(expected), self._fold, self._caller
        for key in here | there:
            if math.isclose(here[key], there[key], rel_tol=_SAME_RATE):
                continue
            step, target, name = key
            span, remedy = f"from level {fold.first}", "raise repeats_from, or leave it out"
            if fold.last < NEVER:
                span, remedy = f"{span} to {fold.last}", "narrow repeats_from and repeats_until"
            called = "" if name == NO_NAME else f", as {list(caller.names)[name]!r},"
            state = state_name(level, caller.label(self._phases[row]))
            known = np.clip(self._seen[row], fold.first, fold.last)
            raise InvalidInputError(
                f"the moves do not repeat {span}: {state} moves by {step:+} levels to phase "
                f"{brief(caller.label(target))}{called} at the rate {here[key]:.15g}, but level "
                f"{known} does so at {there[key]:.15g}",
                remedy,
            )


def _totals(moves: Records) -> dict[tuple[int, int, int], float]:
    totals: dict[tuple[int, int, int], float] = defaultdict(float)
    for _, step, target, name, rate in moves.tolist():
        totals[step, target, name] += rate
    return totals
