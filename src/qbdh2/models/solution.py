"""The result of a solve."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .. import _gate
from .._lazy import lazy
from ..answers.stationary import Stationary
from ..answers.warning import warn
from ..blocks.reorder import reordered
from ..checks.ladder import tolerance
from ..errors import AccuracyWarning, QbdError, Remedy
from ..hmatrix.matrix import HMatrix, from_tree
from ..markov.jumps import JumpChain
from ..markov.naming import counted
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
from ..routes.levels.layout import Layout
from ..routes.levels.route import LevelRoute
from ..routes.protocol import Settings
from .boundary import describe, level_runs
from .routing import LEVELS_FIRST, LIKELY_FIRST, Routing

if TYPE_CHECKING:
    from .qbd import QBD

# The route by levels adds three factorizations as large as G. Above so many bytes it is worth a
# look whether few states are likely.
_LARGE_G = 250_000_000


class Solution:
    """The result of `QBD.solve`: the matrix G, its checks, and what follows from it.

    Each attribute is computed on first use. `G`, `R` and `U` are always `HMatrix`, whichever engine
    ran; their `toarray()` gives NumPy arrays.

    Examples
    --------
    >>> from qbdh2 import QBD
    >>> solution = QBD(down=2, local=-3, up=1).solve()
    >>> solution.converged, solution.R.toarray().round(12)
    (True, array([[0.5]]))
    """

    def __init__(
        self,
        model: QBD,
        chain: JumpChain,
        passage: FirstPassage,
        known_residual: float | None = None,
    ) -> None:
        """`chain` is that of the model's repeating levels, in the user's order."""
        self._model, self._chain, self._passage = model, chain, passage
        self._known_residual = known_residual

    @property
    def model(self) -> QBD:
        """The QBD that was solved."""
        return self._model

    @lazy
    def G(self) -> HMatrix:
        """`G[i, j]` is the chance, from phase i, of first entering the level below in phase j."""
        return self._in_users_order(self._passage.g)

    def _in_users_order(self, tree: Tree) -> HMatrix:
        return from_tree(tree, self.eps, self._passage.chain.order)

    @property
    def eps(self) -> float:
        """The threshold of the solve."""
        return self._passage.arithmetic.eps

    @property
    def engine(self) -> str:
        """The engine that ran: "hodlr", "dense" or "h2lib"."""
        return self._passage.run.engine

    @property
    def method(self) -> str:
        """How G was found: "reduction" or "contour"."""
        return self._passage.run.method

    @property
    def shifted(self) -> bool:
        """Whether [the shift](accuracy.md#the-shift) was used."""
        return self._passage.run.shift != NONE

    @property
    def history(self) -> tuple[StepRecord, ...]:
        """A record of each step, with `step`, `down_norm`, `up_norm`, `rank` and `seconds`.

        The norms are the inf-norms of the reduced blocks, and the rank is the largest that the step
        met. After [a contour solve](contour.md), the norms say how much each refinement changed.
        """
        return self._passage.run.history

    @property
    def steps(self) -> int:
        """The number of steps of cyclic reduction, or of refinements of the contour."""
        return len(self.history)

    @property
    def converged(self) -> bool:
        """Whether the iteration finished, with an error estimate of at most `sqrt(eps)`."""
        return self._passage.converged

    @property
    def error_estimate(self) -> float:
        """An estimate from above of the inf-norm of the error of G. It may cost a second run."""
        return self._passage.error_estimate

    @lazy
    def residual(self) -> float:
        """The inf-norm of what G leaves of its equation, with rows scaled to probabilities.

        It comes from the blocks as given. Above 2,048 phases it is taken over the rows that a
        hierarchical product finds worst. A small residual [does not make G right](accuracy.md#g).
        """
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
        """The matrix `local + up G`, in the model's own units."""
        chain, ar = self._passage.chain, self._passage.arithmetic
        u = ar.scaled(u_matrix(chain, self._passage.g, ar), chain.rates)
        if self._model.time == DISCRETE:
            u.add_to_diagonal(np.ones(chain.size))
        return self._in_users_order(u)

    @lazy
    def R(self) -> HMatrix:
        """The minimal solution of `R = up + R local + R R down`, with 0 on the left for rates."""
        return self._in_users_order(rate_matrix(self._passage))

    def stationary(self, rtol: float | None = None, progress: bool = False) -> Stationary:
        """The stationary distribution, from this G.

        Where a hierarchical G takes over 250 MB, and few states are likely, they are
        [solved alone](routes.md), and as accurately. G then serves the questions that need it.

        Parameters
        ----------
        rtol : float, optional
            The relative tolerance of every number; by default the larger of 1e-6 and `sqrt(eps)`.
        progress : bool
            Whether to show a progress bar if a question needs the chain to be solved again.

        Returns
        -------
        Stationary
            It answers questions about means, tails, rates and waiting times.

        Raises
        ------
        UnstableError
            Unless the chain is positive recurrent.
        """
        pi = self._stationary(tolerance(rtol, self.eps), _gate.flag(progress, "progress"))
        if not self._passage.run.finished:
            finding = f"G has not converged: its error is estimated at {self.error_estimate:.1e}"
            warn(AccuracyWarning(finding))
        return pi

    def _stationary(self, rtol: float, progress: bool = False) -> Stationary:
        model, passage, boundary = self._model, self._passage, self._model.boundary
        if not passage.phases.is_stable:
            require_stable(self._chain, passage.phases)
        if (count := passage.phases.count) > 1 and boundary is None:
            raise QbdError(
                f"the stationary distribution is not unique: the phases are reducible, with "
                f"{count} closed classes",
                Remedy.JOIN_CLASSES,
            )
        blocks = {-1: model.down, 0: model.local, 1: model.up}
        description = describe(blocks, boundary, model.time, None)
        layout = Layout.plain(description, level_runs(self._chain, model.up, boundary))
        if boundary is None:
            layout.marginal = lambda: passage.phases.exact_marginal
        ar = passage.arithmetic
        settings = Settings(ar.eps, leaf_size=ar.leaf_size, workers=ar.workers, progress=progress)
        route = LevelRoute(lambda _: layout, settings, passage)
        # Such a chain has no fault that a first attempt could show.
        is_sound = boundary is None and ar.leaf_size >= self._chain.size
        routing = Routing(description, route, rtol, is_sound=is_sound)
        is_large = passage.g.nbytes > _LARGE_G and ar.leaf_size < self._chain.size
        method = LIKELY_FIRST if is_large else LEVELS_FIRST
        return routing.stationary(method, partial(self._stationary, rtol))

    def __repr__(self) -> str:
        work = f"{counted(self.steps, 'step')} of {self.engine}"
        if self.method != REDUCTION:
            work = f"{counted(self.steps, 'refinement')} of a contour"
        # The checks can cost a second run, so only those that were already made are shown.
        known, verdict = vars(self._passage), ""
        if "converged" in known:
            verdict += ", converged" if self.converged else ", not converged"
        if "error_estimate" in known:
            verdict += f", error estimate {self.error_estimate:.1e}"
        return f"<Solution with {counted(self._model.size, 'phase')}, after {work}{verdict}>"


def first_passage_of(solution: Solution) -> FirstPassage:
    return solution._passage  # noqa: SLF001
