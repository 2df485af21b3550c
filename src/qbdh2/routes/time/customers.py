"""What arrivals find, and how the phases move while they wait, from a stationary attempt.

A customer's *position* is the number of departures that it still waits for.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._machine import require_memory
from ..._types import Floats, Indices
from ...blocks.operations import Block, triplets
from ...errors import TooLargeError
from ...hmatrix.norms import probes
from ..levels.times.service import SAME, compare, service_above, several_servers, undetermined
from ..protocol import ByLevels
from ..rewards import Reward
from ..states.attempt import ListedAttempt
from ..states.space import Numbers
from ..tails import first_level_with_tail
from .lumping import classes_of, lumped

_MOST_STATES = 30_000_000
# The highest levels are left out as far as they have this share of the time.
_NEGLIGIBLE = 1e-18
# A level has all its usual phases listed if it has a state of this probability.
_LIKELY = 1e-7


class Customers(NamedTuple):
    """`fall` has the rates of departures between classes of phases, and `stay` all others.

    `arrivals` has the rates at which customers begin in each class, from position 1. `astray` is
    the rate of those who meet a phase whose moves are not known.
    """

    stay: csr_array
    fall: csr_array
    arrivals: Floats
    astray: float = 0.0


def _sparse(block: Block) -> csr_array:
    rows, cols, rates = triplets(block)
    return csr_array((rates, (rows, cols)), block.shape)


class _Tally:
    """The arrivals by position and class. Each customer of a batch has a position of its own."""

    def __init__(self, stay: csr_array, fall: csr_array, positions: int) -> None:
        self.classes = classes_of(stay, fall)
        self._stay, self._fall = lumped(stay, self.classes), lumped(fall, self.classes)
        self._stay.setdiag(0)
        self._stay.eliminate_zeros()
        self.count, positions = self._stay.shape[0], max(positions, 1)
        if positions * self.count > _MOST_STATES:
            raise TooLargeError(
                f"a customer may be at {positions:,} positions in {self.count:,} phases that "
                f"matter to it, which pass the limit of {_MOST_STATES:,} states",
                "mean() and cdf(0) need none of them",
            )
        require_memory(8 * positions * self.count, "a customer's states", "ask for the mean")
        self.arrivals = np.zeros((positions, self.count))

    def customers(self, astray: float = 0.0) -> Customers:
        return Customers(self._stay, self._fall, self.arrivals, astray)


def by_levels(attempt: ByLevels, servers: int) -> Customers:
    description = attempt.description
    service = service_above(description, servers)
    stop = max(first_level_with_tail(attempt, _NEGLIGIBLE), servers + 1)
    stop = max(stop, first_level_with_tail(attempt, _NEGLIGIBLE * _tail(attempt, servers)))
    positions = stop + description.longest_jump - servers
    tally = _Tally(_sparse(service.stay), _sparse(service.fall), positions)
    into: dict[tuple[int, int, int | None], csr_array] = {}
    for index, levels, rows in attempt.states(max(servers - description.longest_jump, 0), stop):
        for step, block in description.stretches[index].rises.items():
            for level, row in zip(levels.tolist(), rows, strict=True):
                if (last := level + step - servers) <= 0:
                    continue
                if (key := (index, step, description.index_at(level + step))) not in into:
                    phases = description.stretch_at(level + step).phases
                    classes = tally.classes[service.phases.searchsorted(phases)]
                    sources, cols, rates = triplets(block)
                    entries = rates, (classes[cols], sources)
                    into[key] = csr_array(entries, (tally.count, len(row)))
                tally.arrivals[max(last - step, 0) : last] += into[key] @ row
    return tally.customers()


def _tail(attempt: ByLevels, level: int) -> float:
    return max(attempt.mean(Reward(start=level)), 1e-200)


class _Moves(NamedTuple):
    """Those of listed states, each with the level and the phase that it leaves and enters."""

    sources: Indices
    levels: Indices
    steps: Indices
    phases: Numbers
    targets: Numbers
    rates: Floats


def by_states(attempt: ListedAttempt, servers: int) -> Customers:
    """A phase moves as it does at the highest level where it is listed."""
    (table, states), probabilities = attempt.sites, attempt.probabilities
    listing, levels, phases = table.listing, attempt.sites.levels, attempt.sites.phases
    sources, numbers = listing.moves_of(states)
    ends, rates = listing.targets[numbers], listing.rates[numbers]
    steps = listing.levels[ends] - levels[sources]
    moves = _Moves(sources, levels[sources], steps, phases[sources], listing.phases[ends], rates)
    highest = np.full(table.space.phase_count, servers)
    np.maximum.at(highest, phases, levels)
    places, is_known = (highest > servers).cumsum() - 1, highest > servers
    size, is_model = int(is_known.sum()), (moves.levels == highest[moves.phases])
    if not size:
        return Customers(csr_array((1, 1)), csr_array(np.ones((1, 1))), np.zeros((1, 1)))
    _require_determined(moves, levels, phases, probabilities, highest, servers)

    # A move into a phase that is not listed keeps the phase, and is counted as an error.
    is_waiting, is_astray = moves.levels > servers, ~is_known[moves.targets]
    is_last = (moves.levels == servers + 1) & (steps < 0)
    rows = places[moves.phases]
    cols = np.where(is_astray | is_last, rows, places[moves.targets])
    stay, fall = (
        csr_array((rates[own], (rows[own], cols[own])), (size, size))
        for own in (is_waiting & is_model & kind for kind in (steps >= 0, steps < 0))
    )
    flows, lasts = probabilities[sources] * rates, moves.levels + steps - servers
    astray = float(flows @ (np.maximum(lasts, 0) * is_astray))
    tally = _Tally(stay, fall, int(lasts.max()))
    is_rise = (steps > 0) & (lasts > 0) & ~is_astray
    for behind in range(int(steps.max())):
        own = is_rise & (steps > behind) & (lasts > behind)
        np.add.at(tally.arrivals, (lasts[own] - behind - 1, tally.classes[cols[own]]), flows[own])
    return tally.customers(astray)


def _require_determined(
    moves: _Moves,
    levels: Indices,
    phases: Numbers,
    probabilities: Floats,
    highest: Indices,
    servers: int,
) -> None:
    """As `service_above`: the levels above `servers` may differ in their arrivals alone."""
    count, probe = len(levels), probes(len(highest), 2)
    if (is_leap := (moves.levels > servers) & (moves.steps < -1)).any():
        raise undetermined(f"level {moves.levels[is_leap].min()} falls by several at once")
    is_fall = moves.steps < 0
    kinds = ~is_fall & (moves.targets != moves.phases), is_fall & (moves.levels > servers + 1)
    stays, falls = (
        [np.bincount(moves.sources, own * moves.rates * p[moves.targets], count) for p in probe.T]
        for own in kinds
    )
    rates, scales = (
        np.bincount(moves.sources, own * moves.rates, count)
        for own in (is_fall, is_fall | kinds[0])
    )
    images = np.column_stack([*stays, rates, *falls])
    # Where the last departure leads does not matter, but only its rate.
    images[levels == servers + 1, 3:] = np.nan
    models, is_waiting = np.zeros(len(highest), np.int64), levels > servers
    (tops,) = (levels == highest[phases]).nonzero()
    models[phases[tops]] = tops
    # A phase that counts the busy servers is of one level alone, and so escapes that comparison.
    is_counted = is_waiting & (levels == highest[phases]) & (probabilities > _LIKELY)
    is_rise = is_counted[moves.sources] & (moves.steps > 0) & (highest[moves.targets] > servers)
    for level in np.unique(moves.levels[is_rise]).tolist():
        known = np.unique(rates[levels == level])
        after = rates[models[moves.targets[is_rise & (moves.levels == level)]]]
        nearest = known[np.minimum(known.searchsorted(after * (1 - SAME)), len(known) - 1)]
        if (np.abs(nearest - after) > SAME * after).any():
            raise several_servers(level)
    seen = images[models[phases]]
    differs = is_waiting & (np.abs(images - seen) > SAME * scales[:, np.newaxis]).any(axis=1)
    if differs.any():
        own = differs & (levels == (level := int(levels[differs].min())))
        compare(images[own], seen[own], scales[own], level)
