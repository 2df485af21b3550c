"""How the probabilities go on along a counter, far beyond the edge.

A *slice* is the likeliest states that have one high value of the counter. It is shifted outwards
along a *ray*. Wherever the moves change, the slice's own balance gives the rates at which the
counter rises and falls there. Those make a birth-death chain, whose probabilities are explicit.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ..._lazy import lazy
from ..._types import Floats, Indices
from ...markov.description import MOST_LEVELS
from ...native.listing import States
from .slices import SliceMoves, drifts
from .solved import SolvedSet
from .table import Table

_SAMPLE, _SLICE = 30_000, 12
# Each value is looked at until the probability has fallen to exp of minus this, or for so many
# values. From there they lie ever further apart.
_DEPTH, _EACH, _RATIO = 300, 256, 1.08
# Moves to states that are new in a slice add these, up to so many in each of so many turns.
_NEW, _TURNS = 16, 3
# So many values are looked at between the two windows that measure the decay, and from there on.
_INSIDE = 9
_LONGEST_CORRIDOR = 20_000
_MOST_MOVES = 2_000_000
# The estimate errs on the side of a second likely region.
_CAUTION = 1.3
# A slice is small, and may seem to climb at up to this slope where the whole set does not.
_DISTORTED = 0.7
# A counter decays within the set if its probabilities fall to exp of minus this.
_DECAYED = 10


def rays(table: Table, solved: SolvedSet, *, of_level: bool) -> list[Ray]:
    """One for each direction in which a counter passes the values of the likelier states."""
    stride = 1 + len(solved) // _SAMPLE
    chosen = (
        np.random.default_rng(0).integers(len(solved), size=_SAMPLE) if stride > 1 else slice(None)
    )
    states, weights = solved.members.states[chosen], solved.weights[chosen]
    edge = solved.members.states[solved.is_at_edge]
    edge = edge[:: 1 + len(edge) // _SAMPLE]
    sources, moves = table.listing.moves_of(edge)
    points, before, after = np.split(
        table.points(np.r_[states, edge, table.listing.targets[moves]]),
        [len(states), len(states) + len(edge)],
    )
    of_phase = range(2, points.shape[1] if table.space.all_phases() is None else 0)
    return [
        Ray(table, points, weights * (len(solved) / len(states)), column, sign)
        for column in ([0, *of_phase] if of_level else of_phase)
        for sign in (1, -1)
        if (sign * after[:, column]).max() >= (sign * points[:, column]).max()
        and (sign * (after[:, column] - before[:, column][sources])).max() > 0
        and _is_thin(sign * points[:, column], weights, sign * after[:, column])
    ]


def _is_thin(values: Indices, weights: Floats, reached: Indices) -> bool:
    """A likely end that no move passes is a true one, as 0 is for a queue."""
    return bool(
        reached.max() > values.max() or weights[values == values.max()].sum() < 1e-4 * weights.sum()
    )


class Ray:
    def __init__(
        self, table: Table, points: Indices, weights: Floats, column: int, sign: int
    ) -> None:
        self._table, self.column, self.sign = table, column, sign
        self.name = "the level" if not column else f"integer {column - 1} of the phase"
        values = sign * points[:, column]
        self._edge, centre = int(values.max()), float(np.average(values, weights=weights))
        self.span = self._edge - int(values.min())
        start = table.points(table.listing.find(*np.transpose([table.space.start])))[0]
        self.travel = max(self._edge - sign * int(start[column]), self.span)
        # A counter that climbs has its weight at the edge, and is measured on the way there.
        reach = max(
            self._edge - centre, self.span / 2 if self._edge - centre < self.span / 3 else 0
        )
        width = max(round(reach / 5), 1)
        windows = [_window(values, self._edge - k * width, width) for k in (1, 2)]
        masses = [
            max(float(weights[own].sum()), 1e-300) / len(np.unique(values[own])) for own in windows
        ]
        inner, outer = (np.average(points[own], 0, weights[own]) for own in windows[::-1])
        gap = sign * (outer - inner)[column]
        self.steepness = math.log(masses[1] / masses[0]) / gap if gap > 0.5 else math.nan
        # Other counters may rise with this one, as a total does with its parts.
        ridge = np.round(2 * (outer - inner) / max(gap, 1)) * (gap > 0.5)
        self._half_steps = table.along_counters(ridge.astype(np.int64))
        self._half_steps[column] = 2 * sign
        self._gap = round(gap)
        self._origin, self._mass = round(sign * outer[column]), masses[0]
        distinct, which = distinct_rows(self._unshifted(points[windows[0]]))
        shares = np.bincount(which, weights[windows[0]] / weights[windows[0]].max())
        likeliest, self._centre = np.argsort(-shares)[:_SLICE], math.floor(centre)
        self._slice = distinct[likeliest]
        self._slice_scores = np.log(shares[likeliest] / shares.sum())

    @property
    def climbs(self) -> bool:
        return self.steepness * self.span < -2

    @property
    def decays(self) -> bool:
        return self.steepness * self.span > _DECAYED

    @property
    def escapes(self) -> bool:
        """A counter that hardly ever falls leaves the set at its edge, and piles up nowhere."""
        return self.climbs or (
            not self.decays and bool(self._course[2][:1].min(initial=0) < -_DISTORTED)
        )

    def _offsets(self, shifts: Indices) -> Indices:
        return np.asarray(np.multiply.outer(self._half_steps, shifts + self._origin).T >> 1)

    def _unshifted(self, points: Indices) -> Indices:
        return points - self._offsets(self.sign * points[:, self.column] - self._origin)

    def _states(self, shifts: Indices, slice_: Indices) -> States:
        points = (self._offsets(shifts)[:, np.newaxis] + slice_).reshape(-1, slice_.shape[1])
        points[:, 0] = np.clip(points[:, 0], 0, min(self._table.space.top, 2**61))
        return self._table.at(points)

    def _shifts(self) -> Indices:
        beyond, top = self._edge - self._origin, self._table.space.top
        last = beyond + max(MOST_LEVELS, 4 * self.span)
        if not self.column and (self.sign < 0 or top < math.inf):
            last = (0 if self.sign < 0 else int(top)) - self._origin
        each = int(min(_DEPTH / self.steepness + 2, _EACH) if self.steepness > 0 else _EACH)
        count = math.ceil(math.log(max(last, 1) / each + 1, _RATIO))
        outside = np.r_[np.arange(each), each * _RATIO ** np.arange(count + 1)].astype(np.int64)
        inside = np.r_[np.linspace(-self._gap, 0, _INSIDE), np.linspace(0, beyond, _INSIDE)].astype(
            np.int64
        )
        return np.unique(np.minimum(np.r_[inside, beyond + outside], max(last, 0)))

    def _askable(self, shifts: Indices, slice_: Indices) -> Indices:
        """Those up to where the counter ends, or the rule makes no sense."""
        table, done, count, known = self._table, 0, 32, self._table.listing.move_count
        while count and done < len(shifts) and table.listing.move_count - known < _MOST_MOVES:
            own = shifts[done : done + count]
            if not table.may_ask(states := self._states(own, slice_)):
                count //= 2
                continue
            sources, steps, *_ = self._steps(states)
            if (
                ends := (np.bincount(sources // len(slice_), steps > 0, len(own)) == 0) & (own > 0)
            ).any():
                return shifts[: done + int(ends.argmax()) + 1]
            done, count = done + len(own), min(2 * count, 128)
        return shifts[:done]

    def _steps(self, states: States) -> tuple[Indices, Indices, Indices, Floats]:
        """For each move: its source's index, its step along the ray, its target and its rate."""
        listing = self._table.listing
        sources, moves = listing.moves_of(states)
        both = self._table.points(np.r_[states, listing.targets[moves]])
        targets = both[len(states) :]
        steps = self.sign * (targets[:, self.column] - both[:, self.column][sources])
        return sources, steps, targets, listing.rates[moves]

    def _moves(self, shifts: Indices, slice_: Indices) -> SliceMoves:
        sources, steps, targets, rates = self._steps(self._states(shifts, slice_))
        targets = self._unshifted(targets[:, : slice_.shape[1]])
        return SliceMoves(*np.divmod(sources, len(slice_)), steps, targets, rates)

    @lazy
    def _course(self) -> tuple[Indices, Indices, Floats, Floats]:
        """The shifts from 0; at each the likeliest state, the slope, and the rate of falls."""
        shifts, slice_ = self._shifts(), self._slice
        for turn in range(_TURNS + 1):
            if (shifts := self._askable(shifts, slice_)).max(initial=0) < 1:
                return shifts[:0], slice_[:0], np.zeros(0), np.zeros(0)
            moves = self._moves(shifts, slice_)
            distinct, which = distinct_rows(np.concatenate([slice_, moves.targets]))
            places = np.full(len(distinct), -1)
            places[which[: len(slice_)]] = np.arange(len(slice_))
            cols, is_usual = places[which[len(slice_) :]], np.zeros(len(distinct), bool)
            is_usual[
                which[len(slice_) :][(shifts[moves.shifts] == 0) & (moves.rows < len(self._slice))]
            ] = True
            (new,) = (~is_usual & (places < 0)).nonzero()
            if not len(new) or turn == _TURNS:
                break
            slice_ = np.concatenate([slice_, distinct[new[:_NEW]]])
        known, kept = len(self._slice), shifts >= 0
        likeliest, slopes, falls = drifts(moves, cols, len(shifts), np.arange(len(slice_)) < 1)
        raw = slopes
        slopes = self._calibrated(
            slopes, float(slopes[(shifts <= 0) & (shifts >= min(1 - self._gap, 0))].mean())
        )
        if len(slice_) > known:
            # States that are new out there may last, also on the way back, and drift otherwise.
            others = drifts(moves, cols, len(shifts), np.arange(len(slice_)) >= known)
            is_worse = others[1] < raw - 1e-9
            likeliest, slopes, falls = (
                np.where(is_worse, *own)
                for own in zip(others, (likeliest, slopes, falls), strict=True)
            )
        return shifts[kept], slice_[likeliest[kept]], slopes[kept], falls[kept]

    def _calibrated(self, slopes: Floats, expected: float) -> Floats:
        """A slope is the fall of the flow's logarithm. `expected` is for the measured range."""
        if expected > self.steepness > 0:
            return np.where(slopes > 0, slopes * min(self.steepness / min(expected, 50), 1), slopes)
        shift = float(np.nan_to_num(self.steepness - expected))
        # Where the moves turn less favourable than those that were measured, nothing is made up.
        return np.asarray(
            slopes
            + (
                shift
                if self.climbs
                else max(shift, 0) * (slopes >= max(expected - 1e-9, -_DISTORTED))
            )
        )

    def climbs_for_ever(self) -> int | None:
        """The value from which it does, if it does."""
        shifts, _, slopes, _ = self._course
        if (
            not len(shifts)
            or shifts[-1] < MOST_LEVELS
            or slopes[-1] > 0
            or (not self.column and self._table.space.top < math.inf)
        ):
            return None
        return self.sign * int(
            self._origin + shifts[np.flatnonzero(slopes > 0).max(initial=-1) + 1]
        )

    def corridor(self, masses: Floats) -> tuple[States, Floats]:
        """The slice at every value up to the heaviest far one, with scores as if it were likely."""
        shifts = self._course[0]
        last = shifts[shifts > self._edge - self._origin][
            min(int(masses.argmax()) + 1, len(masses) - 1)
        ]
        own = np.arange(self._centre - self._origin, min(last + 1, _LONGEST_CORRIDOR))
        states, firsts = np.unique(self._states(own, self._slice), return_index=True)
        scores = np.resize(self._slice_scores, len(own) * len(self._slice))[firsts]
        return (states, scores) if self._table.may_ask(states) else (states[:0], scores[:0])

    def far(self) -> tuple[States, Floats]:
        shifts, likeliest, slopes, falls = self._course
        if not len(shifts):
            return np.empty(0, np.int32), np.empty(0)
        is_beyond = shifts > self._edge - self._origin
        slopes = np.where((slopes < 0) & is_beyond, _CAUTION * slopes, slopes)
        gaps = np.diff(shifts, append=shifts[-1] + 1)
        flows = -np.r_[0, np.cumsum((gaps * slopes)[1:-1])] - slopes[0] * gaps[0]
        # Between two shifts the probabilities are a geometric series.
        steep = np.maximum(np.abs(slopes[1:]), 1e-12)
        sums = np.log(np.expm1(-gaps[1:] * steep) / np.expm1(-steep)) + np.maximum(
            -slopes[1:], 0
        ) * (gaps[1:] - 1)
        slower = np.log(max(falls[0], 1e-300) / np.maximum(falls[1:], 1e-300)) if falls[0] else 0.0
        masses = np.exp(np.minimum(math.log(self._mass) + flows + sums + slower, 700))
        kept = is_beyond[1:]
        points = (self._offsets(shifts) + likeliest)[1:]
        if self.column:  # in a second likely region the level may be anything
            points[np.logical_or.accumulate((slopes < 0) & is_beyond)[1:], 0] += MOST_LEVELS
        points = points[kept]
        points[:, 0] = np.clip(points[:, 0], 0, min(self._table.space.top, 2**61))
        return self._table.at(points), masses[kept]


def _window(values: Indices, highest: int, width: int) -> Indices:
    """The places of the values from `highest` down, or of the nearest if there are none."""
    highest = int(values[values <= highest].max(initial=values.min()))
    return np.flatnonzero((values <= highest) & (values > highest - width))


@cache
def hash_factors(width: int) -> Indices:
    return np.random.default_rng(0).integers(2**62, size=width) | 1


def distinct_rows(points: Indices) -> tuple[Indices, Indices]:
    """As np.unique of the rows with their inverse, but by a hash, which is far quicker."""
    keys, which = np.unique(points @ hash_factors(points.shape[1]), return_inverse=True)
    # Asking np.unique for the places would make it use its far slower stable sort.
    places = np.empty(len(keys), np.int64)
    places[which] = np.arange(len(which))
    return points[places], which
