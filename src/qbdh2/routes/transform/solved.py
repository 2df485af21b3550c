"""A set of a fold's states, with its transform and with its balance as a chain of its own."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._lazy import lazy
from ..._types import Floats
from ..states.solved import SolvedSet
from .cut import Cut
from .fixed_point import ROUGH, Transform


@dataclass(eq=False)
class SolvedFold(SolvedSet):
    """With no `transform`, the cut is too small to be stable, or has no state in the fold.

    Only a set that `follows_one` with a transform is rid of the phases that are very rare.
    """

    cut: Cut
    transform: Transform | None
    follows_one: bool

    def _way_backs(self) -> Floats:
        """A move that is dropped may also add to the level, which takes long to undo."""
        usual = super()._way_backs()
        if self.transform is None or not len(usual):
            return usual
        return np.maximum(usual, self.cut.pencil.coupling(self._in_fold))

    @property
    def is_slow(self) -> bool:
        """Whether some region is left so seldom that a small residual proves little."""
        return bool(self.is_deep.any()) or self.balance.error == math.inf

    @lazy
    def ratios(self) -> Floats:
        """In the cut's order: the probabilities by this balance, over those by the transform.

        No residual shows how the time is shared between regions that are seldom left. This does.
        """
        assert self.transform is not None
        times = by_member(self.cut, self.transform)[0]
        return np.asarray(
            (self.probabilities * times.sum() / np.maximum(times, 1e-300))[self.cut.order]
        )

    @lazy
    def doubts(self) -> Floats:
        """The relative errors that the ratios show, beyond those that are counted elsewhere."""
        assert self.transform is not None
        if not self.is_slow:
            return np.zeros(len(self))
        usual = 4 * (
            self.balance.errors[self.cut.order]
            + self.balance.error
            + min(self.transform.error, ROUGH)
        )
        return np.asarray(np.maximum(np.abs(self.ratios - 1) - usual, 0))

    @property
    def mismatch(self) -> float:
        if not self.is_slow:
            return 0.0
        return float(
            self.probabilities[self.cut.order] @ (self.doubts / np.maximum(self.ratios, 1))
        )

    @property
    def lowest_visits(self) -> Floats:
        """Of the lowest tiers, set right where the balance knows better."""
        assert self.transform is not None
        cut = self.cut
        visits = np.abs(self.transform.head[cut.lower :]).reshape(cut.depth, -1) * cut.rates
        return np.asarray(visits * np.where(self.doubts > 0, self.ratios, 1)[cut.lower :])

    @property
    def _in_fold(self) -> Floats:
        return self.weights[self.cut.order][self.cut.lower :]

    @property
    def unfolded(self) -> SolvedSet:
        """Of the true table, as if a phase were always in the lowest tier."""
        states = self.cut.as_given(self.cut.states)
        return SolvedSet(self.members._replace(states=states), self.balance)


def by_member(cut: Cut, transform: Transform) -> tuple[Floats, Floats]:
    """The probabilities, and the shares that the lowest tiers have of each."""
    head = np.abs(transform.head)
    totals = np.maximum(np.abs(transform.sums(transform.values)), 1e-300)
    shares = np.r_[
        np.zeros((cut.lower, cut.depth)),
        head[cut.lower :].reshape(cut.depth, -1).T / totals[:, np.newaxis],
    ]
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    times = np.r_[head[: cut.lower], totals]
    return cut.as_given(times / times.max()), cut.as_given(shares)
