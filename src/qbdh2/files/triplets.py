"""Tables of three columns that list a sparse matrix as (row, column, value)."""

from __future__ import annotations

import re

import numpy as np

from .._types import Floats
from ..errors import InvalidInputError
from .checks import Block
from .entries import check_phases, summed

_NAMES = [
    re.compile(rf"(?i)(?:{names})s?(?:[ _.]?(?:index|idx|ind|id|state|phase))?")
    for names in (
        "i|r|row|from|source|src",
        "j|c|col|column|to|target|dst|dest|destination",
        "x|v|s|a|p|q|val|value|data|entry|rate|prob|probability|weight",
    )
]


def triplet_columns(header: list[str]) -> list[int] | None:
    """Where the rows, columns and values stand, if the header names them."""
    if len(header) != 3:
        return None
    found = [[k for k, cell in enumerate(header) if name.fullmatch(cell)] for name in _NAMES]
    return [places[0] for places in found] if all(found) else None


def has_places(table: Floats) -> bool:
    """Whether the first two of three columns could be indices."""
    places = table[:, :2]
    return table.shape[1] == 3 and bool(places.min() >= 0 and (places == np.floor(places)).all())


def has_distinct_places(table: Floats) -> bool:
    order = np.lexsort(table[:, :2].T)
    rows, cols = (np.diff(table[order, k]) != 0 for k in (0, 1))
    return bool((rows | cols).all())


def is_sorted(table: Floats) -> bool:
    """By rows, as SciPy lists entries, or by columns, as MATLAB and R do."""
    return any(
        order == sorted(order) for order in (table[:, :2].tolist(), table[:, 1::-1].tolist())
    )


def starts_with_sizes(table: Floats) -> bool:
    """Whether the first line could give the shape and the count, as in Matrix Market."""
    return bool(table[0, 2] == len(table) - 1 > 0 and (table[0, :2] >= table[1:, :2]).all())


def three_lines_may_be_triplets(table: Floats, phases: int | None) -> bool:
    """`phases` is the longer side that the block must have, if that is known."""
    rows, cols, values = table.T
    # A zero appears only in a last line that sets the size.
    if not (has_distinct_places(table) and values[:2].all() and (values[2] or rows[2] == cols[2])):
        return False
    from_zero = table[:, :2].min() == 0
    if from_zero and not values[2]:
        return False
    if table[:, :2].max() + from_zero > 3:
        return phases != 3
    # Many a small block has a 0 in its first columns, so these must look like a list of entries.
    looks_listed = (values != np.floor(values)).any() or (rows == cols).all()
    return bool(not from_zero or (is_sorted(table) and looks_listed))


def from_triplets(where: str, table: Floats, square: bool) -> Block:
    """Indices count from 1, unless one of them is 0. The largest give the shape."""
    if not has_places(table):
        raise InvalidInputError(
            f"{where}: triplets need three columns, with whole numbers from 0 or 1 in the first two"
        )
    base = min(int(table[:, :2].min()), 1)
    m, n = (int(table[:, k].max()) + 1 - base for k in (0, 1))
    shape = (max(m, n), max(m, n)) if square else (m, n)
    check_phases(where, shape)
    rows, cols = (table[:, k].astype(np.int32) - base for k in (0, 1))
    return summed(where, shape, rows, cols, table[:, 2])
