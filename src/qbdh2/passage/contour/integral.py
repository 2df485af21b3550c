"""From a chain to G and its error, or to the reason why the contour method does not suit it."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._gate import FINEST_EPS, ROUNDOFF
from ..._machine import memory_bytes
from ..._types import Floats
from ...blocks.operations import triplets
from ...engines.arithmetic import Arithmetic
from ...errors import OutOfRangeError, QbdError, SingularMatrixError
from ...hmatrix.norms import probes
from ...markov.jumps import JumpChain
from ...markov.phases import NULL, POSITIVE, TRANSIENT, Phases, explicit_blocks
from ...native.tree import Tree, release_spares
from ...reduction.history import Recorder
from ...sparse.pencil import PROBES, Pencil, Rule, widths
from ..run import CONTOUR, Run
from ..shift import NONE
from .circle import Circle, find_circle
from .refine import Quadrature, UnsuitedError
from .thinning import thinned

_SIDES = {POSITIVE: (1,), TRANSIENT: (-1,)}
# The most entries of a sketch, and how many it has for each unit of the circle's length.
_LARGEST_SKETCH, _SKETCH_PER_LENGTH, _SMALLEST_SKETCH = 768, 8, 128
# A row's 1-norm is at most sqrt(size) times its 2-norm, which the largest of its images by four
# random signs underestimates by this factor once in a thousand times.
_MARGIN = 4
# H0's inverse has a norm of at most this, for a jump chain.
_INVERSE_NORM = 2
# Truncation leaves errors of several times eps, so the points need be no more accurate.
_FEW_POINTS_SHARE = 4
# Rounding leaves a sketch with errors of about this share of its norm.
_THINNING_NOISE = 4 * ROUNDOFF
# Up to this many points, assembling them all costs no more than a few steps of the reduction.
_AFFORDABLE = 200
# Beyond this many, they would cost dozens of solves by the reduction.
_MOST_POINTS = 5000
# H0 counts visits to a level, and G lies in their differences. It loses this much for each.
_LOSS_PER_VISIT = 20 * ROUNDOFF
# On a longer circle the gap between the roots is below 1e-8, which troubles the reduction more.
_LONGEST_FOR_REDUCTION = 20
# The points may take this share of the memory.
_MEMORY_SHARE = 0.5
# What an entry of the band takes while a few tasks probe it.
_BYTES_PER_ENTRY = 320
# With this many updates at each point a solve takes many seconds, and a dense one a tenth.
_COSTLY_ELIMINATION = 1e7


class Effort(NamedTuple):
    """A rule may have `intervals`, or `per_length` for each unit of the circle's further length.

    `loss` is the most that rounding may cost, in units of eps, where the reduction does better.
    """

    intervals: int
    per_length: int
    loss: float


# Within the first the method beats the reduction, whose steps grow with the length too.
PROFITABLE, UTMOST = Effort(64, 30, 1000), Effort(4096, 1000, math.inf)
# On a circle this short the reduction takes a handful of steps, and perhaps only two.
_SHORT_CIRCLE = 3


class Integrand(NamedTuple):
    pencil: Pencil
    circle: Circle

    @classmethod
    def of(cls, chain: JumpChain, phases: Phases) -> Integrand:
        sides = _sides(phases)
        if (blocks := explicit_blocks(chain)) is None:
            raise UnsuitedError("its blocks are hierarchical, and not banded")
        entries = list(map(triplets, blocks))
        _require_band(chain.size, *widths(entries))
        pencil = Pencil(entries, np.column_stack([chain.down_sums, chain.defect, chain.up_sums]))
        if (circle := find_circle(pencil, sides)) is None:
            raise UnsuitedError(
                "no circle lies between the two middle roots, to working precision: the chain is "
                "all but null recurrent, or from some phase its level never changes"
            )
        return cls(pencil, circle)

    def most_intervals(self, effort: Effort) -> int:
        return max(effort.intervals, int(effort.per_length * (self.circle.length - _SHORT_CIRCLE)))


def _require_band(size: int, lower: int, upper: int) -> None:
    width = lower + upper + 1
    if 2 * width > size and size * lower * upper > _COSTLY_ELIMINATION:
        raise UnsuitedError(
            f"its blocks are not banded, with {width:,} diagonals in the best order"
        )
    if _BYTES_PER_ENTRY * size * width > _MEMORY_SHARE * memory_bytes():
        raise UnsuitedError(f"its band of {width:,} diagonals is too wide for the memory")


def _sides(phases: Phases) -> tuple[int, ...]:
    try:
        recurrence = phases.recurrence
    except QbdError:
        raise UnsuitedError(
            "its phases form classes that drift differently, so no one circle serves them all"
        ) from None
    if recurrence == NULL:
        raise UnsuitedError("it is null recurrent, so no circle lies between the two middle roots")
    return _SIDES.get(recurrence, (1, -1))


def _signs(size: int, which: int) -> Floats:
    return np.sign(probes(size, 2 * PROBES)[:, which * PROBES : (which + 1) * PROBES])


def _from_images(g: Tree, images: Floats, ar: Arithmetic) -> float:
    """The inf-norm of (g - G) A, estimated from above, where the images are of A times signs."""
    seen = float(np.abs(ar.times(g, images[0]) - images[0] - images[1]).max()) + ROUNDOFF
    return _MARGIN * math.sqrt(g.size) * seen


def error_of(chain: JumpChain, phases: Phases, g: Tree, ar: Arithmetic, goal: float) -> float:
    """An estimate from above for any G, worth up to `goal`; inf where it cannot be had cheaply."""
    with suppress(UnsuitedError), np.errstate(all="ignore"):
        integrand = Integrand.of(chain, phases)
        quadrature = Quadrature(*integrand, _signs(g.size, 0), 0, ar.workers)
        spread = _INVERSE_NORM * _MARGIN * math.sqrt(g.size)
        quadrature.refine(goal / spread, integrand.most_intervals(PROFITABLE), lambda *_: None)
        # What the rule still lacks only adds to what is seen.
        return _INVERSE_NORM * _from_images(g, quadrature.images, ar)
    return math.inf


def integrate(
    chain: JumpChain, phases: Phases, ar: Arithmetic, effort: Effort, *, progress: bool = False
) -> tuple[Tree, Run, float]:
    """G, how it was found, and its error, which is at most sqrt(eps). Otherwise UnsuitedError."""
    integrand, goal = Integrand.of(chain, phases), math.sqrt(ar.eps)
    (pencil, circle), size = integrand, chain.size
    rows = PROBES * math.ceil(_SKETCH_PER_LENGTH * circle.length / PROBES)
    rows = min(max(rows, _SMALLEST_SKETCH), _LARGEST_SKETCH)
    with Recorder(progress, title="contour integral") as recorder, np.errstate(all="ignore"):
        visits = _most_visits(size, ar.eps, effort, circle)
        quadrature = Quadrature(pencil, circle, _signs(size, 0), rows, ar.workers, visits)
        # A coarse threshold must still leave room for the margins of the check.
        tolerance = min(ar.eps, goal / (1000 * math.sqrt(size)))
        for is_second_try in (False, True):
            quadrature.refine(
                tolerance, integrand.most_intervals(effort), partial(recorder.record, rank=0)
            )
            rule = _fewest_points(quadrature, size, _FEW_POINTS_SHARE * tolerance)
            _require_affordable(pencil, len(rule.angles))
            own = Arithmetic(max(tolerance, FINEST_EPS), ar.leaf_size, ar.workers)
            g, error = _divide(pencil, rule, quadrature.independent_rule(), phases, own)
            if error <= goal:
                recorder.history[-1] = recorder.history[-1]._replace(rank=g.rank)
                name = "hodlr" if g.leaf_size < size else "dense"
                return g, Run(name, NONE, tuple(recorder.history), 0.0, True, False, CONTOUR), error
            if not is_second_try:
                del g
                tolerance /= 1000
                recorder.record(*quadrature.double(), 0)
    raise UnsuitedError(f"its sums cancel, and leave G with an error estimated at {error:.1e}")


def _fewest_points(quadrature: Quadrature, size: int, tolerance: float) -> Rule:
    rule, sketch = quadrature.rule, quadrature.sketch
    noises = _THINNING_NOISE * np.linalg.norm(quadrature.images, axis=(1, 2))
    # A fit to sums that are noisy in most entries costs a digit, so it must save a great deal.
    is_noisy = noises[0] > tolerance * math.sqrt(size * PROBES) and len(rule.angles) <= _AFFORDABLE
    if size * PROBES >= 2 * sketch.shape[2] and not is_noisy:
        rule = thinned(rule, sketch, np.maximum(noises, tolerance))
    return (quadrature.shorter_rule(tolerance, len(rule.angles)) or rule).by_angle()


def _most_visits(size: int, eps: float, effort: Effort, circle: Circle) -> float:
    loss = math.sqrt(eps / size)
    if circle.length <= _LONGEST_FOR_REDUCTION:
        loss = min(loss, effort.loss * max(eps, ROUNDOFF))
    return loss / _LOSS_PER_VISIT


def _require_affordable(pencil: Pencil, count: int) -> None:
    if count > _MOST_POINTS:
        raise UnsuitedError(f"it needs {count:,} points, none of which can be spared")
    if (needed := 8 * pencil.values_for(count)) > _MEMORY_SHARE * memory_bytes():
        raise UnsuitedError(f"its {count:,} points would take {needed / 1e9:,.1f} GB of memory")


def _divide(
    pencil: Pencil, rule: Rule, check: Rule, phases: Phases, ar: Arithmetic
) -> tuple[Tree, float]:
    """The core divides from the left, so this works on the transposes."""
    try:
        h0, k = pencil.transposed_sums(rule, ar.leaf_size, ar.eps, ar.workers)
        factors = ar.factor(h0.given_up())
        transposed = ar.sum(factors @ k.given_up())
        release_spares()
        signs = _signs(pencil.size, 1)
        transposed.add_to_diagonal(np.ones(pencil.size))
        # H0 takes these back to the signs, so the check sees the error of G itself.
        x = ar.left_times(signs, factors)
        del factors
        sums = ar.left_times(np.ones(pencil.size), transposed)
        totals = sums if phases.recurrence == POSITIVE else np.maximum(sums, 1)
        g = ar.scaled(transposed.given_up(), 1 / totals, transpose=True)
    except (SingularMatrixError, OutOfRangeError):
        raise UnsuitedError("its sums overflow, or are singular to working precision") from None
    images = pencil.probe(check, x, ar.workers)[0]
    is_sound = np.abs(images[0] - signs).max() < 1 / _MARGIN
    return g, _from_images(g, images, ar) if is_sound else math.inf
