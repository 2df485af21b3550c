"""The result of a solve."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from .._lazy import lazy
from .._machine import usable_cores
from ..hmatrix import blas
from ..hmatrix.blocks import to_tree
from ..hmatrix.matrix import HMatrix
from ..hmatrix.native import Tree
from ..hmatrix.norms import EXACT_AREA
from ..reduction.history import StepRecord
from . import accuracy
from .checks import DISCRETE
from .run import Run
from .shift import NONE
from .stationary import Stationary

if TYPE_CHECKING:
    from .model import QBD

# A bound within this factor of the least possible error is not worth a second run.
_TIGHT = 1e4


class Solution:
    """G, and all that follows from it. Each attribute is computed on first use."""

    def __init__(self, model: QBD, g: HMatrix, run: Run, workers: int | None = None) -> None:
        self._model, self._g, self._run, self._requested_workers = model, g, run, workers

    @property
    def model(self) -> QBD:
        return self._model

    @property
    def G(self) -> HMatrix:
        """G[i, j]: from phase i, the probability of first entering the level below in phase j."""
        return self._g

    @property
    def eps(self) -> float:
        return self._g.eps

    @property
    def engine(self) -> str:
        """The engine that ran."""
        return self._run.engine

    @property
    def shifted(self) -> bool:
        return self._run.shift != NONE

    @property
    def history(self) -> tuple[StepRecord, ...]:
        return self._run.history

    @property
    def steps(self) -> int:
        return len(self._run.history)

    @property
    def _workers(self) -> int:
        return min(self._requested_workers or usable_cores(), 1024)

    @lazy
    def converged(self) -> bool:
        """Whether the iteration finished, with an error estimate of at most sqrt(eps)."""
        goal = math.sqrt(self.eps)
        return self._run.finished and (self._evidence.bound <= goal or self.error_estimate <= goal)

    @lazy
    def _evidence(self) -> accuracy.Evidence:
        with blas.single_threaded():
            return accuracy.examine(self._model._chain, self._g._tree, self._workers)

    @lazy
    def residual(self) -> float:
        """The inf-norm of down + local G + up G G - G, with rows scaled to probabilities."""
        model = self._model
        discrete, rates = model.time == DISCRETE, model._chain.rates
        with blas.single_threaded():
            return accuracy.residual_norm(
                (model.down, model.local, model.up),
                self._g._tree,
                np.ones(model.size) if discrete else 1 / rates,
                self._evidence.residual_rows * (rates if discrete else 1),
                discrete=discrete,
                workers=self._workers,
            )

    @lazy
    def error_estimate(self) -> float:
        """An estimate from above of the inf-norm of G - exact G. It may cost a second run."""
        model, g, run, evidence = self._model, self._g._tree, self._run, self._evidence
        estimate = evidence.bound
        if estimate > min(_TIGHT * max(self.eps, evidence.least), math.sqrt(self.eps)):
            coarseness = min(self.eps, evidence.least)
            twin = accuracy.second_opinion(
                model._chain, model._phases, g, run, coarseness, self._workers
            )
            estimate = min(estimate, max(twin, 4 * evidence.least))
        if not estimate < 1:
            # The exact G has norm at most 1.
            return 1 + float(g.abs_row_sums(EXACT_AREA, self._workers).max())
        return estimate

    @lazy
    def U(self) -> HMatrix:
        """local + up G, in the model's own units."""
        model = self._model
        jumps = accuracy.u_matrix(model._chain, self._g._tree, self.eps, self._workers)
        u = jumps.scaled(model._chain.rates, workers=self._workers)
        if model.time == DISCRETE:
            u.add_to_diagonal(np.ones(model.size))
        return HMatrix._wrap(u, self.eps)

    @lazy
    def R(self) -> HMatrix:
        """The minimal solution of R = up + R local + R R down (0 on the left for rates)."""
        chain, g, eps, workers = self._model._chain, self._g._tree, self.eps, self._workers
        # The core divides from the left, so this finds the transpose.
        u = accuracy.u_matrix(chain, g, eps, workers).scaled(transpose=True, workers=workers)
        up = to_tree(chain.up, g.leaf_size, eps, workers).scaled(transpose=True, workers=workers)
        jumps = Tree.combine([(-1.0, u.factor(eps, workers), up)], eps, workers)
        rates = chain.rates / chain.rates.max()
        return HMatrix._wrap(jumps.scaled(rates, 1 / rates, transpose=True, workers=workers), eps)

    def stationary(self) -> Stationary:
        """The stationary distribution; UnstableError unless the chain is positive recurrent."""
        return Stationary(self)

    def __repr__(self) -> str:
        return (
            f"<Solution with {self._model.size} phases, after {self.steps} steps of {self.engine}>"
        )
