"""The error of a number, from a route's evidence:

error = sum of |imbalance| |potential|
        + (flow into unresolved states) x (time to come back) x (largest reward there)
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._gate import UNDERFLOW
from ..routes.protocol import Evidence, Unresolved


class Estimate(NamedTuple):
    """A number and its error, in parts by what would mend each. `size` is what rtol refers to."""

    value: float
    size: float
    of_imbalance: float = 0.0
    of_phases: float = 0.0
    of_cut: float = 0.0

    @property
    def error(self) -> float:
        return self.of_imbalance + self.of_phases + self.of_cut

    @property
    def relative_error(self) -> float:
        if math.isinf(self.size):
            return math.inf if self.error else 0.0
        return self.error / max(self.size, UNDERFLOW)

    def allowance(self, rtol: float) -> float:
        return max(rtol * self.size, UNDERFLOW) if math.isfinite(self.size) else 0.0

    def is_within(self, rtol: float) -> bool:
        return self.error <= self.allowance(rtol)


def estimate(evidence: Evidence) -> Estimate:
    hidden = [0.0, 0.0]
    for part in evidence.unresolved:
        hidden[part.is_cut] += _hidden(part)
    return Estimate(evidence.value, evidence.size, _or_unbounded(evidence.imbalance), *hidden)


def _hidden(part: Unresolved) -> float:
    if not part.reward:
        return 0.0
    # With no bound on the time, even a flow too faint to be seen may hold all the probability.
    if not part.time < math.inf:
        return math.inf
    return part.flow and _or_unbounded(part.flow * part.time * part.reward)


def _or_unbounded(error: float) -> float:
    return float(error) if error >= 0 else math.inf
