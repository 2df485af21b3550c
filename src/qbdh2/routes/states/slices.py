"""The rates at which a counter rises and falls in a few states, by their own balance."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats, Indices, Mask


class SliceMoves(NamedTuple):
    """Of the slice's states at several shifts. A target is given as if the counter stood still."""

    shifts: Indices
    rows: Indices
    steps: Indices
    targets: Indices
    rates: Floats


def drifts(
    moves: SliceMoves, cols: Indices, count: int, is_home: Mask
) -> tuple[Indices, Floats, Floats]:
    """At each shift: the likeliest state, the logarithm of falls over rises, and the rate of falls.

    `cols` has the place of each target in the slice, or -1. The chain starts at home.
    """
    shares = _own_balance(moves, cols, count, is_home)
    flows = shares[moves.shifts, moves.rows] * moves.rates * moves.steps
    rises, falls = (np.bincount(moves.shifts, np.maximum(s * flows, 0), count) for s in (1, -1))
    slopes = np.log(np.maximum(falls, 1e-300) / np.maximum(rises, 1e-300)).clip(-700, 700)
    return shares.argmax(axis=1), slopes, falls.astype(float)


def _own_balance(moves: SliceMoves, cols: Indices, count: int, is_home: Mask) -> Floats:
    """A row of shares for each shift, without subtraction. Moves out of the slice are dropped."""
    inside, size = cols >= 0, len(is_home)
    places = (moves.shifts[inside] * size + moves.rows[inside]) * size + cols[inside]
    rates: Any = np.bincount(places, moves.rates[inside], count * size**2).reshape(
        count, size, size
    )
    # The shifts whose moves repeat those before need no solve of their own.
    is_new = np.r_[True, (rates[1:] != rates[:-1]).any(axis=(1, 2))]
    rates = rates[is_new].astype(float)
    totals = np.bincount(moves.shifts * size + moves.rows, moves.rates, count * size)
    # A state with no way on within the slice goes home, after its own holding time.
    totals = np.maximum(totals.reshape(count, size)[is_new], 1e-100)
    stuck = rates.sum(axis=2) <= rates[:, np.arange(size), np.arange(size)]
    rates += (totals * np.where(stuck, 1, 1e-30))[:, :, np.newaxis] * np.where(is_home, 1, 1e-60)
    for k in range(size - 1, 0, -1):
        rates[:, :k, k] /= rates[:, k, :k].sum(axis=1, keepdims=True)
        rates[:, :k, :k] += rates[:, :k, k, np.newaxis] * rates[:, k, np.newaxis, :k]
    shares = np.ones(rates.shape[:2])
    for k in range(1, size):
        shares[:, k] = (shares[:, :k] * rates[:, :k, k]).sum(axis=1)
        shares[:, : k + 1] /= shares[:, : k + 1].sum(axis=1, keepdims=True)
    return np.asarray(shares[is_new.cumsum() - 1])
