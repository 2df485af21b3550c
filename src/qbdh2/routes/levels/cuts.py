"""A chain's distribution, as the whole of it or as ever higher cuts of levels that never repeat."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any, NamedTuple, Protocol

import numpy as np

from ... import _gate
from ...errors import SingularMatrixError, UnstableError
from ...markov.phases import Phases
from ...markov.stability import require_stable
from ...native import blas
from ...passage.result import FirstPassage
from .distribution import Distribution
from .layout import Layout
from .remedies import Attempts, Settings

_LEAST_DEFAULT_RTOL = 1e-6
# An entry of a vector may be off by this many times eps, however small it is.
ENTRY_NOISE = 100
# A cut can close a class that opens further up, so this many failures are not yet the answer.
_SINGULAR_CUTS = 4


@contextmanager
def working() -> Iterator[None]:
    """Overflow and underflow are met on the way, and judged by what they do to the result."""
    with blas.single_threaded(), np.errstate(all="ignore"):
        yield


def tolerance(rtol: Any, eps: float) -> float:
    return (
        max(_LEAST_DEFAULT_RTOL, math.sqrt(eps)) if rtol is None else _gate.threshold(rtol, "rtol")
    )


class Layouts(Protocol):
    def layout(self, number: int) -> Layout | None:
        """That of a cut, each higher than the one before; None past the last."""


class Whole(NamedTuple):
    """A chain that needs no cut."""

    only: Layout

    def layout(self, number: int) -> Layout | None:
        return None if number else self.only


class Cuts:
    """They begin with `first`, the lowest beyond which the chain weighs less than eps."""

    def __init__(
        self, layouts: Layouts, settings: Settings, rtol: Any, given: FirstPassage | None = None
    ) -> None:
        self._rtol = tolerance(rtol, settings.eps)
        self._layouts, self.settings, self._given = layouts, settings, given
        self._made: dict[int, Distribution | None] = {}
        with working():
            self.first_number, self.first = self._find_first()

    def __reduce__(self) -> tuple[Any, ...]:
        # Factors cannot be pickled, and come out the same again.
        return Cuts, (self._layouts, self.settings, self._rtol, self._given)

    def _distribution(self, number: int) -> Distribution | None:
        if (layout := self._layouts.layout(number)) is None:
            return None
        chain, length = layout.runs[-1]
        if math.isinf(length) and self._given is None:
            require_stable(chain, Phases(chain), layout.group)
        attempts = Attempts(layout, self.settings, self._given)
        attempts.require_one()
        return Distribution(layout, attempts, self._rtol, ENTRY_NOISE * self.settings.eps)

    def _find_first(self) -> tuple[int, Distribution]:
        best, failures = None, list[SingularMatrixError]()
        for number in count():
            try:
                if (found := self._distribution(number)) is None:
                    break
            except SingularMatrixError as error:
                if len(failures := [*failures, error]) == _SINGULAR_CUTS:
                    break
                continue
            best, weight = (number, found), found.weight_beyond()
            if weight <= self.settings.eps:
                break
        if best is None:
            raise failures[-1]
        if math.isinf(weight):
            raise UnstableError(
                f"the probabilities do not decay by level {best[1].layout.top:,}, which is the "
                "limit for levels that are given one by one, or the last that was saved"
            )
        return best

    def __iter__(self) -> Iterator[Distribution]:
        found: Distribution | None = self.first
        for number in count(self.first_number + 1):
            if found is None:
                return
            yield found
            if not found.layout.is_cut:
                return
            if number not in self._made:
                self._made[number] = self._distribution(number)
            found = self._made[number]
