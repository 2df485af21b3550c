"""The result of a solve."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._lazy import lazy
from ..errors import AccuracyWarning, QbdError, Remedy
from ..hmatrix import blas
from ..hmatrix.matrix import HMatrix
from ..markov.rows import DISCRETE
from ..markov.stability import require_stable
from ..measures.cuts import Cuts, Whole
from ..measures.layout import Layout
from ..measures.remedies import Settings
from ..measures.stationary import Stationary
from ..passage.evidence import residual_norm, u_matrix
from ..passage.rate_matrix import rate_matrix
from ..passage.result import FirstPassage
from ..passage.shift import NONE
from ..reduction.history import StepRecord
from .boundary import level_runs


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

    @property
    def G(self) -> HMatrix:
        """G[i, j]: from phase i, the probability of first entering the level below in phase j."""
        return self._passage.g

    @property
    def eps(self) -> float:
        return self.G.eps

    @property
    def engine(self) -> str:
        """The engine that ran."""
        return self._passage.run.engine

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
        discrete, rates = model.time == DISCRETE, passage.chain.rates
        with blas.single_threaded():
            return residual_norm(
                (model.down, model.local, model.up),
                self.G.tree,
                passage.arithmetic,
                np.ones(model.size) if discrete else 1 / rates,
                passage.evidence.residual_rows * (rates if discrete else 1),
                discrete=discrete,
            )

    @lazy
    def U(self) -> HMatrix:
        """local + up G, in the model's own units."""
        chain, ar = self._passage.chain, self._passage.arithmetic
        u = ar.scaled(u_matrix(chain, self.G.tree, ar), chain.rates)
        if self._model.time == DISCRETE:
            u.add_to_diagonal(np.ones(chain.size))
        return HMatrix.from_tree(u, self.eps)

    @lazy
    def R(self) -> HMatrix:
        """The minimal solution of R = up + R local + R R down (0 on the left for rates)."""
        return HMatrix.from_tree(rate_matrix(self._passage), self.eps)

    def stationary(self, rtol: float | None = None) -> Stationary:
        """The stationary distribution; UnstableError unless the chain is positive recurrent.

        Its numbers are checked to `rtol`: by default the larger of 1e-6 and sqrt(eps).
        """
        return Stationary(self.cuts(rtol))

    def cuts(self, rtol: float | None) -> Cuts:
        """Internal: what a Stationary answers from."""
        passage, boundary = self._passage, self._model.boundary
        require_stable(passage.chain, passage.phases)
        if (count := passage.phases.count) > 1 and boundary is None:
            raise QbdError(
                f"the stationary distribution is not unique: the phases are reducible, with "
                f"{count} closed classes",
                Remedy.JOIN_CLASSES,
            )
        settings = Settings(self.eps, leaf_size=self.G.leaf_size, workers=passage.workers)
        runs = level_runs(passage.chain, self._model.up, boundary)
        layout = Layout.plain(
            self._model.to_chain().description(),
            runs,
            passage.phases.exact_marginal if boundary is None else None,
        )
        cuts = Cuts(Whole(layout), settings, rtol, passage)
        if not passage.run.finished:
            finding = f"G has not converged: its error is estimated at {self.error_estimate:.1e}"
            warnings.warn(AccuracyWarning(finding), stacklevel=3)
        return cuts

    def __repr__(self) -> str:
        return (
            f"<Solution with {self._model.size} phases, after {self.steps} steps of {self.engine}>"
        )
