"""What the command must know of a Chain's states before it is solved."""

from __future__ import annotations

import ast
from collections.abc import Hashable

from ..markov.description import Description
from ..models.chain import Chain
from ..models.unending import Unending


def phase_count(chain: Chain) -> int | None:
    """The number of phases, or None unless all states are known beforehand."""
    source = chain._source  # noqa: SLF001
    return source.phase_count if isinstance(source, Description) else None


def empty_state(chain: Chain, typed_phase: str | None) -> tuple[int, Hashable]:
    """Level 0, in the phase that was typed, or that of the rule's start, or else the first."""
    if typed_phase is not None:
        return 0, _phase(typed_phase)
    source, statement = chain._source, chain._statement  # noqa: SLF001
    if statement is not None and statement.start[0] == 0:
        return statement.start
    known = source.first_cut if isinstance(source, Unending) else source
    phases = known.phases_at(0) if isinstance(known, Description) else []
    if statement is not None and (statement.start[1] in phases or not phases):
        return 0, statement.start[1]
    return 0, phases[0] if phases else 0


def _phase(text: str) -> Hashable:
    """A Python literal, such as 3 or (0, 1). Any other text stands for itself."""
    try:
        phase: Hashable = ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text
    return phase
