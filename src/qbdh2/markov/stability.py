"""Whether levels that repeat without end have a stationary distribution."""

from __future__ import annotations

from ..errors import Remedy, UnstableError
from .jumps import JumpChain
from .phases import POSITIVE, SUBSTOCHASTIC, Phases
from .rows import TYPING


def require_conservative(chain: JumpChain) -> None:
    if chain.defect.any():
        row = int(chain.defect.argmax())
        raise UnstableError(
            f"a {SUBSTOCHASTIC} model has no stationary distribution: row {row} falls short by "
            f"{chain.defect[row] * chain.rates[row]:.3g}",
            *[Remedy.NORMALIZE] * bool(chain.defect[row] <= TYPING),
            place=(row,),
        )


def require_stable(chain: JumpChain, phases: Phases, group: int = 1) -> None:
    """`group` counts the user's levels in one of the chain's."""
    require_conservative(chain)
    if (drift := group * phases.drifts.max()) >= 0:
        kind = f"is {phases.recurrence}" if phases.count == 1 else "has an unstable class of phases"
        raise UnstableError(
            f"the chain {kind}, with drift {drift:.6g}; a stationary distribution needs it to be "
            f"{POSITIVE}, with a negative drift"
        )
