"""A hierarchical matrix as two flat arrays: the form in which it leaves and enters the core.

A diagonal block of n rows is a dense leaf if n <= leaf_size, and otherwise splits into halves of
n // 2 and n - n // 2 rows. The tree is walked from the root: at a split come the upper right
block, the lower left block, the first half and the second half.

`table` has a row (rank, row_start, row_count, col_start, col_count) for each off-diagonal block.
The block is u @ v.T on those rows and columns of the whole matrix, and zero on the rest.
`values` holds, in the order of the walk and row by row, each u (row_count x rank) followed by its
v (col_count x rank), and each leaf.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..errors import InvalidInputError


class Region(NamedTuple):
    """The place of a block in the partition. It is a leaf when rows == cols."""

    rows: range
    cols: range


class Leaf(NamedTuple):
    region: Region
    entries: Floats


class LowRank(NamedTuple):
    region: Region
    row_start: int
    col_start: int
    u: Floats
    v: Floats


def regions(size: int, leaf_size: int) -> Iterator[Region]:
    """The blocks of the partition, in the order of the walk."""
    pending = [range(size)]
    while pending:
        span = pending.pop()
        if len(span) <= leaf_size:
            yield Region(span, span)
            continue
        first, second = span[: len(span) // 2], span[len(span) // 2 :]
        yield Region(first, second)
        yield Region(second, first)
        pending += [second, first]


class Packed(NamedTuple):
    size: int
    leaf_size: int
    table: Indices
    values: Floats

    def blocks(self) -> Iterator[Leaf | LowRank]:
        """Views of the blocks, in the order of the walk."""
        table = iter(self.table.tolist())
        position = 0

        def take(rows: int, cols: int) -> Floats:
            nonlocal position
            position += rows * cols
            return self.values[position - rows * cols : position].reshape(rows, cols)

        for region in regions(self.size, self.leaf_size):
            if region.rows == region.cols:
                yield Leaf(region, take(len(region.rows), len(region.rows)))
            else:
                rank, row_start, row_count, col_start, col_count = next(table)
                u = take(row_count, rank)
                yield LowRank(region, row_start, col_start, u, take(col_count, rank))

    def check(self) -> None:
        """Raise InvalidInputError unless the core can read these arrays safely."""
        table, values = self.table, self.values
        if table.dtype != np.int64 or table.ndim != 2 or table.shape[1] != 5:
            raise InvalidInputError("the table of blocks must be int64, with five columns")
        if values.dtype != np.float64 or values.ndim != 1:
            raise InvalidInputError("the values must be a float64 vector")
        # Every row has a diagonal entry, which also bounds the walk below.
        if not 1 <= self.size <= values.size or not 1 <= self.leaf_size < 2**62:
            raise InvalidInputError(
                f"size {self.size} and leaf size {self.leaf_size} do not fit {values.size} values"
            )
        rows = table.tolist()
        index = needed = 0
        for region in regions(self.size, self.leaf_size):
            if region.rows == region.cols:
                needed += len(region.rows) ** 2
                continue
            if index == len(rows):
                raise InvalidInputError(f"the table ends early, after {index} blocks")
            rank, row_start, row_count, col_start, col_count = rows[index]
            fits = (
                rank > 0
                and region.rows.start <= row_start < row_start + row_count <= region.rows.stop
                and region.cols.start <= col_start < col_start + col_count <= region.cols.stop
            )
            if not fits and (rank, row_count, col_count) != (0, 0, 0):
                raise InvalidInputError(f"block {index} does not fit its place: {rows[index]}")
            needed += rank * (row_count + col_count)
            index += 1
        if index != len(rows) or needed != values.size:
            raise InvalidInputError(
                f"the partition needs {index} blocks and {needed} values, "
                f"but there are {len(rows)} and {values.size}"
            )
        if not np.isfinite(values).all():
            raise InvalidInputError("the values include NaN or infinity")
