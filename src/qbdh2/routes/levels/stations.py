"""The levels that remain once runs are halved, and which of them is likely."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._gate import UNDERFLOW
from ...engines.arithmetic import Arithmetic
from ...errors import OutOfRangeError, SingularMatrixError
from ...native.tree import Tree
from .frame import Frame
from .halving import Halving, Link
from .runs import Tick

# Levels beyond a segment that cannot be crossed must seem this unlikely, to be left out.
_NEGLIGIBLE = math.log(1e-200)


class Station(NamedTuple):
    """`depth` is that of the segment from here to the next station."""

    level: int
    run: int
    depth: int = 0


@dataclass
class Stations:
    """`links[i]` joins `stations[i]` to the next. Levels outside them have no weight in doubles.

    The exception is an endless run that was not halved, which `reaches_endless` tells of.
    """

    stations: list[Station]
    links: list[Link]
    halvings: dict[int, Halving]
    anchor: int
    reaches_endless: bool

    def returns(self, index: int) -> list[Tree]:
        """The excursions from a station into the segments beside it."""
        found = []
        for side, i in enumerate((index, index - 1)):
            if i >= 0 and (depth := self.stations[i].depth):
                found.append(self.halvings[self.stations[i].run].returns[depth][side])
        return found


class _Gap(NamedTuple):
    """From one station to the next. `gain` guesses the logarithm of the ratio of their weights."""

    link: Link
    depth: int
    gain: float
    # More than its segment has, if it stands for a whole run that cannot be crossed.
    levels: float


def find_stations(frame: Frame, ar: Arithmetic, tick: Tick, *, halve_endless: bool) -> Stations:
    stations, gaps, halvings = [], [], {}
    count = len(frame.runs) - (math.isinf(frame.runs[-1].length) and not halve_endless)
    for r in range(count):
        (chain, length), level = frame.runs[r], frame.firsts[r]
        if r:
            gaps.append(_between_runs(frame, r))
        if length > 1:
            halvings[r] = halving = Halving(chain, length, ar, tick)
            for gap in _within_run(halving, length):
                stations.append(Station(level, r, gap.depth))
                gaps.append(gap)
                level += 1 << gap.depth if math.isinf(gap.levels) else int(gap.levels)
        stations.append(Station(level, r))

    low, anchor, high = _likely_range(gaps)
    kept = stations[low : high + 1]
    # Of a run that cannot be crossed, only the segment nearest to the anchor counts.
    if low < anchor:
        kept[0] = kept[0]._replace(level=kept[1].level - (1 << kept[0].depth))
    top = kept[-2].level + (1 << kept[-2].depth) if anchor < high else kept[-1].level
    reaches_endless = count < len(frame.runs) and top == stations[-1].level
    kept[-1] = Station(top, kept[-1].run)
    links = [gap.link for gap in gaps[low:high]]
    return Stations(kept, links, halvings, anchor - low, reaches_endless)


def _log_ratio(up: float, down: float) -> float:
    if up and down:
        return math.log(up) - math.log(down)
    return math.inf if up else -math.inf if down else math.nan


def _between_runs(frame: Frame, r: int) -> _Gap:
    lower, upper = frame.runs[r - 1].chain, frame.runs[r].chain
    rises = abs(lower.up_sums @ lower.rates) / len(frame.places[r - 1])
    falls = abs(upper.down_sums @ upper.rates) / len(frame.places[r])
    link = Link(lower.up, upper.down, lower.up_sums, upper.down_sums)
    return _Gap(link, 0, _log_ratio(float(rises), float(falls)), 1)


def _within_run(halving: Halving, length: float) -> list[_Gap]:
    deepest = halving.depth
    is_blocked = min(halving.crossings(deepest)) <= UNDERFLOW
    # The step before tells what underflow hides, unless the moves of one direction had run out.
    underflowed = is_blocked and deepest and min(halving.crossings(deepest - 1)) < UNDERFLOW**0.25
    known = deepest - bool(underflowed)
    gain = _log_ratio(*halving.crossings(known)) / 2**known
    if is_blocked:
        return [_Gap(halving.links[deepest], deepest, gain * (length - 1), length - 1)]
    depths = [k for k in range(deepest, -1, -1) if (int(length) - 1) >> k & 1]
    return [_Gap(halving.links[k], k, gain * 2**k, 2**k) for k in depths]


def _likely_range(gaps: list[_Gap]) -> tuple[int, int, int]:
    """The first station that has any weight, a likely one, and the last."""
    gains = np.array([gap.gain for gap in gaps])
    (no_fall,), (no_rise,) = (~(gains < math.inf)).nonzero(), (~(gains > -math.inf)).nonzero()
    first, last = no_fall.max(initial=-1) + 1, no_rise.min(initial=len(gaps))
    if first > last:
        raise SingularMatrixError(
            "the stationary distribution is not unique: the levels form groups that never reach "
            "one another"
        )
    logs = np.cumsum(np.r_[0, gains[first:last]])
    anchor = int(first + logs.argmax())
    # The gap at which each end is cut stays, since its segment has levels that can be reached.
    blocked = [i for i, gap in enumerate(gaps) if gap.levels > 1 << gap.depth]
    low = max([i for i in blocked if i < anchor] + [first - 1, 0])
    high = min([i + 1 for i in blocked if i >= anchor] + [last + 1, len(gaps)])
    beyond = np.r_[logs[: max(low - first, 0)], logs[high - first + 1 :]]
    against = (low in blocked and low < anchor and gains[low] < 0) or (
        high - 1 in blocked and high > anchor and gains[high - 1] > 0
    )
    if against or beyond.max(initial=-math.inf) > logs.max() + _NEGLIGIBLE:
        raise OutOfRangeError(
            "the chain has two likely ranges of levels, and the chance of passing between them is "
            "too small for double precision",
            "solve each range apart",
        )
    return int(low), anchor, int(high)
