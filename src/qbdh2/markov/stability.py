"""Whether levels that repeat without end have a stationary distribution."""

from __future__ import annotations

from ..errors import Remedy, UnstableError
from .jumps import JumpChain
from .phases import POSITIVE, SUBSTOCHASTIC, Phases
from .rows import TYPING


def require_stable(chain: JumpChain, phases: Phases) -> None:
    if chain.defect.any():
        row = int(chain.defect.argmax())
        raise UnstableError(
            f"a {SUBSTOCHASTIC} model has no stationary distribution: row {row} falls short by "
            f"{chain.defect[row] * chain.rates[row]:.3g}",
            *[Remedy.NORMALIZE] * bool(chain.defect[row] <= TYPING),
            place=(row,),
        )
    if (drift := phases.drifts.max()) >= 0:
        kind = f"is {phases.recurrence}" if phases.count == 1 else "has an unstable class of phases"
        raise UnstableError(
            f"the chain {kind}, with drift {drift:.6g}; a stationary distribution needs it to be "
            f"{POSITIVE}, with a negative drift"
        )
