"""The wording of a doubt about a number."""

from __future__ import annotations

import math
import sys
import warnings

from ..checks.error import Estimate
from ..errors import AccuracyWarning, Remedy

_BEYOND_CUT = (
    "it depends on levels beyond the limit, or beyond those that were saved",
    "if the levels repeat from some point on, say so",
)
_PACKAGE = __name__.partition(".")[0]


def warn_of(
    number: str, found: Estimate, rtol: float, *remedies: Remedy | str, call: str = ""
) -> None:
    """`remedies` are for an error that does not come from a cut. `call` is a briefer name."""
    extent = f"{found.error:.1e}" if math.isfinite(found.error) else "any amount"
    finding = f"{number} may be off by {extent} (it is {found.value:.6g}), beyond rtol = {rtol:g}"
    if math.isinf(found.of_cut):
        finding += ", and may diverge"
    advice = _BEYOND_CUT if 2 * found.of_cut >= found.error else remedies
    warn(AccuracyWarning(finding, *advice, number=call or number, error=found.error))


def warn(warning: AccuracyWarning) -> None:
    """At the user's line, however deep in the package it arose."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
