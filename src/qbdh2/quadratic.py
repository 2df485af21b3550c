"""The quadratic matrix equation constant + linear X + quadratic X^2 = 0, for blocks of any sign."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from . import _gate
from ._gate import DEFAULT_EPS, FINEST_EPS, ROUNDOFF
from ._types import Floats
from .blocks.operations import Block, as_blocks, row_sizes, scale_rows, shift_rows, times
from .blocks.reorder import common_order, reordered
from .engines.base import Engine, Matrix
from .engines.select import fits_densely, load_block, select_engine
from .errors import ConvergenceError, OutOfRangeError, SingularMatrixError
from .hmatrix.convert import DEFAULT_LEAF_SIZE
from .hmatrix.matrix import HMatrix, from_tree
from .hmatrix.norms import EXACT_AREA, largest_row_sum, probes
from .native.tree import Tree
from .reduction.history import StepRecord
from .reduction.signed import Outcome, run_signed
from .reduction.step import Reduction, balancing_factor

# An error of eps parts a double root by about sqrt(eps). A gap must be this many times wider.
_GAP_MARGIN = 30
# Above this threshold hardly any gap would be wide enough.
_COARSEST_EPS = 1e-6
# A gap is put to the test if a double root this much more sensitive than usual could explain it.
_WORST_CONDITION = 1e6
# A residual above this many times eps is corrected, and refused if it stays so.
_RESIDUAL_MARGIN = 100
_NEWTON_STEPS = 3
# The leaves of a last try, where one dense leaf would be too large.
_PIVOTING_LEAF = 1024

_ROOTS = "the roots of det(constant + linear z + quadratic z^2)"
_NO_SPLIT = (
    f"the m smallest of {_ROOTS} must be strictly smaller in modulus than the other m, and have "
    "independent eigenvectors. A double root or a complex pair in the middle prevents that"
)
_NO_PIVOTING = (
    'Cyclic reduction does not pivot, which can also defeat it; engine="dense" pivots within blocks'
)


@dataclass(frozen=True, eq=False)
class QuadraticSolution:
    """The result of `solve_quadratic`.

    Attributes
    ----------
    X : HMatrix
        The solution.
    converged : bool
        Whether the iteration ended and the residual confirms it. It is false only in the
        `solution` of a `ConvergenceError`.
    residual : float
        The norm of `constant + linear X + quadratic X X`, divided by
        `|constant| + |linear| |X| + |quadratic| |X| |X|`. These are inf-norms, of the given blocks
        with rows scaled to like size. Above 2,048 rows, it is taken over those that random probes
        find largest.
    history : tuple
        A record of each step, as in `Solution.history`.
    """

    X: HMatrix
    converged: bool
    residual: float
    history: tuple[StepRecord, ...] = field(repr=False)

    @property
    def steps(self) -> int:
        """The number of steps of cyclic reduction."""
        return len(self.history)


def solve_quadratic(
    *,
    constant: Any,
    linear: Any,
    quadratic: Any,
    eps: float = DEFAULT_EPS,
    engine: str = "auto",
    leaf_size: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> QuadraticSolution:
    """Find the X of least spectral radius with `constant + linear X + quadratic X X = 0`.

    Some circle about 0, of any radius, must separate the m smallest roots of
    `det(constant + linear z + quadratic z ** 2)` from the rest, and `linear` must have an inverse.

    Parameters
    ----------
    constant, linear, quadratic : block
        The m x m coefficients, with entries of any sign.
    eps, engine, leaf_size, workers, progress
        As for `QBD.solve`.

    Returns
    -------
    QuadraticSolution
        It holds X and its residual.

    Raises
    ------
    ConvergenceError
        If [no solution is confirmed](equations.md#quadratic-matrix-equations). Its `solution` is
        the last iterate, if there is one.

    Examples
    --------
    >>> from qbdh2 import solve_quadratic
    >>> solve_quadratic(constant=6, linear=-5, quadratic=1).X.toarray().round(12)
    array([[2.]])
    """
    blocks = as_blocks(constant=constant, linear=linear, quadratic=quadratic)
    eps, progress = _gate.threshold(eps), _gate.flag(progress, "progress")
    equation = _Equation(blocks)

    def attempt(threshold: float, leaves: int | None) -> QuadraticSolution:
        arithmetic = select_engine(
            equation.blocks, eps=threshold, engine=engine, leaf_size=leaves, workers=workers
        )
        with arithmetic.running():
            return _solve(equation, arithmetic, eps, progress=progress)

    def with_leaves(leaves: int | None) -> QuadraticSolution:
        if eps > ROUNDOFF:
            # Finer arithmetic resolves a narrower gap, and withstands more growth.
            with suppress(ConvergenceError):
                return attempt(min(eps, _COARSEST_EPS), leaves)
        return attempt(min(eps, FINEST_EPS), leaves)

    size = blocks[0].shape[0]
    try:
        return with_leaves(leaf_size)
    except ConvergenceError as error:
        # Pivoting stays within leaves. It cannot help an iterate that already solves the equation.
        may_help = error.solution is None or not error.solution.residual < math.sqrt(eps)
        if not (may_help and engine == "auto" and leaf_size is None and size > DEFAULT_LEAF_SIZE):
            raise
    return with_leaves(size if fits_densely(size) else _PIVOTING_LEAF)


class _Residual(NamedTuple):
    """The norm of a residual, beside that of constant and beside those of all three terms."""

    beside_constant: float
    relative: float

    def is_within(self, tolerance: float) -> bool:
        # Where no solution exists, a huge iterate can still have a small relative residual.
        return self.relative <= tolerance and self.beside_constant <= math.sqrt(tolerance)


class _Equation:
    """The equation for Z = X / 2 ** exponent, with rows of equal size and in a good order."""

    def __init__(self, blocks: list[Block]) -> None:
        with np.errstate(divide="ignore"):
            constant, linear, quadratic = (np.log2(row_sizes(block)) for block in blocks)
        if np.isinf(linear).any():
            raise _singular_linear(f"row {linear.argmin()} of linear is zero")
        # This size of a row does not depend on the scale of X.
        rows = np.ceil(np.maximum(linear, (constant + quadratic) / 2))
        below, above = float((constant - rows).max()), float((quadratic - rows).max())
        # Give constant the norm 1, unless quadratic would then be the larger one.
        exponent = min(below, (below - above) / 2) if math.isfinite(below) else -above
        self.exponent = round(exponent) if math.isfinite(exponent) else 0
        self._order = order = common_order(blocks)
        self.blocks = [
            reordered(shift_rows(block, power * self.exponent - rows), order, order)
            for power, block in zip((-1, 0, 1), blocks, strict=True)
        ]

    def residual(self, z: Tree, workers: int) -> _Residual:
        constant, linear, quadratic = self.blocks

        def transposed(x: Floats) -> Floats:
            inner = z.apply(times(quadratic, x, workers, transpose=True), workers, transpose=True)
            inner += times(linear, x, workers, transpose=True)
            outer = z.apply(inner, workers, transpose=True)
            return outer + times(constant, x, workers, transpose=True)

        x = probes(z.size, 8)
        with np.errstate(over="ignore", invalid="ignore"):
            image = z.apply(x, workers)
            sample = times(constant, x, workers) + times(linear, image, workers)
            sample += times(quadratic, z.apply(image, workers), workers)
            norm = largest_row_sum(transposed, np.abs(sample).sum(axis=1))
        if norm == 0:
            return _Residual(0.0, 0.0)
        size = float(z.abs_row_sums(EXACT_AREA, workers).max())
        c, b, a = (float(row_sizes(block, workers).max()) for block in self.blocks)
        return _Residual(norm / c, norm / (c + (b + a * size) * size))

    def unscaled(self, z: Tree, eps: float, workers: int) -> HMatrix:
        size = float(z.abs_row_sums(EXACT_AREA, workers).max())
        if size and not -1000 < (magnitude := math.log2(size) + self.exponent) < 1020:
            raise OutOfRangeError(
                f"X has a norm near 1e{magnitude * math.log10(2):+.0f}, at or beyond the limits "
                "of double precision; rescale the blocks"
            )
        # Half goes to each side, which keeps both factors of a low-rank block in range.
        exponent = self.exponent if size else 0
        halves = (exponent // 2, exponent - exponent // 2)
        rows, cols = (np.full(z.size, math.ldexp(1.0, half)) for half in halves)
        return from_tree(z.scaled(rows, cols, workers=workers), eps, self._order)


def _singular_linear(finding: str) -> ConvergenceError:
    return ConvergenceError(
        f"{finding}, but cyclic reduction starts from the inverse of linear. Where linear is zero "
        f"altogether, {_ROOTS} come in pairs z and -z, and no solution is the least"
    )


def _trusted_steps(eps: float) -> int:
    """The steps that the narrowest credible gap needs. Later, errors alone may part the roots."""
    resolution = max(eps, ROUNDOFF)
    return math.ceil(math.log2(-math.log(resolution) / (_GAP_MARGIN * math.sqrt(resolution))))


def _reduce(blocks: list[Block], engine: Engine, limit: int, progress: bool) -> Outcome:
    reduction = Reduction(engine, *(load_block(engine, block) for block in blocks))
    try:
        return run_signed(reduction, blocks[0].shape[0], limit, exactly=False, progress=progress)
    except (SingularMatrixError, OutOfRangeError):
        if not reduction.steps:
            raise _singular_linear(
                'linear is singular, or a diagonal part of it is (which engine="dense" allows)'
            ) from None
        raise _broke_down(reduction.steps) from None


def _broke_down(steps: int) -> ConvergenceError:
    return ConvergenceError(
        f"cyclic reduction broke down after {steps} steps: {_NO_SPLIT}. {_NO_PIVOTING}"
    )


def _newton_correction(
    blocks: list[Block], engine: Engine, z: Matrix, doublings: int
) -> Matrix | None:
    """The H for which (linear + quadratic z) H + quadratic H z = -(the residual of z).

    H is the sum of W^j H0 z^j, taken by doubling. The sum converges only if z is the least
    solution, so the step cannot lead to another one; None if it does not.
    """
    constant, linear, quadratic = (load_block(engine, block) for block in blocks)
    slope = engine.combine([(1.0, linear, None), (1.0, quadratic, z)])
    factors = engine.factor(slope)
    total = engine.divide(factors, engine.combine([(1.0, constant, None), (1.0, slope, z)]), -1.0)
    left, right = engine.divide(factors, quadratic, -1.0), z
    for _ in range(doublings):
        norms = engine.norm(left), engine.norm(right)
        if norms[0] * norms[1] <= math.sqrt(engine.eps):
            return total
        half_term = engine.combine([(1.0, left, total)])
        total = engine.combine([(1.0, total, None), (1.0, half_term, right)])
        trade = balancing_factor(*norms) ** 2
        left = engine.combine([(trade, left, left)])
        right = engine.combine([(1 / trade, right, right)])
    return None


def _polish(
    equation: _Equation, engine: Engine, z: Matrix, residual: _Residual, goal: float, steps: int
) -> tuple[Matrix, _Residual, float]:
    """Win back the digits that nearly singular pivots cost, by Newton's method.

    The last value is the relative size of a correction that did not help, if there was one.
    """
    try:
        for _ in range(_NEWTON_STEPS):
            if residual.beside_constant <= _RESIDUAL_MARGIN * goal:
                break
            if (correction := _newton_correction(equation.blocks, engine, z, steps + 3)) is None:
                return z, residual, math.inf
            corrected = engine.combine([(1.0, z, None), (1.0, correction, None)])
            left = equation.residual(engine.store(corrected), engine.workers)
            if not left.beside_constant < residual.beside_constant:
                return z, residual, engine.norm(correction) / engine.norm(z)
            z, residual = corrected, left
    except (SingularMatrixError, OutOfRangeError):
        return z, residual, math.inf
    return z, residual, 0.0


def _gap_is_real(blocks: list[Block], engine: Engine, steps: int, error: float) -> bool:
    """Whether the roots still split when constant changes either way by more than `error`.

    Errors can part a double root along the real axis, but the opposite change then makes a complex
    pair of it. An ill-conditioned one parts widely enough to converge within the trusted steps.
    """
    change = _GAP_MARGIN * max(error, ROUNDOFF)
    gap = -math.log(engine.eps) / 2.0**steps
    if gap**2 > _WORST_CONDITION * change:
        return True
    pattern = min(change, 0.1) * (1 + probes(blocks[0].shape[0], 1)[:, 0])
    try:
        changed = ([scale_rows(blocks[0], 1 + sign * pattern), *blocks[1:]] for sign in (1, -1))
        return all(_reduce(twin, engine, steps + 2, False).finished for twin in changed)
    except ConvergenceError:
        return False


def _solve(equation: _Equation, engine: Engine, eps: float, *, progress: bool) -> QuadraticSolution:
    blocks, workers = equation.blocks, engine.workers
    outcome = _reduce(blocks, engine, _trusted_steps(engine.eps), progress)
    steps = len(outcome.history)
    try:
        z = engine.divide(outcome.factors, load_block(engine, blocks[0]), -1.0)
        residual = equation.residual(engine.store(z), workers)
    except OutOfRangeError:
        raise _broke_down(steps) from None

    goal, doubt = max(min(eps, _COARSEST_EPS), DEFAULT_EPS), 0.0
    if outcome.finished:
        z, residual, doubt = _polish(equation, engine, z, residual, goal, steps)

    finding = None
    if outcome.broke_down:
        finding = f"broke down after {steps} steps"
    elif not outcome.finished:
        finding = f"did not converge in {steps} steps, and more would amplify rounding errors"
    elif not residual.is_within(_RESIDUAL_MARGIN * goal):
        finding = f"ended after {steps} steps on a matrix that does not solve the equation"
    elif not _gap_is_real(blocks, engine, steps, residual.beside_constant):
        finding = f"ended after {steps} steps on a gap that rounding errors could have opened"
    elif doubt > math.sqrt(goal):
        finding = f"ended after {steps} steps on a matrix too ill-conditioned to confirm"
    x = equation.unscaled(engine.store(z), eps, workers)
    solution = QuadraticSolution(x, not finding, residual.relative, outcome.history)
    if finding:
        raise ConvergenceError(
            f"cyclic reduction {finding}: {_NO_SPLIT}. {_NO_PIVOTING}. The last iterate, with a "
            f"relative residual of {residual.relative:.1e}, is in this error's .solution",
            solution,
        )
    return solution
