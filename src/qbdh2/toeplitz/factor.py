"""The public factor, and the functions that make it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .. import _gate
from .._gate import DEFAULT_EPS, ROUNDOFF
from .._lazy import lazy
from .._machine import require_memory
from .._types import Floats
from ..blocks.operations import Block, as_blocks
from ..engines.select import ENGINES, select_engine
from ..errors import AccuracyWarning, InvalidInputError, OutOfRangeError
from ..hmatrix.norms import probes
from .levels import reduce_system
from .refine import UNCERTAIN, Quality, judge, refine
from .sweep import Sweep
from .system import System

if TYPE_CHECKING:
    _Operator = LinearOperator[np.float64]
else:
    _Operator = LinearOperator

# Right sides are taken in groups of about this many entries, which bounds the working memory.
_GROUP_ENTRIES = 1 << 20
_GRIDS_AT_ONCE, _MATRICES_PER_LEVEL = 7, 4
# Where a pivot's inverse times eps exceeds this, truncation may be hiding a singular system.
_SUSPECT_GROWTH = 1e-4


class BlockToeplitzFactor(_Operator):
    """The inverse of a block tridiagonal block Toeplitz matrix, from `factor_block_toeplitz`.

    `solve` refines and checks its result. The factor is also a SciPy `LinearOperator`. In
    `factor @ b`, or as the `M` of an iterative solver, it is a fixed linear map that is neither
    refined nor checked. A pickled factor stores its blocks, and factors them again when loaded.
    """

    def __init__(
        self, blocks: dict[str, Block], n: Any, options: dict[str, Any], progress: Any = False
    ) -> None:
        m = blocks["diagonal"].shape[0]
        n = _gate.count(n, "n", 1, np.iinfo(np.intp).max // m)
        progress = _gate.flag(progress, "progress")
        if _gate.choice(options["engine"], "engine", ENGINES) == "h2lib":
            raise InvalidInputError(
                'engine="h2lib" does not solve block Toeplitz systems; use "auto", "hodlr" or '
                '"dense"'
            )
        # SciPy's stubs lack the __init__ that it asks subclasses to call.
        super().__init__(np.float64, (n * m, n * m))  # type: ignore[call-arg]
        self._recipe = (blocks, n, options)
        self._system = System(blocks, n)
        self._engine = engine = select_engine(list(self._system.blocks.values()), **options)
        require_memory(
            _MATRICES_PER_LEVEL * n.bit_length() * m * engine.leaf_size,
            f"the factor of {n:,} block rows of size {m:,}",
            'use engine="hodlr", with small leaves',
        )
        self._levels = reduce_system(self._system, engine, progress=progress)

    def __reduce__(self) -> tuple[Any, ...]:
        # The core's inverses have no stored form, and factoring again gives the same bits.
        return type(self), self._recipe

    @property
    def steps(self) -> int:
        """How often the n block rows were halved: ceil(log2(n)), or less if they came uncoupled."""
        return len(self._levels.levels)

    @property
    def nbytes(self) -> int:
        """The memory that it takes, for at most four hierarchical matrices a step."""
        return self._levels.nbytes

    def __repr__(self) -> str:
        return (
            f"<BlockToeplitzFactor of {self._system.n} block rows of size {self._system.m}, "
            f"{self.steps} steps, eps {self._engine.eps:g}, {self.nbytes / 1e6:.3g} MB>"
        )

    def solve(self, b: ArrayLike) -> Floats:
        """Solve the system, to a backward error of at most 1e-13.

        Parameters
        ----------
        b : array_like
            The right side, of shape (n * m,) or (n * m, k), block row after block row.

        Returns
        -------
        ndarray
            With the shape of b.

        Raises
        ------
        ConvergenceError
            If refinement cannot reach that backward error.
        SingularMatrixError
            If the system does not determine the solution.

        Warns
        -----
        AccuracyWarning
            If fewer than about six digits are right.
        """
        return self._checked_solve(_gate.vectors(_gate.densified(b), "b", self.shape[0]))

    def _checked_solve(self, b: Floats) -> Floats:
        """For a b that has passed the gate. A warning names the caller's caller."""
        eps = self._engine.eps
        x, quality = self._refined(b)
        judge(quality, eps, x)
        if self._levels.growth * max(eps, ROUNDOFF) > _SUSPECT_GROWTH:
            judge(self._trial, eps, x)
        if quality.change > UNCERTAIN:
            warnings.warn(
                "the system is ill-conditioned: the relative error of the solution is estimated "
                f"at {quality.change:.1e}",
                AccuracyWarning,
                stacklevel=3,
            )
        return x

    @lazy
    def _trial(self) -> Quality:
        """A right side that happens to be consistent does not show a singular system; this does."""
        return self._refined(probes(self.shape[0], 1))[1]

    def _refined(self, b: Floats) -> tuple[Floats, Quality]:
        system, workers = self._system, self._engine.workers
        sweep, worst = Sweep(self._levels, workers), Quality(0.0, 0.0, 0.0)
        x = np.empty(b.shape)
        with self._engine.running():
            for given, result in self._groups(b, x):
                grid, quality = refine(system, sweep, system.to_grid(given), workers)
                system.from_grid(grid, result)
                worst = Quality(*map(max, worst, quality))
        return x, worst

    def _groups(self, b: Floats, x: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Matching views of a few columns of b and of x."""
        size = self.shape[0]
        require_memory(
            2 * b.size + _GRIDS_AT_ONCE * size, f"a solve for b of shape {b.shape}", "reduce it"
        )
        if b.ndim == 1:
            b, x = b[:, np.newaxis], x[:, np.newaxis]
        width = max(1, _GROUP_ENTRIES // size)
        for start in range(0, b.shape[1], width):
            yield b[:, start : start + width], x[:, start : start + width]

    def _apply(self, vectors: Any, *, transpose: bool) -> Floats:
        system, b = self._system, _gate.vectors(_gate.densified(vectors), "x", self.shape[0])
        sweep = Sweep(self._levels, self._engine.workers, transpose=transpose)
        x = np.empty(b.shape)
        with self._engine.running():
            for given, result in self._groups(b, x):
                grid = system.to_grid(given)
                grid = system.scale(sweep(grid)) if transpose else sweep(system.scale(grid))
                system.from_grid(grid, result)
        if not np.isfinite(x).all():
            raise OutOfRangeError("the solution overflows double precision; rescale the vector")
        return x

    def _matmat(self, x: Any) -> Floats:
        return self._apply(x, transpose=False)

    def _rmatmat(self, x: Any) -> Floats:
        return self._apply(x, transpose=True)

    _matvec, _rmatvec = _matmat, _rmatmat


def _named_blocks(lower: Any, diagonal: Any, upper: Any, first: Any, last: Any) -> dict[str, Block]:
    given = {"lower": lower, "diagonal": diagonal, "upper": upper}
    given |= {name: end for name, end in (("first", first), ("last", last)) if end is not None}
    return dict(zip(given, as_blocks(**given), strict=True))


def factor_block_toeplitz(
    *,
    lower: Any,
    diagonal: Any,
    upper: Any,
    n: int,
    first: Any = None,
    last: Any = None,
    eps: float = DEFAULT_EPS,
    engine: str = "auto",
    leaf_size: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> BlockToeplitzFactor:
    """Factor the system with the block rows `lower x[i-1] + diagonal x[i] + upper x[i+1] = b[i]`.

    Parameters
    ----------
    lower, diagonal, upper : block
        The m x m blocks, with entries of any sign.
    n : int
        The number of block rows.
    first, last : block, optional
        These replace `diagonal` in block rows 0 and n - 1. With n = 1, give at most one.
    eps, engine, leaf_size, workers, progress
        As for `QBD.solve`, but the engine cannot be "h2lib". A larger `eps` gives a smaller factor,
        whose `solve` needs more refinement for the same accuracy.

    Returns
    -------
    BlockToeplitzFactor
        Its `solve(b)` solves the system.

    Examples
    --------
    >>> from qbdh2 import factor_block_toeplitz
    >>> factor = factor_block_toeplitz(lower=-1, diagonal=2, upper=-1, n=3)
    >>> factor.solve([1, 0, 1]).round(12)
    array([1., 1., 1.])
    """
    options = {"eps": eps, "engine": engine, "leaf_size": leaf_size, "workers": workers}
    blocks = _named_blocks(lower, diagonal, upper, first, last)
    return BlockToeplitzFactor(blocks, n, options, progress)


def solve_block_toeplitz(
    b: ArrayLike,
    *,
    lower: Any,
    diagonal: Any,
    upper: Any,
    first: Any = None,
    last: Any = None,
    eps: float = DEFAULT_EPS,
    engine: str = "auto",
    leaf_size: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Floats:
    """Factor a block tridiagonal block Toeplitz system and solve it, in one call.

    Parameters
    ----------
    b : array_like
        As for `BlockToeplitzFactor.solve`. Its length gives the number of block rows.
    lower, diagonal, upper, first, last, eps, engine, leaf_size, workers, progress
        As for `factor_block_toeplitz`.

    Returns
    -------
    ndarray
        With the shape of b.
    """
    options = {"eps": eps, "engine": engine, "leaf_size": leaf_size, "workers": workers}
    blocks = _named_blocks(lower, diagonal, upper, first, last)
    m, right = blocks["diagonal"].shape[0], _gate.real_array(_gate.densified(b), "b")
    if right.ndim not in (1, 2) or not len(right) or len(right) % m:
        raise InvalidInputError(
            f"b must have shape (n * {m},) or (n * {m}, k) for some n of at least 1, "
            f"but has shape {right.shape}"
        )
    factor = BlockToeplitzFactor(blocks, len(right) // m, options, progress)
    return factor._checked_solve(right)  # noqa: SLF001
