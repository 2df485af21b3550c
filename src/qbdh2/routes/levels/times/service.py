"""The phases as a customer sees them while it waits, if later arrivals do not matter."""

from __future__ import annotations

from collections import deque
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from ...._types import Floats, Indices, Mask
from ....blocks.operations import (
    Block,
    from_triplets,
    plus,
    row_sums,
    times,
    triplets,
    with_diagonal,
    zeros,
)
from ....errors import UndeterminedError
from ....hmatrix.norms import probes
from ....markov.description import Description, Stretch
from ....markov.listed import ListedMoves

# Rates that differ by less than this, relative to their row, count as the same.
SAME = 1e-11


class Service(NamedTuple):
    """`fall` has the rates of departures, and `stay` all others, with a zero diagonal.

    `phases` are those of the description that the rows stand for.
    """

    stay: Block
    fall: Block
    phases: Indices

    @property
    def size(self) -> int:
        return int(self.stay.shape[0])

    def grouped(self, count: int) -> Service:
        """With `count` positions as one, and state `phase * count + offset`."""
        if count == 1:
            return self
        stay, fall = (csr_array(from_triplets(triplets(b), (self.size,) * 2)) for b in self[:2])
        within = kron(stay, eye_array(count)) + kron(fall, eye_array(count, k=-1))
        onwards = kron(fall, eye_array(count, k=count - 1))
        return Service(csr_array(within), csr_array(onwards), self.phases)


def service_above(description: Description, servers: int) -> Service:
    """UndeterminedError unless the levels above `servers` differ in their arrivals alone."""
    levels = _sample_levels(description, servers + 1)
    stretches = [description.stretch_at(level) for level in levels]
    phases = reduce(np.union1d, {id(s.phases): s.phases for s in stretches}.values())
    size = len(phases)
    probe, seen = probes(size, 2), np.full((size, 5), np.nan)
    stay, fall = zeros((size, size)), zeros((size, size))
    latest = deque[object](maxlen=description.longest_jump + 1)
    for level, stretch in reversed(list(zip(levels, stretches, strict=True))):
        latest.append(signature := _signature(stretch))
        if level > servers + 1 and latest.count(signature) == latest.maxlen:
            continue
        if min(stretch.moves, default=0) < -1:
            raise undetermined(f"level {level} falls by several at once")
        rows = np.searchsorted(phases, stretch.phases)
        blocks = {
            step: _spread(
                block,
                rows,
                np.searchsorted(phases, description.stretch_at(level + step).phases),
                size,
            )
            for step, block in stretch.moves.items()
            if level + step > servers
        }
        # Where the last departure leads does not matter, but only its rate.
        rate = np.zeros(size)
        rate[rows] = _fall_rates(stretch)
        own_fall = blocks.pop(-1, None)
        own_stay = with_diagonal(reduce(plus, blocks.values(), zeros((size, size))), np.zeros(size))
        images = np.full_like(seen, np.nan)
        images[:, :2], images[:, 2] = times(own_stay, probe), rate
        if own_fall is not None:
            images[:, 3:] = times(own_fall, probe)
        _require_uncounted(description, level, stretch)
        compare(images[rows], seen[rows], (rate + row_sums(own_stay))[rows], level)
        if (is_new := np.isnan(seen[:, 0]) & np.isin(np.arange(size), rows)).any():
            index = np.arange(size)
            own_fall = (
                from_triplets((index, index, rate), (size, size)) if own_fall is None else own_fall
            )
            stay, fall = _with_rows(stay, own_stay, is_new), _with_rows(fall, own_fall, is_new)
            seen[is_new] = images[is_new]
    return Service(stay, fall, phases)


def undetermined(finding: str) -> UndeterminedError:
    return UndeterminedError(
        f"the blocks give only the mean of this time, by Little's law, and cdf(0): {finding}",
        "follow one customer in a second chain, by passage_time from what seen_by gives",
    )


def _signature(stretch: Stretch) -> object:
    """Equal for levels that plainly differ in nothing but arrivals that keep the phase."""
    if not isinstance(moves := stretch.moves, ListedMoves):
        return object()
    own = moves.entries
    matters = (own["step"] <= 0) | (stretch.phases[own["source"]] != own["target"])
    return id(stretch.phases), own[matters].tobytes()


def _fall_rates(stretch: Stretch) -> Floats:
    return row_sums(stretch.moves[-1]) if -1 in stretch.moves else np.zeros(stretch.size)


def _require_uncounted(description: Description, level: int, stretch: Stretch) -> None:
    """A phase that counts the busy servers hides their number from any comparison by phase."""
    own = np.sort(_fall_rates(stretch))
    for step, block in stretch.rises.items():
        if (above := description.stretch_at(level + step)) is stretch:
            continue
        rates = _fall_rates(above)[times(block, np.ones(stretch.size), transpose=True) > 0]
        nearest = own[np.minimum(np.searchsorted(own, rates * (1 - SAME)), len(own) - 1)]
        if (np.abs(nearest - rates) > SAME * rates).any():
            raise several_servers(level)


def several_servers(level: int) -> UndeterminedError:
    return undetermined(
        f"level {level} falls at other rates than those above it, as with several servers or "
        "with abandonment, and they do not say which customer leaves"
    )


def compare(images: Floats, seen: Floats, scales: Floats, level: int) -> None:
    differs = np.abs(images - seen) > SAME * scales[:, np.newaxis]
    if differs[:, 2].any():
        raise several_servers(level)
    if differs.any():
        raise undetermined(
            f"the phase moves otherwise at level {level} than above it, so that later arrivals "
            "change a customer's time"
        )


def _sample_levels(description: Description, lowest: int) -> list[int]:
    """From `lowest` up, the ends of every stretch, and a level whose neighbours are its own."""
    ends = {first + k for first in description.firsts for k in (-1, 0, 1)}
    return sorted(n for n in ends | {lowest, lowest + 1} if lowest <= n <= description.top)


def _spread(block: Block, rows: Indices, cols: Indices, size: int) -> Block:
    if block.shape == (size, size):
        return block
    own_rows, own_cols, rates = triplets(block)
    return from_triplets((rows[own_rows], cols[own_cols], rates), (size, size))


def _with_rows(total: Block, block: Block, chosen: Mask) -> Block:
    if chosen.all():
        return block
    rows, cols, rates = triplets(block)
    kept = chosen[rows]
    return plus(total, from_triplets((rows[kept], cols[kept], rates[kept]), (len(chosen),) * 2))
