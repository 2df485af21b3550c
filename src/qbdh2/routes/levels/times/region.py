"""The states that a chain can visit before it reaches a target, and the moves that end it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...._lazy import lazy
from ...._types import Floats, Mask
from ....blocks.operations import row_sums, scale_rows, with_diagonal
from ....errors import OutOfRangeError
from ....markov.description import Description, Stretch
from ....markov.jumps import JumpChain
from ....markov.phases import Phases
from ..arrange import well_ordered
from ..frame import Frame
from ..layout import Layout
from ..regroup import group_of, layout_of
from ..runs import LevelRun
from ..states import StateGraph


class Region:
    """`starts` tells by level which phases may be the first. Several levels are next to the target.

    A state that cannot be reached ends the passage at once, and so does the top of a cut.
    """

    def __init__(self, description: Description, starts: dict[int, Mask], target: int) -> None:
        self.description = description
        self.layout, self._low = _layout(description, min(starts), max(starts), target)
        self.level, self.run, _ = self.layout.locate(min(starts) - self._low)
        self.places = {n: self.layout.locate(n - self._low)[2] for n in starts}
        runs = list(self.layout.runs)
        self.at_cut = np.zeros(runs[-1].chain.size, bool)
        if (part := self.layout.description).is_cut:
            self.at_cut[self.layout.locate(int(part.top))[2]] = True
            runs[-1] = _ended(runs[-1], self.at_cut)
        self._reached, self._is_trapped = self._reach(runs, self.on_start(starts) > 0)
        self._runs = [_ended(run, ~own) for run, own in zip(runs, self._reached, strict=True)]

    def on_start(self, values: Mapping[int, Floats | Mask]) -> Floats:
        vector = np.zeros(self.layout.runs[self.run].chain.size)
        for level, own in values.items():
            vector[self.places[level]] = own
        return vector

    def _reach(self, runs: list[LevelRun], start: Mask) -> tuple[list[Mask], bool]:
        """The phases of each run that can be reached, and whether one never leads to an end."""
        try:
            graph = StateGraph(runs, self.level)
        except OutOfRangeError:
            return [np.ones(run.chain.size, bool) for run in runs], False
        first, ends = np.zeros((2, graph.size), bool)
        for (level, run, own), (_, _, exits) in zip(
            graph.by_level(first), graph.by_level(ends), strict=True
        ):
            own[:], exits[:] = start if level == self.level else False, runs[run].chain.defect > 0
        states, reached = graph.reached_from(first), [np.zeros(r.chain.size, bool) for r in runs]
        for _, run, own in graph.by_level(states):
            reached[run] |= own
        return reached, bool((states & ~graph.leading_to(ends)).any())

    @lazy
    def frame(self) -> Frame:
        slots = self.layout.slots
        frame = well_ordered(Frame.of(self._runs, slots), self._runs, slots)
        used = sum((frame.on_slots(r, own) for r, own in enumerate(self._reached)), np.zeros(1))
        return frame if used.all() else frame.selected(used.nonzero()[0])

    @lazy
    def may_last_for_ever(self) -> bool:
        """Or ends too slowly to have a mean, as the level does not drift towards the target."""
        (chain, length), reached = self._runs[-1], self._reached[-1]
        if self._is_trapped or length < math.inf or not reached.any():
            return self._is_trapped
        if not reached.all():
            chain = Frame.of([self._runs[-1]]).selected(reached.nonzero()[0]).runs[0].chain
        return bool(Phases(chain).drifts.max() >= 0)


def _ended(run: LevelRun, phases: Mask) -> LevelRun:
    """With these phases leading straight to the end."""
    if not phases.any():
        return run
    chain, kept = run.chain, (~phases).astype(float)
    down, local, up = (scale_rows(block, kept) for block in chain.blocks)
    local = with_diagonal(local, local.diagonal() - phases)
    sums = kept * chain.down_sums, kept * chain.up_sums, kept * chain.defect + phases
    rates = np.where(phases, chain.rates.max(), chain.rates)
    return LevelRun(JumpChain(down, local, up, *sums, rates), run.length)


def _layout(description: Description, lowest: int, highest: int, target: int) -> tuple[Layout, int]:
    """That of the start's side of the target, and the level of the chain at which it begins."""
    if lowest > target or description.cycle < 2:
        part, low = _side(description, target, is_above=lowest > target)
        return layout_of(part, highest - low + 1 if highest > lowest else 1), low
    # Levels that recur in turn make a run only in groups. So take a few groups, and repeat one.
    group = group_of(description, 1, math.inf)
    middle = description.firsts[-1] // group + 2
    spared = max(target // group - middle - 3, 0)
    layout = layout_of(_side(description, target - spared * group, is_above=False)[0], group)
    runs, run = list(layout.runs), layout.run_of(middle)
    runs[run] = runs[run]._replace(length=runs[run].length + spared)
    return replace(layout, runs=runs), 0


def _side(description: Description, target: int, *, is_above: bool) -> tuple[Description, int]:
    """The levels on one side of the target, and the level of the chain at which they begin."""
    reach, cycle = description.longest_jump, description.cycle * is_above
    low, stop = 0, target
    if is_above:
        low, stop = target + 1, description.firsts[-1]
        stop = max(stop - cycle, low + reach) + cycle if cycle else stop
    stretches, level = [], low
    while level < stop:
        index = description.index_at(level) or 0
        stretch = description.stretches[index]
        ends = {
            step: block
            for step, block in stretch.moves.items()
            if (level + step <= target if is_above else level + step >= target)
        }
        length = 1
        if not ends and level < stop - cycle:
            is_recurring = index >= len(description.stretches) - description.cycle
            end = (
                description.firsts[index + 1]
                if not is_recurring
                else stop
                if description.cycle == 1
                else level
            )
            length = max(min(end, stop - cycle if is_above else stop - reach) - level, 1)
        moves = {step: block for step, block in stretch.moves.items() if step not in ends}
        exits = sum(map(row_sums, ends.values()), np.zeros(stretch.size)) if ends else None
        stretches.append(Stretch(moves, stretch.phases, length, exits))
        level += length
    is_cut = description.is_cut and is_above
    return replace(description, stretches=stretches, cycle=cycle, lost=None, is_cut=is_cut), low
