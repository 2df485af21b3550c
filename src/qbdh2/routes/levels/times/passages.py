"""The laws of a passage time or a busy period, from the cheapest to the surest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ...._gate import FINEST_EPS
from ...._lazy import lazy
from ....engines.arithmetic import Arithmetic
from ....engines.select import best_leaf_size, fits_densely
from ....errors import QbdError
from ....markov.description import Description
from ...protocol import Rung
from .hitting import Hitting, Start
from .region import Region

# Up to these sizes dense arithmetic comes first, for a transform and for moments.
_DENSE_TRANSFORM, _DENSE_MOMENTS = 130, 600


class PassageRoute:
    """`descriptions` gives each cut of the chain, or None past the last."""

    name = "levels"
    efforts = 3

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
        first, last = (partial(self._dense, quick=quick) for quick in (True, False))
        self.makers: list[Callable[[], Hitting | None]]
        self.makers = [first, self._truncated, last]

    def _law(self, leaf_size: int, *, has_transform: bool = True) -> Hitting:
        ar = Arithmetic(FINEST_EPS, leaf_size, self._workers)
        return Hitting(self.region, self._start, ar, has_transform)

    def _dense(self, *, quick: bool) -> Hitting | None:
        size = self.region.frame.size
        if quick:
            is_due, has_transform = size <= _DENSE_MOMENTS, size <= _DENSE_TRANSFORM
        else:
            is_due = size > _DENSE_TRANSFORM and self._leaf_size < size and fits_densely(size)
            has_transform = size <= _DENSE_MOMENTS
        return self._law(size, has_transform=has_transform) if is_due else None

    @lazy
    def _leaf_size(self) -> int:
        frame = self.region.frame
        blocks = frame.typical_blocks()
        return best_leaf_size(blocks, FINEST_EPS, may_be_dense=fits_densely(frame.size))

    def _truncated(self) -> Hitting | None:
        return self._law(self._leaf_size) if self.region.frame.size > _DENSE_TRANSFORM else None
