"""The choice between the contour integral and cyclic reduction."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .. import _gate
from ..engines.arithmetic import Arithmetic
from ..engines.base import Engine
from ..engines.select import CHEAPLY_DENSE, is_dense
from ..errors import ConvergenceError, InvalidInputError, Remedy
from ..markov.jumps import JumpChain
from ..markov.phases import Phases
from . import policy
from .contour.integral import PROFITABLE, UTMOST, Effort, integrate
from .contour.refine import UnsuitedError
from .result import FirstPassage
from .run import CONTOUR, REDUCTION

METHODS = ("auto", REDUCTION, CONTOUR)
# Up to this size, a contour that is tried in vain costs too large a share of the reduction.
_LARGEST_REDUCED = 500


def checked_method(method: Any, reduction_options: list[str]) -> str:
    """`reduction_options` names those that were given, and that only cyclic reduction has."""
    name = _gate.choice(method, "method", METHODS)
    if reduction_options and name == CONTOUR:
        raise InvalidInputError(
            f"{reduction_options[0]} is an option of cyclic reduction, not of the contour method"
        )
    return REDUCTION if reduction_options else name


def _favours_reduction(chain: JumpChain, engine: Engine, options: policy.Options) -> bool:
    if chain.size <= _LARGEST_REDUCED or (
        is_dense(engine, chain.size) and not options.may_go_dense
    ):
        return True
    # Where all falls start or end in one phase, the first step is the last.
    down = chain.down
    return isinstance(down, csr_array) and any(x.size and not np.ptp(x) for x in down.nonzero())


def solve(
    chain: JumpChain,
    phases: Phases,
    engine: Engine,
    options: policy.Options,
    method: str,
    banded: Callable[[], JumpChain | None],
) -> FirstPassage:
    """`banded` gives the chain in an order for the contour method, if it has one."""
    if method == REDUCTION or (method != CONTOUR and _favours_reduction(chain, engine, options)):
        return policy.solve(chain, phases, engine, options)

    band = banded()

    def by_contour(effort: Effort) -> FirstPassage:
        if band is None:
            raise UnsuitedError("no order gives it a narrow band")
        size, leaf_size = chain.size, engine.leaf_size
        if options.may_go_dense and size > CHEAPLY_DENSE:
            # The integral gains from a split even where the reduction does not.
            leaf_size = min(leaf_size, size - size // 2)
        ar = Arithmetic(engine.eps, leaf_size, options.workers)
        with engine.running():
            g, run, error = integrate(band, phases, ar, effort, progress=options.progress)
        return FirstPassage(band, phases, g, ar, run, error)

    if method == CONTOUR:
        try:
            return by_contour(UTMOST)
        except UnsuitedError as error:
            finding = f"the contour method does not suit this model: {error}"
            raise ConvergenceError(finding, None, Remedy.REDUCTION) from None
    with suppress(UnsuitedError):
        return by_contour(PROFITABLE)
    found = policy.solve(chain, phases, engine, options)
    if not found.converged:
        with suppress(UnsuitedError):
            return by_contour(UTMOST)
    return found
