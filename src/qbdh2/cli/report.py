"""An analysis as text for people, as JSON, and as the variables of a result file."""

from __future__ import annotations

import json
import math
import textwrap
from typing import Any

import numpy as np

from .analysis import Analysis

_LABEL_WIDTH = 25
_IF_DEFINED = (("mean_sojourn_time", "mean sojourn time"), ("loss", "arrivals lost"))
_BY_LEVELS = "times and losses count rises, and so miss an arrival that meets a departure"
# A bare `load` in MATLAB or Octave would hide the functions of these names.
_NAMES_IN_FILES = {"size": "phases", "time": "time_kind", "eps": "threshold"}


def _record(analysis: Analysis) -> dict[str, Any]:
    return analysis.figures | {
        "no_stationary": analysis.no_stationary,
        "warnings": analysis.warnings,
        "failure": analysis.failure,
    }


def as_json(analysis: Analysis) -> str:
    record = {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in _record(analysis).items()
    }
    return json.dumps(record, allow_nan=False)


def as_variables(analysis: Analysis) -> dict[str, Any]:
    """Arrays have no null, so an undefined number is NaN, and other undefined values are empty."""
    record = _record(analysis)
    record["warnings"] = "\n".join(analysis.warnings)
    record["level_probabilities"] = np.array(record["level_probabilities"] or [], float)
    record |= {name: record[name] or "" for name in ("recurrence", "no_stationary", "failure")}
    return {
        _NAMES_IN_FILES.get(name, name): math.nan if value is None else value
        for name, value in record.items()
    }


def as_text(
    analysis: Analysis, exact_mean: float | None, shown_levels: int, tail: float | None
) -> str:
    rows = [*_model_rows(analysis), *_solution_rows(analysis)]
    if analysis.no_stationary:
        rows.append(("stationary", f"none: {analysis.no_stationary}"))
    else:
        rows += _level_rows(analysis, exact_mean, shown_levels)
        if tail is not None:
            level = analysis.figures["tail_level"]
            rows.append(("tail level", f"{level}, the least n with P(level >= n) <= {tail:g}"))
    return "\n".join(
        textwrap.fill(
            f"{label:{_LABEL_WIDTH - 1}} {text}",
            100,
            subsequent_indent=" " * _LABEL_WIDTH,
            break_on_hyphens=False,
        )
        for label, text in rows
    )


def _model_rows(analysis: Analysis) -> list[tuple[str, str]]:
    size, time, drift, recurrence = map(
        analysis.figures.get, ("size", "time", "drift", "recurrence")
    )
    unit = "step" if time == "discrete" else "unit of time"
    own, top = analysis.figures["boundary_size"], analysis.figures["top"]
    return [
        ("model", f"{size:,} phase{'s' * (size != 1)}, in {time} time"),
        ("level 0", f"a boundary of size {own:,}" if own else "reflects, with local + down"),
        *([] if top is None else [("last level", f"{top:,}; the recurrence and G ignore it")]),
        ("recurrence", recurrence or "undefined"),
        ("drift", "undefined" if drift is None else f"{drift:.6g} levels per {unit}"),
    ]


def _solution_rows(analysis: Analysis) -> list[tuple[str, str]]:
    if (solution := analysis.solution) is None:
        return [("solve", "FAILED")]
    verdict = "converged" if solution.converged else "NOT CONVERGED"
    unit = "refinement" if solution.method == "contour" else "step"
    steps = f"{solution.steps} {unit}{'s' * (solution.steps != 1)}"
    means = (
        "by a contour integral"
        if solution.method == "contour"
        else f"on the {solution.engine} engine"
    )
    seconds = analysis.figures["solve_seconds"]
    return [
        ("solve", f"{verdict} after {steps}, in {seconds:.2f} s {means}"),
        ("G", f"rank {solution.G.rank}, {solution.G.nbytes / 1e6:.3g} MB, eps {solution.eps:g}"),
        ("residual", f"{solution.residual:.1e}"),
        ("error estimate", f"{solution.error_estimate:.1e}"),
    ]


def _level_rows(analysis: Analysis, exact_mean: float | None, shown: int) -> list[tuple[str, str]]:
    figures = analysis.figures
    mean = f"{figures['mean_level']:.12g} on average"
    if exact_mean is not None:
        mean += f" (exact: {exact_mean:.12g}, off by {abs(figures['mean_level'] - exact_mean):.1e})"
    if analysis.warnings:
        mean += " (see the warnings)"
    probabilities = figures["level_probabilities"]
    tail = figures["tail_probability"] + math.fsum(probabilities[shown:])
    defined = [(label, f"{figures[n]:.6g}") for n, label in _IF_DEFINED if figures[n] is not None]
    return [
        ("customers in the system", mean),
        ("error of the mean", f"at most {figures['mean_level_error']:.1e}, by estimate"),
        *defined,
        *[("note", _BY_LEVELS)] * bool(defined),
        *((f"P(level = {n})", f"{p:.6g}") for n, p in enumerate(probabilities[:shown])),
        (f"P(level >= {shown})", f"{tail:.6g}"),
    ]
