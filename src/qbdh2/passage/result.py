"""G, with what is known of its error."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._lazy import lazy
from ..engines.arithmetic import Arithmetic
from ..engines.select import CHEAPLY_DENSE, DENSE_REACH, fits_densely
from ..hmatrix.norms import EXACT_AREA
from ..markov.jumps import JumpChain
from ..markov.phases import Phases
from ..native import blas
from ..native.tree import Tree, long_computation
from .contour.band import is_narrow
from .contour.integral import error_of
from .evidence import Evidence, examine, examine_dense
from .run import Run
from .second_run import measure_error

# A bound within this factor of the least possible error is not worth a second run.
_TIGHT = 1e3


class FirstPassage:
    """The checks are made on first use, unless `known_error` holds the outcome of earlier ones."""

    def __init__(
        self,
        chain: JumpChain,
        phases: Phases,
        g: Tree,
        ar: Arithmetic,
        run: Run,
        known_error: float | None = None,
    ) -> None:
        self.chain, self.phases, self.g, self.run = chain, phases, g, run
        self.arithmetic = replace(ar, leaf_size=g.leaf_size)
        self._known_error = known_error

    @lazy
    def evidence(self) -> Evidence:
        chain, g = self.chain, self.g
        with long_computation(), np.errstate(all="ignore"):
            is_plain = g.leaf_size == g.size <= DENSE_REACH and self.phases.is_stable
            found = examine_dense(chain, g, self.arithmetic.workers) if is_plain else None
            return found or examine(chain, g, self.arithmetic)

    @lazy
    def converged(self) -> bool:
        if not self.run.finished:
            return False
        goal = math.sqrt(self.arithmetic.eps)
        if self._known_error is None and (self.evidence.bound <= goal or self._by_contour <= goal):
            return True
        return self.error_estimate <= goal

    @lazy
    def error_estimate(self) -> float:
        if self._known_error is not None:
            return self._known_error
        ar, g, evidence = self.arithmetic, self.g, self.evidence
        estimate = evidence.bound
        tight = min(_TIGHT * max(ar.eps, evidence.least), math.sqrt(ar.eps))
        if estimate > tight:
            estimate = min(estimate, max(self._by_contour, 4 * evidence.least))
        if estimate > tight:
            estimate = min(estimate, max(self._measured_error(), 4 * evidence.least))
        if not estimate < 1:
            # The exact G has norm at most 1.
            return 1 + float(g.abs_row_sums(EXACT_AREA, ar.workers).max())
        return estimate

    @lazy
    def _by_contour(self) -> float:
        """At a small part of the cost of a second run, but with wider margins."""
        chain, ar = self.chain, self.arithmetic
        if chain.size <= CHEAPLY_DENSE or not self.run.finished or not is_narrow(chain):
            return math.inf
        with blas.single_threaded():
            return error_of(chain, self.phases, self.g, ar, _TIGHT * ar.eps)

    def _measured_error(self) -> float:
        ar, size, goal = self.arithmetic, self.chain.size, math.sqrt(self.arithmetic.eps)
        coarseness = min(ar.eps, self.evidence.least)
        measure = partial(measure_error, self.chain, self.phases, self.g, self.run, coarseness)
        dense = replace(ar, leaf_size=size)
        if size <= CHEAPLY_DENSE:
            return measure(dense).estimate
        found = measure(ar)
        # Only dense arithmetic can rule out what both runs may have truncated away.
        looks_right = self.run.finished and found.of_distance <= goal < found.estimate
        if looks_right and ar.leaf_size < size and fits_densely(size):
            return measure(dense).estimate
        return found.estimate
