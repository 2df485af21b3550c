"""One run of cyclic reduction on a chain, from its blocks to G, and the rule that ends it.

The rule looks at the reduced blocks. A residual can be tiny while G is far off.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._gate import FINEST_EPS, ROUNDOFF
from ..engines.base import Engine
from ..engines.select import is_dense, load_block
from ..markov.jumps import JumpChain
from ..markov.phases import Phases
from ..native.tree import Tree
from ..reduction.history import Recorder, StepRecord
from ..reduction.signed import Outcome, run_signed
from .sequences import BreakdownError, MarkovReduction
from .shift import EARLY, LATE, NONE, Landing, shifted_reduction

REDUCTION, CONTOUR = "reduction", "contour"

# Within this many times eps, an error that has stopped falling is the noise of truncation.
_NOISE = 1000
# Quadratic convergence takes an error from eps to underflow in this many steps.
_STEPS_FOR_SMALL_ENTRIES = 5
# Dense steps add no error, but 2^200 levels are more than any chain with a meaning spans.
_MOST_DENSE_STEPS = 200


class Run(NamedTuple):
    """How a run went. `remaining` is the error that further steps would have removed."""

    engine: str
    shift: str
    history: tuple[StepRecord, ...]
    remaining: float
    finished: bool
    broke_down: bool
    method: str = REDUCTION

    @property
    def subtracts(self) -> bool:
        """Then even a dense G has lost the digits of its small entries."""
        return self.shift == EARLY or self.method == CONTOUR


def useful_steps(engine: Engine, size: int) -> int:
    """Each step doubles the levels covered, and with them the weight of every truncation."""
    if is_dense(engine, size):
        return _MOST_DENSE_STEPS
    return math.ceil(-math.log2(max(engine.eps, FINEST_EPS))) + 6


def find_g(
    chain: JumpChain,
    phases: Phases,
    engine: Engine,
    limit: int,
    *,
    shift: str,
    exactly: bool,
    progress: bool = False,
) -> tuple[Tree, Run]:
    """Take `limit` steps if `exactly`, and otherwise stop as soon as the rest is below eps."""
    totals = np.ones(chain.size)
    with engine.running():
        if shift == EARLY:
            reduction = shifted_reduction(chain, phases, engine)
            outcome = run_signed(reduction, chain.size, limit, exactly=exactly, progress=progress)
            del reduction
        else:
            with Recorder(progress, limit if exactly else None) as recorder:
                markov = _MarkovRun(chain, phases, engine, may_land=shift == LATE)
                outcome = markov.run(limit, recorder, exactly=exactly)
            shift = LATE if markov.landed else NONE
            totals = np.clip(markov.sequences.total_chances(outcome.factors), 0.5, 2)
            del markov
        g = engine.store(engine.divide(outcome.factors, load_block(engine, chain.down), -1.0))
        run = Run(engine.name, shift, *outcome[1:])
        del outcome
        sums = g.apply(np.ones(chain.size), engine.workers)
        g = g.given_up().scaled(1 / np.maximum(sums, totals), workers=engine.workers)
    return g, run


class _Descent:
    """A quantity that should fall to `goal`, but may come to rest on the noise above it."""

    def __init__(self, goal: float, noise: float) -> None:
        self._goal, self._noise = goal, noise
        self.value = math.inf
        self.stalled = False

    def reached(self, value: float) -> bool:
        self.stalled = 0.75 * self.value < value <= self._noise
        self.value = value
        return value <= self._goal or self.stalled


class _MarkovRun:
    def __init__(self, chain: JumpChain, phases: Phases, engine: Engine, *, may_land: bool) -> None:
        self.sequences, self._labels, self._eps = (
            MarkovReduction(chain, engine),
            phases.labels,
            engine.eps,
        )
        self._landing = Landing(self.sequences.reduction, chain.size) if may_land else None
        resolution = max(engine.eps, ROUNDOFF)
        self._rest = _Descent(engine.eps, _NOISE * resolution)
        self._spread = _Descent(10 * resolution, _NOISE * resolution)
        self._unfinished = self.sequences.unfinished(self._labels)
        self._spare_steps = _STEPS_FOR_SMALL_ENTRIES * is_dense(engine, chain.size)
        self._entry_tolerance = 10 * resolution
        self.landed = False

    def run(self, limit: int, recorder: Recorder, *, exactly: bool) -> Outcome:
        sequences, reduction = self.sequences, self.sequences.reduction
        ending, last, broke_down = None, None, False
        try:
            while sequences.steps < limit and not ending:
                sequences.begin_step()
                try:
                    norms = sequences.norms
                    if not exactly or sequences.steps == limit:
                        self._unfinished = sequences.unfinished(self._labels)
                        self._spare_steps *= sequences.steps < limit
                        ending = self._try_to_end(must_land=exactly)
                    if sequences.steps == limit and not ending:
                        last = sequences.ending(self._unfinished)
                    elif not ending:
                        sequences.end_step()
                finally:
                    recorder.record(*norms, reduction.rank)
        except BreakdownError:
            broke_down = True
            if exactly:
                # The bound for all phases as one class needs no further solve.
                self._unfinished = sequences.unfinished(np.zeros_like(self._labels))
        factors, remaining = ending or last or sequences.ending(self._unfinished)
        finished = bool(ending) or remaining <= self._eps
        return Outcome(factors, tuple(recorder.history), remaining, finished, broke_down)

    def _try_to_end(self, *, must_land: bool) -> tuple[object, float] | None:
        sequences = self.sequences
        # inverse(-hat) only enlarges the error, so there is no use in factoring hat earlier.
        may_stop = self._rest.reached(float(self._unfinished.max()))
        if may_stop and self._is_settled(landing=False):
            factors, remaining = sequences.ending(self._unfinished)
            if remaining <= (_NOISE if self._rest.stalled else 1) * self._eps:
                return factors, remaining
        landing = self._landing
        may_land = landing and (self._spread.reached(landing.spread()) or must_land)
        if landing and may_land and self._is_settled(landing=True):
            sequences.land(landing.distribution())
            self.landed = True
            return sequences.ending(self._spread.value * self._unfinished)
        if self._spare_steps and (may_stop or may_land):
            self._spare_steps -= 1
        return None

    def _is_settled(self, *, landing: bool) -> bool:
        """Dense arithmetic goes on until the small entries are right too."""
        return not self._spare_steps or self.sequences.entries_are_settled(
            self._unfinished, landing=landing, tolerance=self._entry_tolerance
        )
