"""The system, with rows of equal size and in a good order, and its residuals.

Vectors travel as grids of shape (m, k, n): k right sides of n block rows each. A block then meets
all block rows in one product.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .._types import Floats
from ..blocks.operations import Block, row_sizes, shift_rows, times
from ..blocks.reorder import common_order, reordered
from ..errors import InvalidInputError, OutOfRangeError, SingularMatrixError
from ..sparse.order import inward, outward

# Below this share of nonzeros a sparse product beats a dense one.
_SPARSE_SHARE = 0.03


def largest(grid: Floats) -> Floats:
    """The inf-norm of each of the k vectors."""
    return np.asarray(np.maximum(grid.max(axis=2), -grid.min(axis=2)).max(axis=0))


class System:
    """`blocks` has lower, diagonal and upper, and first and last where they differ from diagonal.

    All block rows share one scaling by powers of two, which keeps the system Toeplitz.
    """

    def __init__(self, given: dict[str, Block], n: int) -> None:
        self.n = n
        self.m: int = given["diagonal"].shape[0]
        blocks = _blocks_in_use(given, n)
        sizes = _sizes_of_block_rows(blocks, n)
        self._order = order = common_order(list(blocks.values()))
        sizes = inward(sizes, order)
        self._exponents = -np.frexp(sizes[:, 1] if n > 2 else sizes.max(axis=1))[1]
        self.blocks = {
            name: shift_rows(reordered(block, order, order), self._exponents.astype(np.float64))
            for name, block in blocks.items()
        }
        with np.errstate(over="ignore", under="ignore"):
            self._sizes = np.ldexp(sizes, self._exponents[:, np.newaxis])
        if not (np.isfinite(self._sizes).all() and self._sizes.all()):
            raise OutOfRangeError("first or last differs from diagonal by too large a factor")
        self._exact = {name: _quickest_form(block) for name, block in self.blocks.items()}

    def to_grid(self, columns: Floats) -> Floats:
        """A fresh grid from an (n * m, k) array."""
        grid = columns.reshape(self.n, self.m, -1).transpose(1, 2, 0)
        return np.array(inward(grid, self._order), order="C")

    def from_grid(self, grid: Floats, out: Floats) -> None:
        # Splitting the first axis of `out` gives a view, whatever its strides.
        out.reshape(self.n, self.m, -1)[...] = outward(grid, self._order).transpose(2, 0, 1)

    def scale(self, grid: Floats) -> Floats:
        """Scale the rows of a grid, in place, as those of the blocks were."""
        return shift(grid, self._exponents[:, np.newaxis, np.newaxis])

    def residual(self, x: Floats, b: Floats, workers: int) -> Floats:
        def product(name: str, grid: Floats) -> Floats:
            return times(self._exact[name], grid.reshape(self.m, -1), workers).reshape(grid.shape)

        residual = product("diagonal", x)
        for name, row in (("first", 0), ("last", -1)):
            if name in self._exact:
                residual[..., row] = product(name, x[..., row])
        np.subtract(b, residual, out=residual)
        residual[..., 1:] -= product("lower", x)[..., :-1]
        residual[..., :-1] -= product("upper", x)[..., 1:]
        return residual

    def weighted_norm(self, grid: Floats) -> Floats:
        """The inf-norm of each vector, had every row of the whole matrix the norm 1."""
        parts = (grid[..., :1], grid[..., 1:-1], grid[..., -1:])
        norms = [
            np.maximum(part.max(axis=2), -part.min(axis=2)) / sizes[:, np.newaxis]
            for part, sizes in zip(parts, self._sizes.T, strict=True)
            if part.size
        ]
        return np.asarray(np.max(norms, axis=(0, 1)))


def shift(grid: Floats, exponents: NDArray[np.intc]) -> Floats:
    """Multiply by 2 ** exponents in place."""
    try:
        with np.errstate(over="raise", under="ignore"):
            if np.abs(exponents).max() <= 1000:  # a product is far quicker than ldexp
                grid *= np.ldexp(1.0, exponents)
            else:
                np.ldexp(grid, exponents, out=grid)
    except FloatingPointError:
        raise OutOfRangeError("the solution overflows double precision; rescale b") from None
    return grid


def _blocks_in_use(given: dict[str, Block], n: int) -> dict[str, Block]:
    """Blocks that a short system does not contain must not affect it."""
    first, last = (given.get(name, given["diagonal"]) for name in ("first", "last"))
    if n == 1:
        if "first" in given and "last" in given:
            raise InvalidInputError(
                "with n = 1, first and last would replace the same block; give only one of them"
            )
        m = first.shape[0]
        zero = csr_array((m, m), dtype=np.float64)
        return {"lower": zero, "diagonal": given.get("last", first), "upper": zero}
    if n == 2:
        return {"lower": given["lower"], "diagonal": last, "upper": given["upper"], "first": first}
    return given


def _sizes_of_block_rows(blocks: dict[str, Block], n: int) -> Floats:
    """Absolute row sums in the first, an inner and the last block row, as three columns."""
    sizes = {name: row_sizes(block) for name, block in blocks.items()}
    lower, diagonal, upper = sizes["lower"], sizes["diagonal"], sizes["upper"]
    with np.errstate(over="ignore"):
        top, bottom = sizes.get("first", diagonal) + upper, lower + sizes.get("last", diagonal)
        table = np.stack([top, lower + diagonal + upper if n > 2 else top, bottom], axis=1)
    if not np.isfinite(table).all():
        raise OutOfRangeError("the row sums of the system overflow double precision; rescale it")
    if not table.all():
        row, kind = np.argwhere(table == 0)[0]
        raise SingularMatrixError(
            f"the system is singular: row {row} of block row {(0, 1, n - 1)[kind]} is zero"
        )
    return table


def _quickest_form(block: Block) -> Block:
    if isinstance(block, np.ndarray) and np.count_nonzero(block) < _SPARSE_SHARE * block.size:
        return csr_array(block)
    return block
