"""An analysis as JSON, and as the variables of a result file."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

from .analysis import Analysis

_VECTORS = ("level_probabilities", "wait_percents", "wait_percentiles", "at_level_probabilities")
_TEXTS = (
    *("recurrence", "method", "engine", "route", "at_start_phase"),
    *("no_G", "no_stationary", "no_wait_percentiles", "failure"),
)
# A bare `load` in MATLAB or Octave would hide the functions of these names.
_NAMES_IN_FILES = {"size": "phases", "time": "time_kind", "eps": "threshold"}


def _record(analysis: Analysis) -> dict[str, Any]:
    return analysis.figures | {"warnings": analysis.warnings, "failure": analysis.failure}


def as_json(analysis: Analysis) -> str:
    """One object, with null for a number that is undefined or infinite."""

    def finite(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(finite, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    record = {name: finite(value) for name, value in _record(analysis).items()}
    return json.dumps(record, allow_nan=False)


def as_variables(analysis: Analysis) -> dict[str, Any]:
    """Arrays have no null, so an undefined number is NaN, and other undefined values are empty."""
    record = _record(analysis)
    record["warnings"] = "\n".join(analysis.warnings)
    record |= {name: np.array(record[name] or [], float) for name in _VECTORS}
    record |= {name: record[name] or "" for name in _TEXTS}
    return {
        _NAMES_IN_FILES.get(name, name): math.nan if value is None else value
        for name, value in record.items()
    }
