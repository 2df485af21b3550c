"""The laws of a passage time or a busy period, from the cheapest to the surest."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ...._gate import FINEST_EPS
from ...._lazy import lazy
from ...._types import Floats
from ....engines.arithmetic import Arithmetic
from ....engines.select import best_leaf_size, fits_densely
from ....errors import OutOfRangeError, QbdError, SingularMatrixError
from ....markov.description import Description
from ...protocol import Rung
from ..frame import Frame
from ..likely import likely_shares
from ..runs import LevelRun
from .elimination import outcomes
from .hitting import Hitting, Start, believed, time_and_jumps
from .region import Region
from .rings import Series

# Up to these sizes dense arithmetic comes first, for a transform and for moments.
_DENSE_TRANSFORM, _DENSE_MOMENTS = 130, 600
# Phases with these shares of the time are left out in turn: the last for rare events.
_TRIMS = (1e-18, 1e-45, 1e-100)
# The chain has come back when its phase has this share.
_LIKELY = 1e-3


class PassageRoute:
    """`descriptions` gives each cut of the chain, or None past the last."""

    name = "levels"
    efforts = 3 + 2 * len(_TRIMS)

    def __init__(
        self,
        descriptions: Callable[[int], Description | None],
        start: Start,
        target: int,
        workers: int,
    ) -> None:
        self._descriptions, self._start = descriptions, start
        self._target, self._workers = target, workers
        self._cuts: dict[int, _Efforts | None] = {}
        self._made: dict[Rung, Hitting | QbdError | None] = {}

    def _cut(self, cut: int) -> _Efforts | None:
        if cut not in self._cuts:
            efforts = None
            if description := self._descriptions(cut):
                region = Region(description, self._start.support(description), self._target)
                efforts = _Efforts(region, self._start, self._workers)
            self._cuts[cut] = efforts
        return self._cuts[cut]

    def has_cut(self, cut: int) -> bool:
        below = self._cut(cut - 1)
        return bool(below and below.region.at_cut.any() and self._cut(cut))

    def attempt(self, rung: Rung) -> Hitting | QbdError | None:
        if rung not in self._made:
            efforts = self._cut(rung.cut)
            try:
                made = efforts.makers[rung.effort]() if efforts else None
            except QbdError as error:
                self._made[rung] = error.with_traceback(None)
            else:
                if made and rung.is_sharp:
                    made = (
                        replace(made, is_sharp=True, has_transform=False) if made.is_dense else None
                    )
                self._made[rung] = made
        return self._made[rung]


class _Efforts:
    def __init__(self, region: Region, start: Start, workers: int) -> None:
        self.region, self._start, self._workers = region, start, workers
        quick, slow = ([partial(self._trimmed, s, quick=q) for s in _TRIMS] for q in (True, False))
        first, last = (partial(self._dense, quick=quick) for quick in (True, False))
        self.makers: list[Callable[[], Hitting | None]]
        self.makers = [*quick, first, self._truncated, *slow, last]

    def _law(self, frame: Frame, leaf_size: int, *, has_transform: bool = True) -> Hitting:
        ar = Arithmetic(FINEST_EPS, leaf_size, self._workers)
        return Hitting(self.region, self._start, frame, ar, has_transform)

    def _dense(self, *, quick: bool) -> Hitting | None:
        frame, size = self.region.frame, self.region.frame.size
        if quick:
            is_due, has_transform = size <= _DENSE_MOMENTS, size <= _DENSE_TRANSFORM
        else:
            is_due = size > _DENSE_TRANSFORM and self._leaf_size < size and fits_densely(size)
            has_transform = size <= _DENSE_MOMENTS
        return self._law(frame, size, has_transform=has_transform) if is_due else None

    @lazy
    def _leaf_size(self) -> int:
        frame = self.region.frame
        blocks = frame.typical_blocks()
        return best_leaf_size(blocks, FINEST_EPS, may_be_dense=fits_densely(frame.size))

    def _truncated(self) -> Hitting | None:
        frame = self.region.frame
        return self._law(frame, self._leaf_size) if frame.size > _DENSE_TRANSFORM else None

    @lazy
    def _shares(self) -> Floats | None:
        frame = self.region.frame
        return likely_shares(frame) if frame.size > _DENSE_TRANSFORM else None

    def _trimmed(self, share: float, *, quick: bool) -> Hitting | None:
        if self._shares is None:
            return None
        whole, (kept,) = self.region.frame, (self._shares > share).nonzero()
        size = len(kept)
        if quick != (size <= _DENSE_MOMENTS) or 3 * size > 2 * whole.size or not fits_densely(size):
            return None
        frame, region = whole.selected(kept), self.region
        weights = region.on_start(self._start.weights(region.description))
        if frame.on_slots(region.run, weights).sum() < 1 - 1e-12:
            return None
        leaks = [
            frame.on_slots(run, whole.leaks(run, kept)) / own.chain.rates
            for run, own in enumerate(frame.runs)
        ]
        law = self._law(frame, size, has_transform=size <= 2 * _DENSE_TRANSFORM)
        return replace(law, leaks=leaks, way_back=lambda: self._way_back)

    @lazy
    def _way_back(self) -> tuple[float, float]:
        """A passage of the whole region that also ends in any likely phase."""
        assert self._shares is not None
        whole, is_likely = self.region.frame, self._shares > _LIKELY
        runs = [
            LevelRun(chain._replace(defect=chain.defect + is_likely), length)
            for chain, length in whole.runs
        ]
        ar, frame = (
            Arithmetic(FINEST_EPS, self._leaf_size, self._workers),
            replace(whole, runs=runs),
        )
        try:
            found = outcomes(Series(0, ar), frame, self.region.level, time_and_jumps(frame))
        except (SingularMatrixError, OutOfRangeError):
            return math.inf, math.inf
        time, jumps = believed(found.longest, ar.leaf_size >= frame.size).tolist()
        return time, jumps
