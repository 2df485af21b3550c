"""The errors of dense elimination without subtraction, and of two solves that nearly agree."""

from __future__ import annotations

import math
from dataclasses import replace

from ..._gate import ROUNDOFF
from ...blocks.operations import scale_rows
from ...hmatrix.norms import probes
from .frame import Frame
from .runs import LevelRun

# Two solves may agree by chance, but seldom to this share of the error of the better one.
CHANCE_MARGIN = 30
# Elimination without subtraction is exact for a chain whose rates differ by about this much.
_BACKWARD_ERROR = 4 * ROUNDOFF
# Longer sums round more: that error doubles at this many phases, and grows as their square root.
_LONG_SUM = 64
# A change of the rates that stands well above rounding, and is still linear in its effect.
NUDGE = 2.0**-42
# The rounding of sums and products that does not grow with the chain, in units of the above.
_LEAST_SENSITIVITY = 8
# A step from one phase to the next has a division on each side, and no long sum.
_PHASE_ERROR = 2 * ROUNDOFF


def rounding(size: int, levels: float = 0) -> float:
    """The relative error of a probability that is a product of a rate for each phase and level."""
    backward = _BACKWARD_ERROR * (1 + math.sqrt(size / _LONG_SUM))
    return backward * (_LEAST_SENSITIVITY + levels) + _PHASE_ERROR * size


def nudged_frame(frame: Frame) -> Frame:
    """With all rises faster by one or two nudges, and the local moves changed at random."""
    up_factors, local_factors = 1 + NUDGE * (probes(frame.size, 2) / 2 + [1.5, 0]).T
    runs = []
    for chain, length in frame.runs:
        up, local = scale_rows(chain.up, up_factors), scale_rows(chain.local, local_factors)
        nudged = chain._replace(up=up, local=local, up_sums=chain.up_sums * up_factors)
        runs.append(LevelRun(nudged, length))
    return replace(frame, runs=runs)
