"""The levels that a chain can visit before it reaches a target, and the moves that end it."""

from __future__ import annotations

import numpy as np

from ....blocks.operations import row_sums
from ....markov.description import Description, Stretch


def region(description: Description, target: int, *, is_above: bool) -> tuple[Description, int]:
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
    return Description(stretches, description.time, cycle, description.labels, is_cut=is_cut), low
