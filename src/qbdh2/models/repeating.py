"""Rules that repeat from some level on: their phases there, and whether they really do."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable

from ..errors import InvalidInputError
from ..markov.description import Description, merged
from .rules import Explorer, Move, Rule, moves_of, state_name

# The claim is tested on successive levels for this many calls, and for each phase this far up.
_CALLS_NEARBY, _FAR_STEPS = 5000, (1, 2, 1_000_003)
_SAME_RATE = 1e-13


class _RepeatingExplorer(Explorer):
    """From `first` up, a phase stands for all its levels that lie a multiple of `period` apart.

    The period is the greatest common divisor of the distances seen, and 0 while there are none.
    """

    def __init__(self, rule: Rule, time: str, first: int) -> None:
        super().__init__(rule, time)
        self.first, self.period = first, 0
        self.seen_at: dict[int, int] = {}
        self.repeated: dict[int, list[Move]] = {}
        self._unexplored: list[int] = []

    def reach(self, level: int, number: int) -> None:
        if level < self.first:
            super().reach(level, number)
        else:
            self._reach_above(level, number)

    def _reach_above(self, level: int, number: int) -> None:
        if number not in self.seen_at:
            self.require_room(len(self.seen_at), max(level, self.first), number)
            self._unexplored.append(number)
        self.period = math.gcd(self.period, level - self.seen_at.setdefault(number, level))

    def lowest(self, number: int) -> int:
        """The first repeating level with this phase."""
        height = self.seen_at[number] - self.first
        return self.first + (height % self.period if self.period else max(height, 0))

    def explore_all(self) -> None:
        settled = None
        while settled != (settled := (self.count, len(self.seen_at), self.period)):
            self.explore(self.first)
            while self._unexplored:
                number = self._unexplored.pop()
                level = max(self.seen_at[number], self.first)
                self.repeated[number] = moves_of(self.rule, level, self.labels[number], self.time)
                for step, phase, _ in self.repeated[number]:
                    self._reach_above(self.seen_at[number] + step, self.number(phase))
            for number in self.repeated:
                self._fall_below(number)

    def _fall_below(self, number: int) -> None:
        lowest = self.lowest(number)
        for step, phase, _ in self.repeated[number]:
            if lowest + step < 0:
                # The rule itself names the fault, unless it differs here from higher up.
                self._compare(number, lowest)
            for level in range(lowest + step, self.first, self.period or self.first + 1):
                super().reach(level, self.number(phase))

    def check_claim(self) -> None:
        nearby = range(_CALLS_NEARBY // max(len(self.repeated), 1))
        for steps in sorted({0, *nearby, *_FAR_STEPS}):
            for number in self.repeated:
                self._compare(number, self.lowest(number) + steps * (self.period or 1))

    def _compare(self, number: int, level: int) -> None:
        phase, known = self.labels[number], max(self.seen_at[number], self.first)
        moves = (
            self.repeated[number]
            if level == known
            else moves_of(self.rule, level, phase, self.time)
        )
        if moves == self.repeated[number]:
            return
        here, there = _totals(moves), _totals(self.repeated[number])
        for step, target in here | there:
            if not math.isclose(here[step, target], there[step, target], rel_tol=_SAME_RATE):
                raise InvalidInputError(
                    f"the moves do not repeat from level {self.first}: {state_name(level, phase)} "
                    f"moves by {step:+} levels to phase {target!r} at the rate "
                    f"{here[step, target]:.15g}, but level {known} does so at "
                    f"{there[step, target]:.15g}",
                    "raise repeats_from, or leave it out",
                )


def _totals(moves: list[Move]) -> dict[tuple[int, Hashable], float]:
    totals: dict[tuple[int, Hashable], float] = defaultdict(float)
    for step, phase, rate in moves:
        totals[step, phase] += rate
    return totals


def describe_repeating(
    rule: Rule, start: tuple[int, Hashable], time: str, first: int
) -> Description | None:
    """None if no phase recurs at two levels, so that the chain is finite."""
    explorer = _RepeatingExplorer(rule, time, first)
    explorer.reach(start[0], explorer.number(start[1]))
    explorer.explore_all()
    explorer.check_claim()
    if not (period := explorer.period):
        return None
    steps = [0] + [step for moves in explorer.repeated.values() for step, _, _ in moves]
    count = first - min(steps) + period
    # Above the levels that are described, those that any move reaches need their phases too.
    reached = max(count + max(steps), explorer.highest_target + 1)
    for number, moves in explorer.repeated.items():
        for level in range(explorer.lowest(number), reached, period):
            explorer.states[level].add(number)
            if level < count:
                explorer.record(level, number, moves)
    labels, places = explorer.ordered_labels()
    stretches = list(explorer.stretches(count, places))
    return Description([*merged(stretches[:-period]), *stretches[-period:]], time, period, labels)
