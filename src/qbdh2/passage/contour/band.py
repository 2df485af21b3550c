"""An order of the phases in which the contour method can work."""

from __future__ import annotations

from collections.abc import Sequence

from ...blocks.operations import Block, explicit
from ...blocks.reorder import is_full, links_of
from ...markov.jumps import JumpChain
from ...markov.phases import explicit_blocks
from ...sparse.order import band_order, typical_rank

# A band may be this many times as wide as the ranks in the best order, as that of a folded ring or
# of a grid is. Beyond that the reduction is the faster.
_WIDER = 3


def is_narrow(chain: JumpChain) -> bool:
    """Whether the order that it has gives a band fit for the method."""
    if (blocks := explicit_blocks(chain)) is None or any(map(is_full, blocks)):
        return False
    links = links_of(blocks, chain.size)
    return links.fills_its_band or links.bandwidth <= _WIDER * typical_rank(links, None) + 1


def banded_chain(
    given: JumpChain, ordered: JumpChain, boundary: Sequence[Block], *, insist: bool
) -> JumpChain | None:
    """`ordered` is in the best order for the ranks of all blocks. None if no band comes near it."""
    if (blocks := explicit_blocks(given)) is None or any(map(is_full, blocks)):
        return given if insist else None
    own = links_of(blocks, given.size)
    if own.reordered(ordered.order).fills_its_band:
        return ordered
    others = [form for b in boundary if (form := explicit(b)) is not None and not is_full(form)]
    union = links_of([*blocks, *others], given.size) if others else own
    limit = _WIDER * typical_rank(union, ordered.order) + 1
    # A hub of the boundary alone spoils the search, but not the band.
    for links in (union, own) if others else (own,):
        order = band_order(links)
        if max(own.reordered(order).bandwidth, typical_rank(union, order)) <= limit:
            return given.in_order(order)
    return given.in_order(order) if insist else None
