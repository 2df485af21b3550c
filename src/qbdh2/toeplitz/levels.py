"""The factorization. Each level eliminates the odd block rows, counted from 0.

The even rows that remain are again Toeplitz but for their first and last diagonal blocks, whatever
their number. The inner blocks follow the step of the paper.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._gate import ROUNDOFF
from ..engines.base import Engine
from ..engines.select import load_block
from ..errors import OutOfRangeError, SingularMatrixError
from ..hmatrix.norms import probes
from ..native.tree import Factors, Operator, Tree
from ..reduction.history import Recorder
from ..reduction.step import Reduction
from .system import System

NO_PIVOTING = (
    "Cyclic reduction does not pivot between blocks, so an indefinite system can defeat it even "
    'though it is regular. engine="dense" pivots within blocks, and scipy.sparse.linalg.splu '
    "throughout"
)


class Pivots(NamedTuple):
    """The inverse diagonal blocks of some block rows. An end that is None is like the rest."""

    inner: Factors
    first: Factors | None = None
    last: Factors | None = None


class Level(NamedTuple):
    lower: Tree
    upper: Tree
    odd_rows: Pivots


class Levels(NamedTuple):
    levels: list[Level]
    # The block rows left at the end, which no longer depend on each other.
    rest: Pivots
    # A rough estimate of the norm of the inverse.
    growth: float

    @property
    def nbytes(self) -> int:
        trees: list[Operator | None] = list(self.rest)
        for level in self.levels:
            trees += [level.lower, level.upper, *level.odd_rows]
        return sum(tree.nbytes for tree in trees if tree is not None)


def reduce_system(system: System, engine: Engine, *, progress: bool) -> Levels:
    levels: list[Level] = []
    try:
        with engine.running(), Recorder(progress) as recorder:
            remainder = _Remainder(system, engine)
            while (rest := remainder.uncoupled()) is None:
                levels.append(remainder.halve())
                recorder.record(*remainder.coupling, remainder.inner.rank)
    except SingularMatrixError:
        raise SingularMatrixError(
            f"after {len(levels)} steps of reduction a diagonal block, or a diagonal part of it, "
            f"is singular. The system may be so too. {NO_PIVOTING}"
        ) from None
    except OutOfRangeError:
        raise SingularMatrixError(
            f"after {len(levels)} steps of reduction the blocks overflow: the system is singular "
            "to working precision, as its solutions grow exponentially along the block rows"
        ) from None
    return Levels(levels, rest, remainder.growth)


class _Remainder:
    """The block rows not yet eliminated.

    `first` is None while it equals the reduction's hat, and `last` while it equals its local.
    A given `first` does not serve as hat: the step updates local by the change in hat, which a
    much larger block would drown.
    """

    def __init__(self, system: System, engine: Engine) -> None:
        trees = {name: load_block(engine, block) for name, block in system.blocks.items()}
        self.engine, self.rows = engine, system.n
        self.inner = Reduction(engine, trees["lower"], trees["diagonal"], trees["upper"])
        self.first, self.last = trees.get("first"), trees.get("last")
        self.coupling = self._coupling()
        self.growth = 0.0

    def _coupling(self) -> tuple[float, float]:
        if self.rows == 1:
            return 0.0, 0.0
        return self.engine.norm(self.inner.down), self.engine.norm(self.inner.up)

    def _measure(self, inverse: Factors) -> float:
        """Count a pivot towards `growth`, and return the norm of the coupling relative to it."""
        norm, coupling = _norm_estimate(inverse, self.engine.workers), max(self.coupling)
        self.growth = max(self.growth, norm * max(1.0, coupling))
        return norm * coupling

    def uncoupled(self) -> Pivots | None:
        """The inverses of all diagonal blocks, if lower and upper are negligible beside them."""
        engine, inner = self.engine, self.inner
        negligible = max(engine.eps, ROUNDOFF)
        # Merging two rows costs no more than this test.
        if self.rows == 2 or (self.rows > 2 and self._measure(inner.factors) > negligible):
            return None
        first = engine.factor(self.first or inner.hat)
        last = engine.factor(self.last) if self.last and self.rows > 1 else None
        if max(self._measure(end) for end in (first, last) if end) > negligible:
            return None
        return Pivots(first) if self.rows == 1 else Pivots(inner.factors, first, last)

    def halve(self) -> Level:
        level = self._merge_two() if self.rows == 2 else self._step()
        self.rows -= self.rows // 2
        self.coupling = self._coupling()
        return level

    def _merge_two(self) -> Level:
        engine, inner = self.engine, self.inner
        inverse = engine.factor(self.last or inner.local)
        self._measure(inverse)
        below = engine.divide(inverse, inner.down, -1.0)
        self.first = engine.combine([(1.0, self.first or inner.hat, None), (1.0, inner.up, below)])
        return Level(inner.down, inner.up, Pivots(inverse))

    def _step(self) -> Level:
        engine, inner = self.engine, self.inner
        lower, diagonal, upper, hat, last = inner.down, inner.local, inner.up, inner.hat, self.last
        last_inverse = engine.factor(last) if last and self.rows % 2 == 0 else None
        level = Level(lower, upper, Pivots(inner.factors, last=last_inverse))
        if self.first:
            self.first = engine.combine([(1.0, self.first, None), (1.0, upper, inner.below)])
        inner.step()

        # The new local without the change in hat: an inner row that has lost only the row before.
        half_done = [(1.0, inner.local, None), (-1.0, inner.hat, None), (1.0, hat, None)]
        if last_inverse:
            self._measure(last_inverse)
            below = engine.divide(last_inverse, lower, -1.0)
            self.last = engine.combine([*half_done, (1.0, upper, below)])
        elif self.rows % 2:
            corner = [(1.0, last, None), (-1.0, diagonal, None)] if last else []
            self.last = engine.combine([*half_done, *corner])
        return level


def _norm_estimate(tree: Operator, workers: int) -> float:
    """The inf-norm from below, by one round of Hager's method from each of a few starts."""
    x = np.sign(probes(tree.size, 4))
    x[:, 0] = 1
    units = np.zeros_like(x)
    units[np.abs(tree.apply(x, workers)).argmax(axis=0), np.arange(4)] = 1
    with np.errstate(over="ignore"):
        return float(np.abs(tree.apply(units, workers, transpose=True)).sum(axis=0).max())
