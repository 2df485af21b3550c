"""Vectors of probabilities, each entry of which may be off by rtol relatively or by atol.

Where an attempt has no evidence that holds for all entries, a *probe* finds it: a reward of random
signs, weighted so that an error of 1 in its mean is one tolerance in some entry.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cache, partial

import numpy as np

from .._types import Floats
from ..checks.error import Estimate, estimate
from ..checks.ladder import Answer, Ladder
from ..hmatrix.norms import probes
from ..markov.description import Description
from ..routes.protocol import Attempt, Entries
from ..routes.rewards import Reward, of_phases


class Vectors:
    """An estimate is that of the worst entry, as if this were the largest."""

    def __init__(self, rtol: float, atol: float) -> None:
        self._rtol, self._atol = rtol, atol
        self._probed: dict[tuple[Attempt, Hashable], Floats] = {}

    def level(self, ladder: Ladder[Attempt], n: int) -> Answer[Floats]:
        def question(attempt: Attempt) -> tuple[Floats, Estimate]:
            return self._judged(attempt, attempt.level(n), [(n.bit_length(), True)])

        return ladder.climb(question)

    def level_probabilities(self, ladder: Ladder[Attempt], count: int) -> Answer[Floats]:
        def question(attempt: Attempt) -> tuple[Floats, Estimate]:
            entries = attempt.level_probabilities(count)
            # A probe covers the levels above its own, as far as these are too small to matter.
            last = int(np.flatnonzero(entries.values > self._atol).max(initial=0))
            digits = range(min(count - 1, 2 * last + 1).bit_length() + 1)
            return self._judged(attempt, entries, [(k, False) for k in digits])

        return ladder.climb(question)

    def phase_marginal(self, ladder: Ladder[Attempt]) -> Answer[Floats]:
        return ladder.climb(lambda attempt: self._judged(attempt, attempt.phase_marginal(), [None]))

    def _judged(
        self, attempt: Attempt, entries: Entries, probed: Iterable[tuple[int, bool] | None]
    ) -> tuple[Floats, Estimate]:
        """Each of `probed` is the marginal, or the levels with so many binary digits."""
        values, excess = entries.values, np.zeros(3)
        if entries.evidence is not None:
            excess = np.array(estimate(entries.evidence)[2:]) / [self._rtol, self._atol, self._atol]
        for key in probed if entries.evidence is None else ():
            if (attempt, key) not in self._probed:
                probe = self._on_phases(values) if key is None else self._on_levels(attempt, *key)
                self._probed[attempt, key] = np.array(estimate(attempt.evidence(probe))[2:])
            if (excess := np.maximum(excess, self._probed[attempt, key])).sum() > 1:
                break
        largest = float(values.max(initial=0))
        size = max(largest, self._atol / self._rtol)
        return values, Estimate(largest, size, *(excess * self._rtol * size).tolist())

    def _weights(self, probabilities: Floats) -> Floats:
        signs = np.sign(probes(len(probabilities), 1)[:, 0])
        return np.asarray(signs / np.maximum(self._rtol * probabilities, self._atol))

    def _on_phases(self, marginal: Floats) -> Reward:
        return Reward(weights=partial(of_phases, self._weights(marginal)))

    def _on_levels(self, attempt: Attempt, digits: int, by_phase: bool) -> Reward:
        start, stop = (1 << digits) // 2, 1 << digits

        @cache
        def weights(description: Description, index: int) -> Floats:
            if not (levels := description.levels_of(index, start, stop)):
                return np.zeros(1)
            least = np.min([attempt.level(n).values for n in {levels[0], levels[-1]}], axis=0)
            return self._weights(least if by_phase else least.sum(keepdims=True))

        return Reward(0, start, stop, weights)
