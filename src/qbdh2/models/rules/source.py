"""From a rule to the whole chain, or to one that is explored further on need."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from ...blocks.operations import Block, from_triplets
from ...errors import TooLargeError
from ...markov.description import MOST_LEVELS, Description
from ...native.states import NEVER, Records, rises_and_falls
from ..trend import Sample, UnknownTrendError
from ..unending import Unending
from .box import listing_of_box
from .caller import Statement
from .explorer import Explorer
from .listing import Listing, SeveralClassesError, TableListing
from .moves import PhaseLimitError
from .scan import first_surprise
from .space import RuleSpace
from .unbounded import Unbounded

if TYPE_CHECKING:
    from ...routes.states.space import Space

# A far level may have this many more phases than twice those known, and still be sampled.
_NEW_PHASES = 500


def source_of(statement: Statement) -> Description | Unending | Unbounded:
    try:
        return _explored(statement, is_wary=True)
    except PhaseLimitError:
        return Unbounded(statement, _explored)


def _explored(statement: Statement, *, is_wary: bool = False) -> Description | Unending:
    explorer = Explorer(statement, is_wary=is_wary)
    if statement.first < NEVER:
        # Folded levels get every phase that any could have. The true ones may be far fewer.
        may_unfold = statement.last <= MOST_LEVELS
        with suppress(*(TooLargeError, SeveralClassesError) if may_unfold else ()):
            explorer.explore(statement.last)
            if explorer.test_claim():
                if statement.last == NEVER:
                    return _whole(TableListing(explorer)).merged()
                return ByRule(statement, explorer).settled()
        statement = statement._replace(first=NEVER, last=NEVER)
        explorer = Explorer(statement, is_wary=is_wary)
    if statement.vectorized and (listing := listing_of_box(explorer)):
        return _whole(listing).merged()
    return ByRule(statement, explorer).settled()


def _whole(listing: Listing, below: float = np.inf) -> Description:
    if len(classes := [own for own in listing.closed_classes() if own[0] < below]) > 1:
        raise SeveralClassesError.of(classes)
    return listing.description()


class ByRule(Unending):
    def __init__(self, statement: Statement, explorer: Explorer) -> None:
        base = statement.base
        steps = explorer.fold.moves["step"] if explorer.fold else np.zeros(1, int)
        super().__init__(statement.time, max(statement.start[0], base + int(steps.max())), base)
        self._statement = statement
        self._explorer: Explorer | None = explorer

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_explorer": None}

    def settled(self) -> Description | Unending:
        source = super().settled()
        # Moves that only the far levels have are known by name in every cut.
        self._statement = self._statement._replace(names=tuple(self._explored.caller.names))
        self._explored.be_patient()
        return source

    def _explore(self, top: int) -> int | None:
        explorer, self._explorer = self._explorer, None  # one that is interrupted is of no use
        # Higher levels add states to lower ones, and a cut must not depend on those made before.
        if explorer is None or explorer.explored_to > top:
            explorer = Explorer(self._statement)
        explorer.explore(top)
        self._explorer = explorer
        return explorer.last_level()

    @property
    def _explored(self) -> Explorer:
        assert self._explorer is not None
        return self._explorer

    def _known(self, top: int, classes_below: float) -> Description:
        return _whole(TableListing(self._explored), classes_below)

    def space(self) -> Space:
        return RuleSpace(self._statement, self.first_cut)

    def _state_count(self) -> int:
        return len(self._explored.states)

    def _sample(self, level: int) -> Sample:
        """With all phases that the known ones lead to at this level."""
        caller, new = self._explored.caller, self._explored.phases_near(level)
        phases, parts, most = new, list[Records](), 2 * len(new) + _NEW_PHASES
        while len(new):
            try:
                moves = caller.probe(np.full(len(new), level), new).copy()
            except Exception as error:
                # The chain may never reach these states, where the rule need not make sense.
                raise (UnknownTrendError() if parts else error) from None
            moves["source"] += len(phases) - len(new)
            parts.append(moves)
            new = np.setdiff1d(moves["target"], phases)
            if len(phases := np.concatenate([phases, new])) > most:
                raise UnknownTrendError
        moves, order, size = np.concatenate(parts), np.argsort(phases), len(phases)
        cols = order[phases[order].searchsorted(moves["target"])]
        up, down = rises_and_falls(moves, size)
        total: Block = from_triplets((moves["source"], cols, moves["rate"]), (size, size))
        return Sample(total, down, up, has_new_phases=len(parts) > 1)

    def _surprise(self, top: int, horizon: int) -> int | None:
        self._explored.before_scan()
        return first_surprise(self._explored, top, horizon)
