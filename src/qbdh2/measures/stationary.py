"""The stationary distribution: level n + 1 is level n times R = up inverse(-U).

R is never formed. With P = -U - up, sums over all levels follow from
R inverse(I - R) = up inverse(P).
"""

from __future__ import annotations

import math
import warnings
from itertools import pairwise
from typing import Any

import numpy as np

from .. import _gate
from .._lazy import lazy
from .._machine import require_memory
from .._types import Floats
from ..errors import (
    AccuracyWarning,
    OutOfRangeError,
    QbdError,
    Remedy,
    SingularMatrixError,
    UnstableError,
)
from ..hmatrix import blas
from ..hmatrix.blocks import times, to_tree
from ..hmatrix.native import Factors, Tree
from ..levels.level_zero import level_zero
from ..markov.phases import POSITIVE, SUBSTOCHASTIC
from ..markov.roots import middle_root
from ..markov.rows import TYPING
from ..passage.evidence import u_matrix
from ..passage.shift import EARLY

# Beyond this many levels, squaring R is cheaper than walking.
_LONGEST_WALK = 4096


def require_stable(model: Any) -> None:
    chain, phases = model.jump_chain, model.phase_process
    if chain.defect.any():
        row = int(chain.defect.argmax())
        hints = [Remedy.NORMALIZE] if chain.defect[row] <= TYPING else []
        raise UnstableError(
            f"a {SUBSTOCHASTIC} model has no stationary distribution: row {row} falls short by "
            f"{chain.defect[row] * chain.rates[row]:.3g}",
            *hints,
            place=(row,),
        )
    if (drift := phases.drifts.max()) >= 0:
        kind = f"is {model.recurrence}" if phases.count == 1 else "has an unstable class of phases"
        raise UnstableError(
            f"the chain {kind}, with drift {drift:.6g}; a stationary distribution needs it to be "
            f"{POSITIVE}, with a negative drift"
        )
    if phases.count > 1 and model.boundary is None:
        raise QbdError(
            f"the stationary distribution is not unique: the phases are reducible, with "
            f"{phases.count} closed classes",
            Remedy.JOIN_CLASSES,
        )


