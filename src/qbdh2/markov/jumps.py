"""The jump chain: each row divided by the rate at which its phase is left.

G is the same for it, both kinds of time become one, and slow rows weigh as much as fast ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..blocks.operations import Block, compact, row_sums, scale_rows, stacked, with_diagonal
from ..blocks.reorder import reordered
from ..errors import InvalidInputError
from ..native.arrays import divide_by_rates
from ..sparse.order import inward


class JumpChain(NamedTuple):
    """Blocks in generator form, whose rows sum to -defect. `local` has -1 on its diagonal.

    `order` lists the user's phases, where they have been reordered.
    """

    down: Block
    local: Block
    up: Block
    down_sums: Floats
    up_sums: Floats
    defect: Floats
    rates: Floats
    order: Indices | None = None

    @property
    def size(self) -> int:
        return len(self.rates)

    @property
    def blocks(self) -> tuple[Block, Block, Block]:
        return self.down, self.local, self.up

    @property
    def vectors(self) -> tuple[Floats, Floats, Floats, Floats]:
        return self.down_sums, self.up_sums, self.defect, self.rates

    def rescaled(self, factors: Floats) -> JumpChain:
        """Another chain with the same G."""
        down, local, up = (scale_rows(block, factors) for block in self.blocks)
        sums = (factors * x for x in (self.down_sums, self.up_sums, self.defect))
        rest = next(sums), next(sums), next(sums), self.rates / factors
        return JumpChain(down, local, up, *rest, self.order)

    def reordered(
        self, below: Indices | None, own: Indices | None, above: Indices | None
    ) -> JumpChain:
        """From the user's order to these, of the level itself and of its neighbours."""
        down, local, up = map(reordered, self.blocks, (own,) * 3, (below, own, above))
        falls, rises, defect, rates = (inward(x, own) for x in self.vectors)
        return JumpChain(down, local, up, falls, rises, defect, rates, own)

    def in_order(self, order: Indices | None) -> JumpChain:
        return self.reordered(order, order, order)

    def phase(self, place: int) -> int:
        """The user's index of a phase."""
        return int(place if self.order is None else self.order[place])


def jump_chain(down: Block, local: Block, up: Block, defect: Floats) -> JumpChain:
    """The rates are sums: the given diagonal would carry the cancellation of 1 - local[i, i]."""
    if (blocks := stacked(down, local, up)) is None:
        down, local, up = map(compact, (down, local, up))
        blocks = stacked(down, local, up)
    if blocks is not None:
        return stacked_jump_chain(blocks, defect)
    down_sums, up_sums = row_sums(down), row_sums(up)
    beside = with_diagonal(local, np.zeros(len(defect)))
    rates = row_sums(beside) + (down_sums + up_sums + defect)
    moves = rates > 0
    rates = np.where(moves, rates, 1.0)
    _require_speed(rates, int(rates.argmin()))
    local = with_diagonal(scale_rows(beside, 1 / rates), -moves.astype(float))
    down, up = scale_rows(down, 1 / rates), scale_rows(up, 1 / rates)
    return JumpChain(down, local, up, down_sums / rates, up_sums / rates, defect / rates, rates)


def stacked_jump_chain(blocks: Floats, defect: Floats) -> JumpChain:
    """It takes over the array of down, local and up."""
    vectors, slowest = divide_by_rates(blocks, defect)
    _require_speed(vectors[3], slowest)
    return JumpChain(
        blocks[0], blocks[1], blocks[2], vectors[0], vectors[1], vectors[2], vectors[3]
    )


def _require_speed(rates: Floats, slowest: int) -> None:
    if rates[slowest] < 1e-300:
        raise InvalidInputError(
            f"phase {slowest} is left at the rate {rates[slowest]:.3g}, too small for double "
            "precision",
            "use a longer unit of time",
            place=(slowest,),
        )
