"""The rest of a course, with the levels that repeat as a generating function.

Arnoldi's method and its bound are as on listed states. The course is followed twice, on two rules
whose points lie between each other, and their difference measures the error of the quadrature.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr

from ..._machine import memory_bytes
from ..._types import Floats
from ...errors import ConvergenceError, QbdError
from ...native.listing import States
from ...native.transient import Generator
from ...passage.contour.circle import Circle
from ..protocol import Attempt
from ..states.table import Table
from ..transform.crew import Crew
from ..transform.cut import Cut, LongerPeriodError
from ..transform.fold import Fold
from ..transform.points import Rule
from . import costs
from .course import REACH, Leg
from .krylov import MOST_STEPS, SHIFTS, Basis
from .resolvent import Resolvent, Sampling
from .start import Process
from .truncation import Lister, Truncation
from .unlisted_attempt import Sampled, UnlistedAttempt

# The logarithm of the error falls by this much for each point on a unit of the circle's length.
_GAIN, _MORE_POINTS, _MOST_POINTS = 3.9, 1.4, 160
# The circle keeps this share of its logarithm, as further phases may narrow the annulus. A listed
# state's power of the radius is at most exp of the second figure.
_INWARDS, _HIGHEST_POWER = 0.7, 8.0
# The annulus must reach so many times as far as the circle. A claim that the levels repeat is
# tested until the power of the radius is exp of the second figure.
_BEYOND, _DEPTH = 1.3, 25
# No budget is below this. A sum of squares may be off by so many budgets.
_LEAST_BUDGET, _OF_SQUARES = 1e-11, 10
# Of a budget, for each span: the loss, and Arnoldi's bound.
_SHARE = 0.05
# It must be this much cheaper, as a small probability will need the listed states after all.
HANDICAP = 2
# Rounding grows with the horizon, which may be so many times the time so far.
_FARTHEST = 1e8
_LEAST_REACH, _LONGEST_PERIOD, _SPARE = 1.0, 16, 1.1


class _Phases(NamedTuple):
    """Some states of the fold: for their growth, and as matrices."""

    truncation: Truncation
    cut: Cut

    @property
    def losses(self) -> Floats:
        """The rates of the moves that the cut turns aside, which count as lost."""
        return self.truncation.generator.losses[1:][self.cut.order]


class _Run(NamedTuple):
    """On one rule: the row at some time, and its integral up to then if that is wanted."""

    sampling: Sampling
    rows: Floats

    @property
    def folded(self) -> Floats:
        return self.sampling.folded(self.rows[0])

    def on(self, cut: Cut) -> _Run:
        """A cut with further states."""
        old, new = self.sampling.cut, Sampling(cut, self.sampling.rule)
        places, rows = cut.places(old.levels, old.phases), []
        for row in self.rows:
            lower, values = np.zeros(cut.lower), np.zeros((len(new.rule.log_z), cut.size), complex)
            own = self.sampling.parts(row)
            lower[places[: old.lower]], values[:, places[old.lower :] - cut.lower] = own
            rows.append(new.row(lower, values))
        return _Run(new, np.array(rows))


class _Stride(NamedTuple):
    """A span of one run, with the `wanted` rows, and what it has lost and left unsettled."""

    run: _Run
    wanted: Floats
    lost: float
    error: float


class Unlisted:
    """Takes over at the end of a leg. `integral` is that of the vector up to then, if wanted."""

    def __init__(self, process: Process, leg: Leg, integral: Floats | None, budget: float) -> None:
        self._process, self._leg, self._budget = process, leg, max(budget, _LEAST_BUDGET)
        self._vectors = [leg.span.end] if integral is None else [leg.span.end, integral]
        self._begin, listing = leg.begin + leg.span.length, process.table.listing
        self._levels = listing.levels[leg.span.truncation.states]
        self._listed_phases = listing.phases[leg.span.truncation.states]

    def attempts(self, times: Floats) -> list[Callable[[], Attempt]] | None:
        """None if it is too early, and an empty list if the method does not suit the chain."""
        if times[-1] > _FARTHEST * self._begin:
            return None
        try:
            phases, is_tried = self._first_phases(), False
            circle = self._circle(phases.cut, times[-1])
            count = math.ceil(circle.length * -math.log(self._budget) / _GAIN)
            while count <= _MOST_POINTS and self._is_cheaper(phases.cut, circle, count, times[-1]):
                if runs := self._first_runs(phases.cut, circle, count):
                    if found := self._followed(phases, circle, runs, times):
                        return found
                    is_tried = True
                count = math.ceil(_MORE_POINTS * count)
        except (QbdError, LongerPeriodError):
            return []
        return [] if is_tried else None

    def _first_phases(self) -> _Phases:
        assert self._process.repeats
        first, period, is_claimed = self._process.repeats
        while True:
            self._fold = fold = Fold(self._process.table, first, period, is_claimed=is_claimed)
            self._lister = Lister(table := Table(fold))
            found = table.listing.find(fold.folded(self._levels), self._listed_phases)
            states, places = np.unique(found, return_inverse=True)
            if not table.may_ask(states):
                raise ConvergenceError("the rule fails in the first level that repeats", None)
            own = Truncation(states, Generator.on(table.listing, states))
            try:
                return self._widened(
                    own, np.bincount(places, self._vectors[0][1:]).astype(float), 1.0
                )
            except LongerPeriodError as error:
                if (period := period * error.args[0]) > _LONGEST_PERIOD:
                    raise

    def _true(self, states: States) -> States:
        listing = self._lister.table.listing
        return self._fold.true.listing.find(listing.levels[states], listing.phases[states])

    def _widened(self, old: Truncation, weights: Floats, factor: float) -> _Phases:
        new = self._lister.widened(old, np.r_[0, weights], factor) or old
        cut = Cut(self._fold, self._true(new.states))
        if self._lister.obstacle or not (cut.lower and cut.size and cut.depth and cut.rates.all()):
            raise ConvergenceError("the phases have no transform", None)
        return _Phases(new, cut)

    def _circle(self, cut: Cut, horizon: float) -> Circle:
        """The generating function stays moderate on it up to the horizon."""
        pencil = replace(cut.pencil, ending=1 / horizon / cut.rates)
        if (widest := pencil.circle(None, Crew(self._process.workers))) is None:
            raise ConvergenceError("the level rises too fast", None)
        highest = max(int(self._fold.tiers(self._levels).max()), 1)
        log_radius = min(_INWARDS * widest.log_radius, _HIGHEST_POWER / highest)
        return Circle(log_radius, log_radius)

    def _is_cheaper(self, cut: Cut, circle: Circle, count: int, horizon: float) -> bool:
        """The listed levels would spread as by diffusion, as far as the circle allows."""
        truncation, highest = self._leg.span.truncation, self._fold.tiers(self._levels).max()
        farthest = _HIGHEST_POWER / circle.log_radius / max(highest, 1)
        spread = min(math.sqrt(horizon / self._begin), farthest)
        rate = 1.0 if self._process.is_discrete else truncation.fastest
        listed = costs.of_listed(truncation, cut.pencil.plan, rate, horizon - self._begin)
        return HANDICAP * costs.of_transform(cut.pencil.plan, cut.lower, count) < spread * listed

    def _first_runs(self, cut: Cut, circle: Circle, count: int) -> list[_Run]:
        """Only if both rules give back the sums of the listed probabilities, and of squares.

        Both could miss a narrow peak, as of levels that nearly recur, but the squares show it.
        """
        tiers, vector, runs = self._fold.tiers(self._levels), self._vectors[0][1:], []
        places, is_up = cut.places(self._fold.folded(self._levels), self._listed_phases), tiers >= 0
        distinct, which = np.unique(tiers[is_up], return_inverse=True)
        pattern, shape = (places[is_up] - cut.lower, which), (cut.size, len(distinct))
        by_tier = [csr_array((own[1:][is_up], pattern), shape) for own in self._vectors]
        sums = [
            np.bincount(places, own[1:], len(cut.states)).astype(float) for own in self._vectors
        ]
        squares = np.square(vector * np.exp(np.maximum(tiers, 0) * circle.log_radius)).sum()
        for with_ends in (False, True):
            sampling = Sampling(cut, Rule.on(circle, count, with_ends=with_ends))
            powers, pairs = (
                np.exp(np.outer(distinct, sampling.rule.log_z)),
                zip(sums, by_tier, strict=True),
            )
            rows = np.array([sampling.row(a[: cut.lower], (b @ powers).T) for a, b in pairs])
            runs.append(run := _Run(sampling, rows))
            of_squares = abs(rows[0] @ rows[0] / squares - 1) / _OF_SQUARES
            if not np.abs(run.folded - sums[0]).sum() + of_squares <= self._budget:
                return []
        return runs

    def _followed(
        self, phases: _Phases, circle: Circle, runs: list[_Run], times: Floats
    ) -> list[Callable[[], Attempt]]:
        """An empty list if the rules come to differ."""
        found, count = list[Sampled](), len(runs[0].sampling.rule.log_z)
        now, horizon, reach, leg = self._begin, float(times[-1]), REACH, self._leg
        lost = leg.span.end[0] + sum(leg.doubt) + leg.doubt.of_peak * leg.peak.sum()
        allowed, growth, gap, total = _SHARE * self._budget, 1.0, 0.0, leg.span.end[1:].sum()
        while now < horizon:
            if growth > 1:
                weights = phases.cut.as_given(np.abs(runs[0].folded))
                phases = self._widened(phases.truncation, weights, growth)
                runs = [run.on(phases.cut) for run in runs]
            self._require_circle(phases.cut, circle, count, horizon)
            spans = math.ceil(math.log(horizon / now) / math.log1p(reach))
            end = horizon if spans <= 1 else now * (horizon / now) ** (1 / spans)
            end, growth = math.ceil(end) if self._process.is_discrete else end, 1.0
            offsets = np.r_[times[(times > now) & (times <= end)], end] - now
            if not (strides := self._strides(runs, phases.losses, now, offsets)):
                if (reach := (end - now) / now / 3) < _LEAST_REACH:
                    raise ConvergenceError("the chain moves too much like clockwork", None)
                continue
            if strides[0].lost > allowed:
                growth = 2.0
                continue
            (first, second), before = strides, runs[0].folded
            runs, now = [first.run, second.run], end
            # Rounding that is common to both would show in the total.
            after = first.run.folded
            gap = max(gap, np.abs(after - second.run.folded).sum() + abs(after.sum() - total))
            if not gap <= self._budget:
                return []
            lost += first.lost + max(first.error, second.error)
            samplings = first.run.sampling, second.run.sampling
            pairs = zip(first.wanted, second.wanted, strict=True)
            found += [Sampled(samplings, pair, circle, gap, lost + gap) for pair in pairs]
            # The phases are taken to spread as they just have, with tails like a Gaussian's.
            spread = math.exp((entr(np.abs(after)) - entr(np.abs(before))).sum())
            growth = _SPARE * spread * math.sqrt(math.log(allowed) / math.log(first.lost + 1e-300))
        cut = phases.cut
        if self._fold.is_claimed:
            self._fold.require_repeats(cut.states[cut.lower :], math.ceil(_DEPTH / circle.margin))
        options = self._process.is_discrete, len(self._vectors) > 1
        timed = zip(found, times.tolist(), strict=True)
        return [partial(UnlistedAttempt, own, time, *options) for own, time in timed]

    def _require_circle(self, cut: Cut, circle: Circle, count: int, horizon: float) -> None:
        """Outside the annulus, both rules would agree on a wrong answer."""
        pencil = replace(cut.pencil, ending=1 / horizon / cut.rates)
        fits = 32 * count * (pencil.plan.values + 2 * MOST_STEPS * cut.size) < memory_bytes() / 2
        if not fits or pencil.tilted(_BEYOND * circle.log_radius, self._process.workers) is None:
            raise ConvergenceError("the circle does not suit the further phases", None)

    def _strides(
        self, runs: list[_Run], losses: Floats, now: float, offsets: Floats
    ) -> list[_Stride]:
        """To the last offset: none unless all settle, and only the first if that loses too much."""
        is_discrete, allowed = self._process.is_discrete, _SHARE * self._budget
        length, times_m, strides = float(offsets[-1]), None, []
        tick = partial(self._leg.tick, now - self._leg.begin)
        for sampling, (start, *integral) in runs:
            times_m = Resolvent(sampling, length / SHIFTS, self._process.workers, times_m)
            basis = Basis(start, times_m, length, is_discrete)
            size, found = basis.best(sampling.mass, allowed, tick)
            if found is None or size > self._budget:
                return []
            rows = basis.norm * basis.rows[: len(found.a)]
            flows = [sampling.folded(row) @ losses for row in basis.rows[: len(rows) + 1]]
            leaks = basis.leaks(found, np.array(flows))
            lost = float(found.summed(np.abs(found.samples @ leaks))[-1])
            wanted = found.at(offsets, is_discrete, bool(integral)) @ rows + sum(integral)
            ends = [found.at(offsets[-1:], is_discrete)[0] @ rows, *[wanted[-1]] * len(integral)]
            error = sampling.mass(basis.errors(found, len(found.times) - 1))
            strides.append(_Stride(_Run(sampling, np.array(ends)), wanted[:-1], lost, error))
            if strides[0].lost > allowed:
                break
        return strides