class Stationary:
    """Probabilities are accurate to about eps in absolute terms, and none is negative."""

    def __init__(self, solution: Any) -> None:
        require_stable(solution.model)
        self._solution, self._chain = solution, solution.model.jump_chain
        self._holding: Floats = self._chain.rates.min() / self._chain.rates
        with blas.single_threaded():
            doubt = self._solve()
        if not solution.converged:
            message = (
                f"G has not converged: its error is estimated at {solution.error_estimate:.1e}"
            )
        elif doubt > math.sqrt(solution.eps):
            message = (
                f"the stationary probabilities may be off by {min(doubt, 1):.1e}: the chain is "
                "nearly unstable, or its phases form groups that it rarely moves between"
            )
        else:
            return
        warnings.warn(message, AccuracyWarning, stacklevel=3)

    def _solve(self) -> float:
        """Vectors of levels above 0 count jumps; times `_holding` they are probabilities."""
        solution, chain = self._solution, self._chain
        model, g, eps, workers = (
            solution.model,
            solution.G.tree,
            solution.eps,
            solution.passage.arithmetic.workers,
        )
        ones = np.ones(chain.size)
        waiting = u_matrix(chain, g, solution.passage.arithmetic).scaled(-ones, workers=workers)
        # G is stochastic, which fixes the row sums of U.
        waiting.add_to_diagonal(chain.down_sums - waiting.apply(ones, workers))
        exact_signs = g.leaf_size == g.size and solution.passage.run.shift != EARLY
        zero = level_zero(model, g, waiting, eps, workers, exact_signs=exact_signs)
        if math.isinf(zero.condition):
            raise SingularMatrixError(
                "the stationary distribution is not unique, or not to working precision: the "
                "states of level 0 form groups that never, or almost never, reach one another"
            )
        up = to_tree(chain.up, g.leaf_size, eps, workers)
        passage = Tree.combine([(1.0, waiting, None), (-1.0, up, None)], eps, workers)
        self._sojourn = waiting.factor(eps, workers)
        del waiting, up
        self._passage = passage.factor(eps, workers)

        above = self._solve_left(self._passage, zero.inflow)
        probabilities = zero.probabilities * chain.rates.min()
        total = probabilities.sum() + np.sum(above * self._holding)
        self._zero: Floats = probabilities / total
        self._above: Floats = above / total
        self._first: Floats = self._solve_left(self._sojourn, zero.inflow) / total
        self._last = (1, self._first)

        # Errors in P grow with the mean number of jumps that it takes to fall one level.
        waits = self._passage.apply(ones, workers)
        wait = np.sum(self._above * np.abs(waits)) / max(self._above.sum(), 1e-300)
        accuracy = _gate.ROUNDOFF if g.leaf_size == g.size else max(eps, _gate.ROUNDOFF)
        return float(accuracy * max(zero.condition, wait)) if waits.min() > 0 else 1.0

    def _solve_left(self, factors: Factors, row: Floats) -> Floats:
        return np.maximum(
            factors.apply(row, self._solution.passage.arithmetic.workers, transpose=True), 0
        )

    def _rise(self, factors: Factors, row: Floats) -> Floats:
        workers = self._solution.passage.arithmetic.workers
        with blas.single_threaded():
            return self._solve_left(factors, times(self._chain.up, row, workers, transpose=True))

    def _jumps(self, n: int) -> Floats:
        at, row = self._last if self._last[0] <= n else (1, self._first)
        if n - at > _LONGEST_WALK:
            return self._leap(row, n - at)
        for _ in range(n - at):
            if not row.any():
                break
            row = self._rise(self._sojourn, row)
        self._last = (n, row)
        return row

    def _leap(self, row: Floats, levels: int) -> Floats:
        """row @ R^levels, with R^k = up (S up)^(k-1) S for S = inverse(-U)."""
        eps, workers = self._solution.eps, self._solution.passage.arithmetic.workers
        up = to_tree(self._chain.up, self._sojourn.leaf_size, eps, workers)
        power = Tree.combine([(1.0, self._sojourn, up)], eps, workers)
        row, levels = up.apply(row, workers, transpose=True), levels - 1
        while levels and row.any():
            if levels % 2:
                row = np.maximum(power.apply(row, workers, transpose=True), 0)
            if levels := levels // 2:
                power = Tree.combine([(1.0, power, power)], eps, workers)
        return self._solve_left(self._sojourn, row)

    def level(self, n: int) -> Floats:
        """The probabilities of the phases of level n."""
        n = _gate.count(n, "n", 0)
        return self._jumps(n) * self._holding if n else self._zero.copy()

    def level_probabilities(self, count: int) -> Floats:
        """P(level = n) for n = 0, ..., count - 1."""
        count = _gate.count(count, "count", 0)
        require_memory(count, f"{count:,} probabilities", "use tail(n)")
        probabilities = np.zeros(count)
        for n in range(count):
            probabilities[n] = self.level(n).sum()
            if n and not probabilities[n]:
                break
        return probabilities

    @lazy
    def _tail_weights(self) -> Floats:
        workers = self._solution.passage.arithmetic.workers
        with blas.single_threaded():
            later = times(self._chain.up, self._passage.apply(self._holding, workers), workers)
        return self._holding + np.maximum(later, 0)

    def tail(self, n: int) -> float:
        """P(level >= n), summed upwards so that a small tail suffers no cancellation."""
        n = _gate.count(n, "n", 0)
        return min(1.0, float(np.sum(self._jumps(n) * self._tail_weights))) if n else 1.0

    def moment(self, k: int) -> float:
        """E[level ** k], from the binomial moments E[C(level - 1, j)]."""
        k = _gate.count(k, "k", 0, 150)
        if not k:
            return 1.0
        # n^k is the sum over j of its j-th difference at 1, times C(n - 1, j).
        differences = [n**k for n in range(1, k + 2)]
        total, row = 0.0, self._above
        for j in range(k + 1):
            row = self._rise(self._passage, row) if j else row
            total += float(differences[0]) * float(np.sum(row * self._holding))
            differences = [b - a for a, b in pairwise(differences)]
        if not math.isfinite(total):
            raise OutOfRangeError(f"moment {k} overflows double precision")
        return total

    def phase_marginal(self) -> Floats:
        """The distribution of the phase. A level 0 of another size has no part in it."""
        above = self._above * self._holding
        return above + self._zero if len(self._zero) == len(above) else above

    @lazy
    def decay_rate(self) -> float:
        """The spectral radius of R, at which the tail decays in the end."""
        return 1 / middle_root(self._chain, self._solution.model.phase_process, 1)

    def __repr__(self) -> str:
        return f"<Stationary distribution with {self._chain.size} phases>"
