"""Where a passage by levels begins: in one state, or where the chain rises from level 0."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._gate import UNDERFLOW
from .._types import Floats, Mask
from ..blocks.operations import row_sums, times
from ..checks.error import Estimate, estimate
from ..checks.ladder import Ladder
from ..errors import OutOfRangeError, UndeterminedError
from ..hmatrix.norms import random_signs
from ..markov.description import Description
from ..routes.protocol import ByLevels, Evidence
from ..routes.rewards import Reward

# The start gets this share of the tolerance, and the weights of a distribution the second.
_SHARE, _SHARE_OF_WEIGHTS = 1 / 4, 1 / 50


class OneState:
    doubt = 0.0

    def __init__(self, level: int, phase: Hashable) -> None:
        self._level, self._phase = level, phase

    def support(self, description: Description) -> dict[int, Mask]:
        names = description.names(description.stretch_at(self._level))
        return {self._level: np.arange(len(names)) == names.index(self._phase)}

    def weights(self, description: Description) -> dict[int, Floats]:
        return {self._level: self.support(description)[self._level].astype(float)}

    def mean(
        self, description: Description, values: Mapping[int, Floats], floor: float
    ) -> tuple[float, float]:
        return float(values[self._level][self.support(description)[self._level]][0]), 0.0


class RiseFromZero:
    """A mean over these starts is itself a stationary number, and is checked as one."""

    def __init__(self, ladder: Ladder[Any]) -> None:
        self._ladder = replace(ladder, rtol=_SHARE * ladder.rtol)

        def question(attempt: ByLevels) -> tuple[tuple[Description, Floats], Estimate]:
            description = attempt.description
            sizes = {k: block.shape[1] for k, block in description.stretches[0].rises.items()}
            signs = {k: random_signs(size) for k, size in sizes.items()}
            found = estimate(_mean(attempt, description, signs))._replace(size=1.0)
            return (description, attempt.level(0).values), found

        found = replace(ladder, rtol=_SHARE_OF_WEIGHTS * ladder.rtol).climb(question)
        (self._description, self._empty), self.doubt = found.value, found.estimate.error

    def support(self, description: Description) -> dict[int, Mask]:
        rises, ones = description.stretches[0].rises, np.ones(description.stretches[0].size)
        return {k: times(block, ones, transpose=True) > 0 for k, block in rises.items()}

    def weights(self, description: Description) -> dict[int, Floats]:
        empty = _relabelled(self._empty, self._description, description)
        rates = {
            k: times(b, empty, transpose=True) for k, b in description.stretches[0].rises.items()
        }
        total = sum(own.sum() for own in rates.values())
        return {k: own / total for k, own in rates.items()}

    def mean(
        self, description: Description, values: Mapping[int, Floats], floor: float
    ) -> tuple[float, float]:
        def question(attempt: ByLevels) -> tuple[None, Estimate]:
            found = estimate(_mean(attempt, description, values))
            return None, found._replace(size=max(found.size, floor))

        found = self._ladder.climb(question).estimate
        return found.value, found.error


def _mean(attempt: ByLevels, description: Description, values: Mapping[int, Floats]) -> Evidence:
    zero = description.stretches[0]

    def at_zero(vectors: Iterable[Floats]) -> Evidence:
        weights = _relabelled(sum(vectors, np.zeros(zero.size)), description, attempt.description)
        return attempt.evidence(Reward(0, 0, 1, lambda _, i: np.zeros(1) if i else weights))

    rate = at_zero(map(row_sums, zero.rises.values()))
    if rate.value <= UNDERFLOW:
        if estimate(rate).is_within(0):
            raise UndeterminedError("the chain never, or almost never, rises from level 0")
        raise OutOfRangeError("the rises from level 0 are too rare to be seen")
    total = at_zero(times(block, values[k]) for k, block in zero.rises.items())
    found = Evidence(total.value / rate.value, total.size / rate.value)
    return found.plus_errors(total, 1 / rate.value).plus_relative_errors(rate)


def _relabelled(values: Floats, given: Description, wanted: Description) -> Floats:
    """From the phases of level 0 in one cut to those in another."""
    if given is wanted:
        return values
    known = dict(zip(given.names(given.stretches[0]), values, strict=True))
    return np.array([known.get(name, 0.0) for name in wanted.names(wanted.stretches[0])])
