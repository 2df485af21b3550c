"""The proof that no state is much further from a likely one than truncated arithmetic found.

Let h be the computed earnings of a positive reward r until one state is reached. If the given
blocks Q leave |Q h + r| <= r / 2 in all other states, then the true earnings are at most 2 h
(Foster's criterion). A trap or a second likely region that truncation has lost fails this test.
"""

from __future__ import annotations

import math

import numpy as np

from ..._gate import ROUNDOFF
from ..._types import Floats
from .runs import RunReward
from .solved import Solved

# Where the test lacks a neighbouring level, a jump may go wrong with this many times eps.
_UNTESTED = 100


def proven_jumps(solved: Solved, reward: RunReward, levels: list[int], h: Floats) -> float:
    """How many jumps one wrong jump may be worth, or inf. `h` has a row for each of the levels."""
    ar, endless, rows = solved.ar, solved.endless, list(h)
    eps, levels, anchor = max(ar.eps, ROUNDOFF), list(levels), solved.plan.stations[solved.anchor]
    if endless:
        falling = ar.times(endless.all_visits, solved.earnings(reward, len(solved.frame.runs) - 1))
        if not falling.min() > 0:
            return math.inf
        for level in (endless.first, endless.first + 1):
            levels.append(level)
            rows.append(falling + ar.times(endless.g, rows[-1]))

    jumps = 1.0
    for i, level in enumerate(levels[: -1 if endless else None]):
        run = solved.run_of(level)
        chain, earnings = solved.frame.runs[run].chain, solved.earnings(reward, run)
        is_entered = earnings > 0
        spread = float(np.ptp(rows[i][is_entered]) / earnings[is_entered].min())
        residual = _UNTESTED * eps * spread
        sides = [(chain.down, i - 1), (chain.local, i), (chain.up, i + 1)]
        sides = [(block, k) for block, k in sides if 0 <= k < len(levels)]
        if all(levels[k] - level == k - i for _, k in sides):
            left = np.abs(earnings + sum(ar.times(block, rows[k]) for block, k in sides))
            shares = left[is_entered] / earnings[is_entered]
            shares[shares.argmax()] *= level != anchor.level
            residual = float(shares.max())
        if not residual <= 1 / 2:
            return math.inf
        jumps = max(jumps, spread, residual / eps)
    return jumps
