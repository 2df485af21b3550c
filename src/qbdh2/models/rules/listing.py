"""What an explorer has found, as a description."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from ..._types import Indices
from ...errors import InvalidInputError, TooLargeError
from ...markov.description import MOST_LEVELS, Description, Stretch
from ...markov.labels import in_order
from ...markov.listed import ListedMoves
from ...markov.naming import state_name
from ...native.states import FOLLOWED, MOVE, NEVER, Records, sorted_table
from .caller import Caller, Statement
from .explorer import Explorer

NO_LEVEL = np.empty(0, np.int64), np.empty(0, MOVE)


class Listing(ABC):
    """A rule's states and moves, level by level."""

    def __init__(self, statement: Statement, caller: Caller, labels: list[Hashable]) -> None:
        self._statement, self._names, self._labels = statement, tuple(caller.names), labels
        self._distinct: dict[bytes, Indices] = {}
        self._steps: dict[int, list[int]] = {}

    @abstractmethod
    def closed_classes(self) -> list[tuple[int, str]]:
        """The lowest level of each, and the name of a state there."""

    @abstractmethod
    def _level(self, n: int) -> tuple[Indices, Records]:
        """Its phases and its moves, as the same arrays at every call."""

    @abstractmethod
    def _stretches(self) -> Iterator[Stretch]: ...

    @property
    def _cycle(self) -> int:
        return 0

    def _shared(self, phases: Indices) -> Indices:
        return self._distinct.setdefault(phases.tobytes(), phases)

    def _stretch(self, n: int, length: int = 1) -> Stretch:
        phases, entries = self._level(n)
        if id(entries) not in self._steps:
            if len(steps := entries["step"]) > 64:
                steps = np.bincount(steps - (least := steps.min())).nonzero()[0] + least
            self._steps[id(entries)] = sorted(set(steps.tolist()))
        reached = {step: self._level(n + step)[0] for step in self._steps[id(entries)]}
        moves = ListedMoves(entries, phases, reached)
        return Stretch(moves, phases, length, named=entries if self._names else None)

    def description(self) -> Description:
        """With a stretch for each level that stands alone."""
        statement, stretches = self._statement, list(self._stretches())
        while not self._cycle and not stretches[-1].size:
            stretches.pop()
        return Description(
            stretches,
            statement.time,
            self._cycle,
            self._labels,
            move_names=self._names,
            base=statement.base,
        )


class TableListing(Listing):
    """All that an explorer knows. Levels whose states still wait have no moves."""

    def __init__(self, explorer: Explorer) -> None:
        self._fold, states = explorer.fold, explorer.states
        labels, places = _ordered_labels(explorer.caller, states["phase"])
        super().__init__(explorer.statement, explorer.caller, labels)
        self._table = table = sorted_table(explorer.caller.table, places)
        self._states, self._places = states, places[states["phase"][table.order]]
        self._bounds = [0, *np.bincount(states["folded"]).cumsum().tolist()]
        self._starts = table.starts[self._bounds].tolist()
        self._levels: dict[int, tuple[Indices, Records]] = {}

    @property
    def _cycle(self) -> int:
        return self._fold.period if self._fold and self._statement.last == NEVER else 0

    def closed_classes(self) -> list[tuple[int, str]]:
        classes, found = self._table.classes, []
        for rank in (classes == np.arange(len(classes))).nonzero()[0].tolist():
            state = self._states[self._table.order[rank]]
            if state["next"] == FOLLOWED:
                is_folded = self._fold and state["folded"] == self._fold.first
                level = int(
                    self._fold.lowest(state["level"])
                    if self._fold and is_folded
                    else state["level"]
                )
                found.append((level, state_name(level, self._labels[self._places[rank]])))
        return found

    def _level(self, n: int) -> tuple[Indices, Records]:
        if n in self._levels:
            return self._levels[n]
        (first, last), fold = self._statement[3:5], self._fold
        is_folded = fold is not None and first <= n <= last
        key = -1 - (n - first) % fold.period if fold and is_folded else n
        if key not in self._levels:
            folded = self._statement.folded(n)
            if folded + 1 >= len(self._bounds):
                return NO_LEVEL
            start, stop = self._bounds[folded : folded + 2]
            phases = self._places[start:stop]
            moves = self._table.moves[self._starts[folded] : self._starts[folded + 1]]
            if fold and is_folded:
                levels = self._states["level"][self._table.order[start:stop]]
                is_here = (n - levels) % fold.period == 0
                phases = phases[is_here]
                moves = moves[is_here[moves["source"]] & (moves["rate"] > 0)]
                moves["source"] = (is_here.cumsum() - 1)[moves["source"]]
            self._levels[key] = self._shared(phases), moves
        self._levels[n] = self._levels[key]
        return self._levels[n]

    def _stretches(self) -> Iterator[Stretch]:
        (first, last), fold, count = self._statement[3:5], self._fold, len(self._bounds) - 1
        if fold is None:
            yield from map(self._stretch, range(count))
            return
        # Moves that leave the fold meet other phases, so their levels stand alone.
        steps = fold.moves["step"]
        low, high = first - int(steps.min(initial=0)), last + 1 - int(steps.max(initial=0))
        yield from map(self._stretch, range(low))
        cycle = [self._stretch(low + k) for k in range(fold.period)]
        if last == NEVER:
            yield from cycle
            return
        if fold.period == 1:
            yield cycle[0]._replace(length=high - low)
        elif high - low <= MOST_LEVELS:
            yield from (cycle[k % fold.period] for k in range(high - low))
        else:
            raise TooLargeError(
                f"the phases recur only every {fold.period} levels, and such levels are taken one "
                f"by one, up to the limit of {MOST_LEVELS:,}",
                "count the level in larger units",
            )
        yield from map(self._stretch, range(high, max(count + last - first, last + 1)))


def _ordered_labels(caller: Caller, phases: Records) -> tuple[list[Hashable], Indices]:
    """Those that states have, sorted if they can be; and the place there of each number."""
    numbers = np.bincount(phases).nonzero()[0]
    labels: Any = caller.labels(numbers.tolist())
    order = in_order(labels) or np.argsort(np.unique(phases, return_index=True)[1]).tolist()
    places = np.zeros(numbers[-1] + 1, np.int64)
    places[numbers[order]] = np.arange(len(order))
    return [labels[i] for i in order], places


class SeveralClassesError(InvalidInputError):
    @classmethod
    def of(cls, classes: list[tuple[int, str]]) -> SeveralClassesError:
        return cls(
            f"the chain has {len(classes)} closed classes, and so no single stationary "
            f"distribution: no moves lead from {classes[0][1]} to {classes[1][1]}, nor back",
            "add a move that joins them, or start within one",
        )
