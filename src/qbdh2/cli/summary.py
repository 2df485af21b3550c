"""An analysis as text for people."""

from __future__ import annotations

import math
import textwrap
from typing import Any

from ..markov.rows import DISCRETE
from .analysis import Analysis
from .messages import printable

_Rows = list[tuple[str, str]]

_LABEL_WIDTH = 25
_IF_DEFINED = (("mean_sojourn_time", "mean sojourn time"), ("loss", "arrivals lost"))
_BY_LEVELS = "times and losses count rises, and so miss an arrival that meets a departure"


def as_text(
    analysis: Analysis, exact_mean: float | None, shown_levels: int, tail: float | None
) -> str:
    """A label and a value on each line. `tail` is the P of --tail."""
    figures = analysis.figures
    if analysis.is_chain:
        rows = _chain_rows(figures)
    elif figures["no_G"]:
        rows = [*_block_rows(figures), ("G", f"not computed, since {figures['no_G']}")]
    else:
        rows = [*_block_rows(figures), *_drift_rows(figures), *_solution_rows(analysis)]
    if figures["no_stationary"]:
        rows.append(("stationary", f"none: {figures['no_stationary']}"))
    else:
        rows += _stationary_rows(analysis, exact_mean, shown_levels)
        if tail is not None:
            level = figures["tail_level"]
            rows.append(("tail level", f"{level}, the least n with P(level >= n) <= {tail:g}"))
    sections = [rows, _wait_rows(figures), _time_rows(analysis, shown_levels)]
    return "\n\n".join("\n".join(_line(*row) for row in own) for own in sections if own)


def _line(label: str, text: str) -> str:
    return textwrap.fill(
        f"{label:{_LABEL_WIDTH - 1}} {printable(text)}",
        100,
        subsequent_indent=" " * _LABEL_WIDTH,
        break_on_hyphens=False,
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _chain_rows(figures: dict[str, Any]) -> _Rows:
    size, top = figures["size"], figures["top"]
    phases = "" if size is None else f" with {_counted(size, 'phase')}"
    return [
        ("model", f"a Chain{phases}, in {figures['time']} time"),
        *([] if top is None else [("last level", f"{top:,}")]),
    ]


def _block_rows(figures: dict[str, Any]) -> _Rows:
    time, own, top = (figures[name] for name in ("time", "boundary_size", "top"))
    remark = "" if figures["no_G"] else "; the recurrence and G ignore it"
    return [
        ("model", f"{_counted(figures['size'], 'phase')}, in {time} time"),
        ("level 0", f"a boundary of size {own:,}" if own else "reflects, with local + down"),
        *([] if top is None else [("last level", f"{top:,}{remark}")]),
    ]


def _drift_rows(figures: dict[str, Any]) -> _Rows:
    drift, unit = figures["drift"], "step" if figures["time"] == DISCRETE else "unit of time"
    return [
        ("recurrence", figures["recurrence"] or "undefined"),
        ("drift", "undefined" if drift is None else f"{drift:.6g} levels per {unit}"),
    ]


def _solution_rows(analysis: Analysis) -> _Rows:
    if (solution := analysis.solution) is None:
        return [("solve", "FAILED")]
    verdict = "converged" if solution.converged else "NOT CONVERGED"
    is_contour = solution.method == "contour"
    steps = _counted(solution.steps, "refinement" if is_contour else "step")
    means = "by a contour integral" if is_contour else f"on the {solution.engine} engine"
    seconds = analysis.figures["solve_seconds"]
    return [
        ("solve", f"{verdict} after {steps}, in {seconds:.2f} s {means}"),
        ("G", f"rank {solution.G.rank}, {solution.G.nbytes / 1e6:.3g} MB, eps {solution.eps:g}"),
        ("residual", f"{solution.residual:.1e}"),
        ("error estimate", f"{solution.error_estimate:.1e}"),
    ]


def _stationary_rows(analysis: Analysis, exact_mean: float | None, shown: int) -> _Rows:
    figures, remark = analysis.figures, ""
    if exact_mean is not None:
        remark = (
            f" (exact: {exact_mean:.12g}, off by {abs(figures['mean_level'] - exact_mean):.1e})"
        )
    defined = [(label, f"{figures[n]:.6g}") for n, label in _IF_DEFINED if figures[n] is not None]
    return [
        *([("stationary", f"by {figures['route']}")] if figures["no_G"] else []),
        *_mean_rows(analysis, "", remark),
        *defined,
        *[("note", _BY_LEVELS)] * bool(defined),
        *_probability_rows(figures, "", shown),
    ]


def _mean_rows(analysis: Analysis, prefix: str, remark: str = "") -> _Rows:
    mean, error = (analysis.figures[prefix + name] for name in ("mean_level", "mean_level_error"))
    remark += " (see the warnings)" * bool(analysis.warnings)
    return [
        ("customers in the system", f"{mean:.12g} on average{remark}"),
        ("error of the mean", f"at most {error:.1e}, by estimate"),
    ]


def _probability_rows(figures: dict[str, Any], prefix: str, shown: int) -> _Rows:
    probabilities = figures[f"{prefix}level_probabilities"]
    tail = figures[f"{prefix}tail_probability"] + math.fsum(probabilities[shown:])
    return [
        *((f"P(level = {n})", f"{p:.6g}") for n, p in enumerate(probabilities[:shown])),
        (f"P(level >= {shown})", f"{tail:.6g}"),
    ]


def _wait_rows(figures: dict[str, Any]) -> _Rows:
    rows, chance = [], figures["wait_probability"]
    if (mean := figures["mean_wait"]) is not None:
        rows.append(
            ("mean wait", f"{mean:.6g}, with {_counted(figures['wait_servers'], 'server')}")
        )
    if chance is not None:
        rows.append(("P(wait > 0)", f"{chance:.6g}"))
    if reason := figures["no_wait_percentiles"]:
        return [*rows, ("percentiles of the wait", f"none: {reason}")]
    pairs = zip(figures["wait_percents"] or [], figures["wait_percentiles"] or [], strict=True)
    return rows + [(f"{percent}% wait at most", f"{time:.6g}") for percent, time in pairs]


def _time_rows(analysis: Analysis, shown: int) -> _Rows:
    figures = analysis.figures
    if figures["at_time"] is None:
        return []
    label, t = "at step" if figures["time"] == DISCRETE else "at time", f"{figures['at_time']:.12g}"
    if analysis.transient is None:
        return [(label, f"{t}: FAILED")]
    return [
        (label, f"{t}, from level 0 in phase {figures['at_start_phase']}"),
        *_mean_rows(analysis, "at_"),
        *_probability_rows(figures, "at_", shown),
    ]
