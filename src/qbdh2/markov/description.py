"""A chain's moves once they are checked: the form that blocks, rules and files all come to."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._lazy import lazy
from .._types import Floats, Indices
from ..blocks.operations import Block, triplets
from ..errors import InvalidInputError, QbdError
from ..native.states import MOVE, NO_NAME, Records, joined, moves_from
from .listed import ListedMoves, same_entries

_NAMES = {-1: "down", 0: "local", 1: "up"}


# Each level that a move spans adds its phases to those that are solved together.
LONGEST_JUMP = 200_000
# The most levels that are given one by one, by a rule or a function.
MOST_LEVELS = 100_000
_WIDE = 50_000


def block_name(step: int) -> str:
    return _NAMES.get(step, f"jumps[{step:+}]")


class Stretch(NamedTuple):
    """`length` equal levels. `moves` has their blocks by change of level; diagonals are ignored.

    `phases` ascends. It holds places in the chain's labels, or 0, 1, 2, ... if there are none.
    `exits` are the rates at which each phase leaves the chain for good. `named` lists moves, with
    the row of their `source`, their `rate`, and their `name` as a place in the chain's names.
    """

    moves: Mapping[int, Block]
    phases: Indices
    length: int = 1
    exits: Floats | None = None
    named: Records | None = None

    @property
    def size(self) -> int:
        return len(self.phases)

    @property
    def rises(self) -> dict[int, Block]:
        return {step: self.moves[step] for step in self.moves if step > 0}


@dataclass(eq=False)
class Description:
    """The last `cycle` stretches, each of one level, recur without end.

    `lost` has the rates of arrivals that the top level turns away, if they are known. A chain that
    `is_cut` goes on above its last level, but is held back there. As far as was seen, its
    probabilities above fall at least as level ** -`far_decay`.
    """

    stretches: list[Stretch]
    time: str
    cycle: int = 0
    labels: list[Hashable] | None = None
    lost: Floats | None = None
    is_cut: bool = False
    far_decay: float = math.inf
    move_names: tuple[str, ...] = ()
    # The last level of a run that a rule is known to repeat on, if it is followed again above.
    base: int = 0

    @lazy
    def firsts(self) -> list[int]:
        """The first level of each stretch, and the number of levels in all of them."""
        return [0, *accumulate(stretch.length for stretch in self.stretches)]

    @property
    def top(self) -> float:
        return math.inf if self.cycle else self.firsts[-1] - 1

    @lazy
    def longest_jump(self) -> int:
        return max((abs(step) for stretch in self.stretches for step in stretch.moves), default=0)

    def index_at(self, level: int) -> int | None:
        """That of the stretch with this level, if there is one."""
        if not 0 <= level <= self.top:
            return None
        if (excess := level - self.firsts[-1]) >= 0:
            return len(self.stretches) - self.cycle + excess % self.cycle
        return bisect_right(self.firsts, level) - 1

    def stretch_at(self, level: int) -> Stretch:
        """Above the last level, the last."""
        index = self.index_at(level)
        return self.stretches[-1 if index is None else index]

    def levels_of(self, index: int, start: int, stop: int) -> range:
        """Those from `start` to before `stop` that have this stretch."""
        first = self.firsts[index]
        if index < len(self.stretches) - self.cycle:
            return range(max(first, start), min(self.firsts[index + 1], stop))
        return range(max(first, start + (first - start) % self.cycle), stop, self.cycle)

    def names(self, stretch: Stretch) -> list[Hashable]:
        """The labels of its phases, or their indices."""
        places = stretch.phases.tolist()
        return places if self.labels is None else [self.labels[place] for place in places]

    @lazy
    def marginal_size(self) -> int:
        """Without labels, the marginal is of the levels that have the size of most, if any."""
        if self.labels is not None:
            return len(self.labels)
        if self.cycle:
            return self.stretches[-1].size
        counts: Counter[int] = Counter()
        for stretch in reversed(self.stretches):
            counts[stretch.size] += stretch.length
        size, count = counts.most_common(1)[0]
        return size if 2 * count >= self.top + 1 else 0

    @lazy
    def phase_count(self) -> int:
        """Of all levels together."""
        return len(self.labels or ()) or max(stretch.size for stretch in self.stretches)

    def is_wide(self, stretch: Stretch) -> bool:
        """Whether its moves are too many to be listed, and are best read from its sparse blocks."""
        is_large = self.labels is None and stretch.size > _WIDE
        return is_large and all(isinstance(block, csr_array) for block in stretch.moves.values())

    def phases_at(self, level: int | None) -> list[Hashable]:
        """The names of a level's phases, or for None those of the marginal."""
        if level is not None:
            return self.names(self.stretch_at(level))
        self.require_marginal()
        return list(self.labels or range(self.marginal_size))

    def require_marginal(self) -> None:
        if not self.marginal_size:
            raise QbdError(
                "the levels differ so much in size that a phase's index has no meaning across them",
                "add up level(n), or state the chain by rules, which label its phases",
            )

    def entries(self, index: int, level: int | None = None) -> Records:
        """A stretch's moves as a list, with rows as sources and places in the labels as targets."""
        stretch = self.stretches[index]
        if isinstance(stretch.moves, ListedMoves):
            return stretch.moves.entries
        level, parts = self.firsts[index] if level is None else level, [np.empty(0, MOVE)]
        for step, block in stretch.moves.items():
            rows, cols, rates = triplets(block)
            targets = cols if self.labels is None else self.stretch_at(level + step).phases[cols]
            kept = (rates > 0) & ((step != 0) | (rows != cols))
            parts.append(moves_from(rows[kept], step, targets[kept], NO_NAME, rates[kept]))
        return joined(parts)

    def is_in_marginal(self, stretch: Stretch) -> bool:
        return self.labels is not None or stretch.size == self.marginal_size

    def _targets(self, index: int, step: int) -> Iterator[int]:
        """A level from each stretch that a move leads to."""
        low, high = self.firsts[index] + step, self.firsts[index + 1] - 1 + step
        yield from (low, high)
        yield from self.firsts[bisect_right(self.firsts, low) : bisect_right(self.firsts, high)]
        if self.cycle and index >= len(self.stretches) - self.cycle:
            yield from range(low, self.firsts[-1] + self.cycle, self.cycle)

    def merged(self) -> Description:
        finite = len(self.stretches) - self.cycle
        return replace(self, stretches=merged(self.stretches[:finite]) + self.stretches[finite:])

    def check_shapes(self) -> None:
        for index, stretch in enumerate(self.stretches):
            for step, block in stretch.moves.items():
                for target in self._targets(index, step):
                    self._check_shape(block, stretch.size, target - step, target)

    def _check_shape(self, block: Block, rows: int, level: int, target: int) -> None:
        name = f"level {level}: {block_name(target - level)}"
        if target < 0:
            raise InvalidInputError(
                f"{name} leads to level {target}", "give the lowest levels a Level of their own"
            )
        if (reached := self.index_at(target)) is None:
            raise InvalidInputError(
                f"{name} leads to level {target}, above the last",
                "add it to local if those arrivals are lost, or end with repeat=math.inf",
            )
        if block.shape != (shape := (rows, self.stretches[reached].size)):
            raise InvalidInputError(
                f"{name} must have shape {shape} to reach level {target}, but has {block.shape}"
            )


def _same_block(a: Block, b: Block) -> bool:
    if a is b or type(a) is not type(b) or a.shape != b.shape:
        return a is b
    if isinstance(a, csr_array) and isinstance(b, csr_array):
        parts = ("data", "indices", "indptr")
        return all(np.array_equal(getattr(a, part), getattr(b, part)) for part in parts)
    return isinstance(a, np.ndarray) and bool((a == b).all())


def _are_alike(a: Stretch, b: Stretch) -> bool:
    if a.phases is not b.phases and not np.array_equal(a.phases, b.phases):
        return False
    if isinstance(a.moves, ListedMoves) and isinstance(b.moves, ListedMoves):
        return a.moves.is_like(b.moves)
    if a.moves.keys() != b.moves.keys() or not same_entries(a.named, b.named):
        return False
    return all(_same_block(a.moves[step], block) for step, block in b.moves.items())


def merged(stretches: Iterable[Stretch]) -> list[Stretch]:
    """Equal neighbours as one stretch, which can then be halved."""
    found: list[Stretch] = []
    for stretch in stretches:
        last = found[-1] if found else None
        if last and _are_alike(last, stretch):
            found[-1] = last._replace(length=last.length + stretch.length)
        else:
            found.append(stretch)
    return found
