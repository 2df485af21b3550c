"""A look at each level above those explored, for anything that a cut there would hide."""

from __future__ import annotations

import numpy as np

from ..._types import Floats
from ...native.states import FOLLOWED, NEVER, Records
from .explorer import Explorer

# The scan takes this many calls, or as many for each state known.
_CALLS, _SHARE = 4096, 4
# What happens in this many last levels is usual.
_USUAL_LEVELS = 8
# A state that is left this much more slowly than its phase usually is may be a trap.
_SLOWER = 1e-3
# New phases that come steadily are no surprise, once so many states are known.
_STEADY_STATES = 500


def first_surprise(explorer: Explorer, top: int, horizon: int) -> int | None:
    """The level of a move to an unusual phase, or where a phase turns upwards or nearly stops."""
    states, base = explorer.states, explorer.statement.base
    if len(states) > _STEADY_STATES and _grows_steadily(states, top, top - base):
        return None
    is_followed = states["next"] == FOLLOWED
    highest = states["level"][is_followed].max()
    usual = states[is_followed & (states["level"] > highest - _USUAL_LEVELS)]
    if not np.isin(states["phase"][~is_followed], usual["phase"]).all():
        return top
    phases, calls = explorer.phases_near(top), max(_CALLS, _SHARE * len(states))
    # Where the rule ends, or makes no sense, the nearer half is looked at.
    while horizon > top:
        try:
            return _scanned(explorer, usual, phases, calls, top, horizon)
        except Exception:
            horizon = (top + horizon) // 2
    return None


def _grows_steadily(states: Records, top: int, height: int) -> bool:
    """Whether new phases appear in each of the last four sixteenths of the levels."""
    lowest = np.full(states["phase"].max() + 1, NEVER)
    np.minimum.at(lowest, states["phase"], states["level"])
    return bool(np.isin(range(4), (top - lowest) // max(height // 16, 4)).all())


def _scanned(
    explorer: Explorer, usual: Records, phases: Records, calls: int, top: int, horizon: int
) -> int | None:
    """All phases on as many levels as the calls allow, and then one phase in turn."""
    known, rows = np.unique(usual["phase"], return_inverse=True)
    slowest, steepest = np.full(len(known), np.inf), np.full(len(known), -np.inf)
    _, rates, drifts = _probed(explorer, usual["level"], usual["phase"])
    np.minimum.at(slowest, rows, rates)
    np.maximum.at(steepest, rows, drifts)

    whole = min(max(calls // len(phases), 1), horizon - top)
    levels = top + 1 + np.r_[np.arange(whole).repeat(len(phases)), whole : horizon - top]
    phases = np.resize(phases, len(levels))
    moves, rates, drifts = _probed(explorer, levels, phases)
    rows = known.searchsorted(phases)
    is_odd = (rates < _SLOWER * slowest[rows]) | ((drifts > 0) & (steepest[rows] <= 0))
    is_odd[moves["source"][~np.isin(moves["target"], known)]] = True
    return int(levels[is_odd.argmax()]) if is_odd.any() else None


def _probed(explorer: Explorer, levels: Records, phases: Records) -> tuple[Records, Floats, Floats]:
    """The moves, and each state's total rate and drift."""
    moves = explorer.caller.probe(levels, phases)
    rates, drifts = (
        np.bincount(moves["source"], moves["rate"] * factors, len(levels)).astype(float)
        for factors in (1, moves["step"])
    )
    return moves, rates, drifts
