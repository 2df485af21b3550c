"""The wording of a doubt about a number."""

from __future__ import annotations

import math
import sys
import warnings
from typing import Any

from .._machine import dense_remedy
from ..checks.error import Estimate
from ..checks.ladder import Answer
from ..errors import AccuracyWarning, Remedy
from ..routes.levels.route import LevelRoute

BEYOND_CUT = (
    "it depends on levels beyond the limit, or beyond those that were saved",
    "if the levels repeat from some point on, say so",
)
_LEFT_OUT = "it depends on states that are too many or too rare to be listed"
_UNSETTLED = "the equations could not be solved more closely"
_PACKAGE = __name__.partition(".")[0]


def advice_for(answer: Answer[Any]) -> tuple[Remedy | str, ...]:
    """The cause of a doubt about a probability or a mean, and what may mend it."""
    route, found = answer.route, answer.estimate
    if not isinstance(route, LevelRoute):
        is_cut = 2 * found.of_cut >= found.error
        return _LEFT_OUT if is_cut else _UNSETTLED, Remedy.LOOSER
    if 2 * found.of_cut >= found.error:
        return BEYOND_CUT
    if route.may_go_dense(answer.rung.cut):
        return "the rates do not fix it more closely in double precision", Remedy.LOOSER
    cause = "truncation hides rare events that it depends on"
    return cause, *dense_remedy(route.size(answer.rung.cut))


def warn_of(
    number: str, found: Estimate, rtol: float, *remedies: Remedy | str, call: str = ""
) -> None:
    """`call` is a briefer name."""
    extent = f"{found.error:.1e}" if math.isfinite(found.error) else "any amount"
    finding = f"{number} may be off by {extent} (it is {found.value:.6g}), beyond rtol = {rtol:g}"
    if math.isinf(found.of_cut):
        finding += ", and may diverge"
    warn(AccuracyWarning(finding, *remedies, number=call or number, error=found.error))


def warn(warning: AccuracyWarning) -> None:
    """At the user's line, however deep in the package it arose."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
