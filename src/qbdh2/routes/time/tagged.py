"""A customer's time as a passage of its own chain, whose level is its position."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..._gate import ROUNDOFF
from ..._lazy import lazy
from ..._types import Floats
from ...errors import OutOfRangeError, QbdError, TooLargeError
from ...markov.description import Description, Stretch
from ...markov.rows import CONTINUOUS
from ...native.fronts import Factors, plan_within
from ..law import DECISIVE_TAIL, Chances, Query
from ..little import Little
from ..protocol import Evidence, Rung, Unresolved
from ..rewards import Reward
from ..states.attempt import ListedAttempt
from ..states.blocks import BlockSpace
from .customers import Customers, by_levels, by_states
from .passage import ByTime, passages_until
from .start import Process, Start
from .target import TargetTable

# This gives the course a budget far below the absolute tolerance of a customer's probabilities.
_RTOL = 1e-10
_MOST_OPERATIONS = 5e11
_KEPT_HORIZONS = 4


class Tagged(Little):
    """For any attempt that lists its states, or that has them by levels."""

    @lazy
    def _longest_rise(self) -> int:
        if not isinstance(self._attempt, ListedAttempt):
            return int(self._attempt.description.longest_jump)  # type: ignore[attr-defined]
        sites = self._attempt.sites
        sources, moves = (listing := sites.table.listing).moves_of(sites.states)
        return int((listing.levels[listing.targets[moves]] - sites.levels[sources]).max(initial=0))

    @lazy
    def _customers(self) -> Customers:
        if isinstance(self._attempt, ListedAttempt):
            return by_states(self._attempt, self._servers)
        return by_levels(self._attempt, self._servers)  # type: ignore[arg-type]

    @lazy
    def _factors(self) -> Factors:
        """Of the time in each phase until the next departure."""
        stay, size = self._customers.stay.tocoo(), self._customers.stay.shape[0]
        if (plan := plan_within(size, stay.row, stay.col, _MOST_OPERATIONS)) is None:
            raise TooLargeError(
                f"a customer's time depends on {size:,} phases, which are too many to eliminate",
                "mean(), cdf and sf need no elimination",
            )
        return Factors(plan, stay.data, self._customers.fall.sum(axis=1))

    def moment(self, k: int) -> Evidence:
        if k == 1 or (self._customers and not self._little.value):
            return self._little
        _, fall, arrivals, astray = self._customers
        moments, totals = np.zeros((k + 1, fall.shape[0])), np.zeros(k + 1)
        moments[0] = 1
        for rates in self._shown(arrivals):
            for j in range(1, k + 1):
                earned = j * moments[j - 1] + fall @ moments[j]
                moments[j] = self._factors.solve(earned, from_left=False)
            totals += moments @ rates
        mean, value = (totals[[1, k]] / self._throughput.value).tolist()
        if not value < math.inf:
            raise OutOfRangeError("the moment overflows")
        relative = k * abs(mean / self._little.value - 1) + k * ROUNDOFF * arrivals.size
        hidden = Unresolved(astray, 1 / self._throughput.value, float(moments[k].max()), True)
        found = Evidence(value, value, 0.0, (hidden, Unresolved(relative, 1.0, value, True)))
        # Each customer present adds moment k - 1 of what is left of its time.
        present = self._attempt.evidence(Reward(k, self._servers + 1))
        return found.plus_relative_errors(present).plus_relative_errors(self._throughput)

    @lazy
    def _process(self) -> Process:
        stay, fall, arrivals, _ = self._customers
        phases, (positions, places) = np.arange(stay.shape[0]), arrivals.nonzero()
        waiting = Stretch({-1: fall, 0: stay}, phases, len(arrivals))
        space = BlockSpace(Description([Stretch({}, phases), waiting], CONTINUOUS))
        start = Start(
            positions + 1, places, phases.tolist(), arrivals[positions, places] / arrivals.sum()
        )
        table = TargetTable(space, 0)
        return Process(table, lambda _: start, lambda own: own.places, False, 1, self._progress)

    @lazy
    def _by_horizon(self) -> Callable[[float], ByTime | QbdError | None]:
        @lru_cache(_KEPT_HORIZONS)
        def law(horizon: float) -> ByTime | QbdError | None:
            return passages_until(self._process, _RTOL, horizon).attempt(Rung(0))

        return law

    def _later_chances(self, t: Floats, query: Query) -> Chances:
        rate, (_, _, arrivals, astray) = self._throughput.value, self._customers
        waits, errors = min(float(arrivals.sum()) / rate, 1.0), list[tuple[Floats, Evidence]]()
        survival = np.zeros(len(t))
        if waits and query.horizon < math.inf:
            if not isinstance(law := self._by_horizon(query.horizon), ByTime):
                raise law or OutOfRangeError
            values, parts = law.chances(t, query._replace(is_lower=False))
            survival, errors = waits * values, [(waits * shares, own) for shares, own in parts]
        unsure = np.maximum(np.minimum(survival, 1 - survival), DECISIVE_TAIL)
        errors.append((unsure, self._sensitivity(float(unsure.min()))))
        hidden = Unresolved(astray, 1 / rate, 1.0, True)
        errors.append((np.ones(len(t)), Evidence(1.0, 1.0, 0.0, (hidden,))))
        return Chances(1 - survival if query.is_lower else survival, errors)
