"""Vectors of probabilities, each entry of which may be off by rtol relatively or by atol.

Where an attempt has no evidence that holds for all entries, a *probe* finds it: a reward of random
signs, weighted so that an error of 1 in its mean is one tolerance in some entry.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._gate import UNDERFLOW
from .._types import Floats
from ..checks.error import Estimate, estimate
from ..checks.ladder import Answer, Ladder
from ..hmatrix.norms import random_signs
from ..markov.description import Description
from ..routes.protocol import Attempt, Entries, Likely
from ..routes.rewards import OfMove, Reward, Weights, of_phases
from ..routes.tails import first_level_with_tail

State = tuple[int, Hashable]

# A list of states lacks this share above its last level, and as much in its least likely states.
_LEFT_OUT = 1e-14


class _Probe(NamedTuple):
    """For the levels with so many binary digits. A `move` weighs by its rate, over the `total`."""

    digits: int
    by_phase: bool = False
    move: str | None = None
    total: float = 1.0


class Vectors:
    """An estimate is that of the worst entry, as if this were the largest."""

    def __init__(self, rtol: float, atol: float) -> None:
        self._rtol, self._atol = rtol, atol
        self._probed: dict[tuple[Attempt, _Probe | None], Floats] = {}

    def level(self, ladder: Ladder[Attempt], n: int) -> Answer[Floats]:
        def question(attempt: Attempt) -> tuple[Floats, Estimate]:
            entries = attempt.level(n)
            return entries.values, self._judged(attempt, entries, [_Probe(n.bit_length(), True)])

        return ladder.climb(question)

    def level_probabilities(self, ladder: Ladder[Attempt], count: int) -> Answer[Floats]:
        def question(attempt: Attempt) -> tuple[Floats, Estimate]:
            entries = attempt.level_probabilities(count)
            # A probe covers the levels above its own, as far as these are too small to matter.
            last = int(np.flatnonzero(entries.values > self._atol).max(initial=0))
            digits = range(min(count - 1, 2 * last + 1).bit_length() + 1)
            return entries.values, self._judged(attempt, entries, map(_Probe, digits))

        return ladder.climb(question)

    def phase_marginal(self, ladder: Ladder[Attempt]) -> Answer[Floats]:
        def question(attempt: Attempt) -> tuple[Floats, Estimate]:
            entries = attempt.phase_marginal()
            return entries.values, self._judged(attempt, entries, [None])

        return ladder.climb(question)

    def states(self, ladder: Ladder[Attempt], move: str | None) -> Answer[dict[State, float]]:
        """The likely ones, or those from which a move is likely made."""
        rates = _rates_of(move)

        def question(attempt: Attempt) -> tuple[Callable[[], dict[State, float]], Estimate]:
            total, stop = estimate(attempt.evidence(Reward(weights=rates))), 1
            if total.value <= UNDERFLOW:
                return dict, total
            while attempt.mean(Reward(start=stop, weights=rates)) > _LEFT_OUT * total.value:
                stop *= 2
            last = first_level_with_tail(attempt, _LEFT_OUT) - 1
            entries = Entries(np.arange(2.0), attempt.level(last).evidence)
            keys = (_Probe(k, True, move, total.value) for k in range(stop.bit_length()))
            found = np.add(
                self._judged(attempt, entries, keys)[2:], np.divide(total[2:], total.size)
            )
            return lambda: _listed(attempt.likely(rates, stop)), Estimate(1.0, 1.0, *found.tolist())

        answer = ladder.climb(question)
        with ladder.working():
            return Answer(answer.value(), answer.estimate, answer.rung, answer.route)

    def _judged(
        self, attempt: Attempt, entries: Entries, keys: Iterable[_Probe | None]
    ) -> Estimate:
        """A key of None stands for the probe of the phase marginal."""
        values, excess = entries.values, np.zeros(3)
        if entries.evidence is not None:
            least = max(self._rtol * values.min(initial=1), self._atol)
            excess = np.array(estimate(entries.evidence)[2:]) / [self._rtol, least, least]
        for key in keys if entries.evidence is None else ():
            if (attempt, key) not in self._probed:
                probe = (
                    self._on_phases(entries.own) if key is None else self._on_levels(attempt, key)
                )
                self._probed[attempt, key] = np.array(estimate(attempt.evidence(probe))[2:])
            if (excess := np.maximum(excess, self._probed[attempt, key])).sum() > 1:
                break
        largest = float(values.max(initial=0))
        size = max(largest, self._atol / self._rtol)
        return Estimate(largest, size, *(excess * self._rtol * size).tolist())

    def _weights(self, probabilities: Floats) -> Floats:
        signs = random_signs(len(probabilities))
        return np.asarray(signs / np.maximum(self._rtol * probabilities, self._atol))

    def _on_phases(self, marginal: Floats) -> Reward:
        return Reward(weights=partial(of_phases, self._weights(marginal)))

    def _on_levels(self, attempt: Attempt, probe: _Probe) -> Reward:
        start, stop, rates = (1 << probe.digits) // 2, 1 << probe.digits, _rates_of(probe.move)

        @cache
        def weights(description: Description, index: int) -> Floats:
            if not (levels := description.levels_of(index, start, stop)):
                return np.zeros(1)
            scales = rates(description, index) / probe.total if rates else np.ones(1)
            least = scales * np.min([attempt.level(n).own for n in {levels[0], levels[-1]}], 0)
            return scales * self._weights(least if probe.by_phase else least.sum(keepdims=True))

        return Reward(0, start, stop, weights)


def _rates_of(move: str | None) -> Weights | None:
    return None if move is None else OfMove(move)


def _listed(likely: Likely) -> dict[State, float]:
    """By level, without the least likely."""
    levels, phases, shares, labels = likely
    shares, rising = shares / shares.sum(), np.argsort(shares)
    kept = rising[shares[rising].cumsum() > _LEFT_OUT]
    kept = kept[np.lexsort((phases[kept], levels[kept]))]
    states = zip(levels[kept].tolist(), labels(phases[kept]), strict=True)
    return dict(zip(states, shares[kept].tolist(), strict=True))
