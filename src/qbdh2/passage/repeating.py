"""The levels of a QBD that repeat, with what is found out about them once for all solves."""

from __future__ import annotations

from .._lazy import lazy
from ..blocks.operations import Block
from ..blocks.reorder import LARGEST_UNORDERED, common_order
from ..markov.jumps import JumpChain
from ..markov.phases import Phases
from .contour.band import banded_chain


class RepeatingLevels:
    """`chain` has the user's order. The blocks `beside` it will share any other order."""

    def __init__(self, chain: JumpChain, beside: list[Block]) -> None:
        self.chain, self._beside = chain, beside

    @lazy
    def ordered(self) -> JumpChain:
        """With the phases in an order that keeps ranks low."""
        if self.chain.size <= LARGEST_UNORDERED:
            return self.chain
        return self.chain.in_order(common_order([*self.chain.blocks, *self._beside]))

    @lazy
    def phases(self) -> Phases:
        """Those of `ordered`."""
        return Phases(self.ordered)

    def banded(self, *, insist: bool) -> JumpChain | None:
        return banded_chain(self.chain, self.ordered, self._beside, insist=insist)
