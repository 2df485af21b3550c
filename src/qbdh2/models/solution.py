"""The result of a solve."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._lazy import lazy
from ..answers.stationary import Stationary
from ..blocks.reorder import reordered
from ..errors import AccuracyWarning, QbdError, Remedy
from ..hmatrix.matrix import HMatrix, from_tree
from ..markov.rows import DISCRETE
from ..markov.stability import require_stable
from ..native import blas
from ..native.tree import Tree
from ..passage.evidence import residual_norm, u_matrix
from ..passage.rate_matrix import rate_matrix
from ..passage.result import FirstPassage
from ..passage.run import REDUCTION
from ..passage.shift import NONE
from ..reduction.history import StepRecord
from ..routes.levels.cuts import Cuts, Whole
from ..routes.levels.direct import Direct, direct_solution
from ..routes.levels.layout import Layout
from ..routes.levels.remedies import Settings
from .boundary import dense_level_zero, level_runs


class Solution:
    """G, and all that follows from it. Each attribute is computed on first use."""

    def __init__(
        self, model: Any, passage: FirstPassage, known_residual: float | None = None
    ) -> None:
        self._model, self._passage, self._known_residual = model, passage, known_residual

    @property
    def model(self) -> Any:
        """The QBD that was solved."""
        return self._model

    @property
    def passage(self) -> FirstPassage:
        """Internal: G with its run and its checks."""
        return self._passage

    @lazy
    def G(self) -> HMatrix:
        """G[i, j]: from phase i, the probability of first entering the level below in phase j."""
        return self._in_users_order(self._passage.g)

    def _in_users_order(self, tree: Tree) -> HMatrix:
        return from_tree(tree, self.eps, self._passage.chain.order)

    @property
    def eps(self) -> float:
        return self._passage.arithmetic.eps

    @property
    def engine(self) -> str:
        """The engine that ran."""
        return self._passage.run.engine

    @property
    def method(self) -> str:
        """Either "reduction" or "contour". The steps of the second are its refinements."""
        return self._passage.run.method

    @property
    def shifted(self) -> bool:
        return self._passage.run.shift != NONE

    @property
    def history(self) -> tuple[StepRecord, ...]:
        return self._passage.run.history

    @property
    def steps(self) -> int:
        return len(self.history)

    @property
    def converged(self) -> bool:
        """Whether the iteration finished, with an error estimate of at most sqrt(eps)."""
        return self._passage.converged

    @property
    def error_estimate(self) -> float:
        """An estimate from above of the inf-norm of G - exact G. It may cost a second run."""
        return self._passage.error_estimate

    @lazy
    def residual(self) -> float:
        """The inf-norm of down + local G + up G G - G, with rows scaled to probabilities."""
        if self._known_residual is not None:
            return self._known_residual
        model, passage = self._model, self._passage
        discrete, rates, order = model.time == DISCRETE, passage.chain.rates, passage.chain.order
        with blas.single_threaded():
            return residual_norm(
                tuple(reordered(b, order, order) for b in (model.down, model.local, model.up)),
                passage.g,
                passage.arithmetic,
                np.ones(model.size) if discrete else 1 / rates,
                passage.evidence.residual_rows * (rates if discrete else 1),
                discrete=discrete,
            )

    @lazy
    def U(self) -> HMatrix:
        """local + up G, in the model's own units."""
        chain, ar = self._passage.chain, self._passage.arithmetic
        u = ar.scaled(u_matrix(chain, self._passage.g, ar), chain.rates)
        if self._model.time == DISCRETE:
            u.add_to_diagonal(np.ones(chain.size))
        return self._in_users_order(u)

    @lazy
    def R(self) -> HMatrix:
        """The minimal solution of R = up + R local + R R down (0 on the left for rates)."""
        return self._in_users_order(rate_matrix(self._passage))

    def stationary(self, rtol: float | None = None) -> Stationary:
        """The stationary distribution; UnstableError unless the chain is positive recurrent.

        Its numbers are checked to `rtol`: by default the larger of 1e-6 and sqrt(eps).
        """
        pi = Stationary(self, rtol)
        if not self._passage.run.finished:
            finding = f"G has not converged: its error is estimated at {self.error_estimate:.1e}"
            warnings.warn(AccuracyWarning(finding), stacklevel=2)
        return pi

    def direct(self, rtol: float) -> Direct | None:
        """Internal: what a Stationary asks first, where G is dense."""
        passage, model = self._passage, self._model
        if passage.g.leaf_size < model.size or passage.chain.order is not None:
            return None
        if not passage.run.finished or passage.run.subtracts or not passage.evidence.dense:
            return None
        zero = dense_level_zero(model.down, model.local, model.up, model.boundary, passage.chain)
        return zero and direct_solution(
            passage.evidence.dense, zero, rtol, passage.arithmetic.workers
        )

    def cuts(self, rtol: float | None) -> Cuts:
        """Internal: what a Stationary answers from."""
        passage, boundary = self._passage, self._model.boundary
        require_stable(self._model.jump_chain, passage.phases)
        if (count := passage.phases.count) > 1 and boundary is None:
            raise QbdError(
                f"the stationary distribution is not unique: the phases are reducible, with "
                f"{count} closed classes",
                Remedy.JOIN_CLASSES,
            )
        settings = Settings(
            self.eps, leaf_size=self.G.leaf_size, workers=passage.arithmetic.workers
        )
        runs = level_runs(self._model.jump_chain, self._model.up, boundary)
        layout = Layout.plain(
            self._model.description(),
            runs,
            passage.phases.exact_marginal if boundary is None else None,
        )
        return Cuts(Whole(layout), settings, rtol, passage)

    def __repr__(self) -> str:
        work = f"steps of {self.engine}" if self.method == REDUCTION else "refinements of a contour"
        return f"<Solution with {self._model.size} phases, after {self.steps} {work}>"
