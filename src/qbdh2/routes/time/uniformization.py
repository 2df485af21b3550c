"""Uniformization: steps at the times of a Poisson process, on states that grow as mass arrives."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy.special import gammaln, pdtrc, xlogy

from ..._gate import ROUNDOFF
from ..._types import Floats
from .span import Doubt, Span, Task
from .truncation import Lister, Truncation

# The steps that are kept at once have about this many entries, but are no fewer than the second.
_ENTRIES, _FEWEST_STEPS = 1 << 17, 8
_GROWTH = 1.5
# About this share of the steps come near their limit of loss, as the states grow when one does.
_LEAKING = 0.2
# The Poisson tails get this share of the budget.
TAIL_SHARE = 1e-3


def most_steps(mean: float, tail: float) -> int:
    """A Poisson count of this mean is larger with a chance of at most `tail`."""
    depth = -math.log(tail)
    # Bernstein's inequality gives the upper end.
    highest = mean + depth / 3 + math.sqrt(depth**2 / 9 + 2 * depth * mean)
    counts = np.ceil(np.linspace(mean, highest + 1, 64))
    return int(counts[min(int((pdtrc(counts, mean) > tail).sum()), 63)])


def step_weights(
    means: Floats, steps: Floats, *, is_discrete: bool, is_cumulative: bool = False
) -> Floats:
    """For each mean number of steps, the chances of making just so many, or more."""
    means = means[:, np.newaxis]
    if is_discrete:
        return np.asarray(steps < means if is_cumulative else steps == means, float)
    if is_cumulative:
        return np.asarray(pdtrc(steps, means))
    logs = xlogy(steps, means) - means - gammaln(steps + 1)
    # Subnormal weights would slow the products down.
    return np.where(logs > -700, np.exp(logs), 0.0)


def uniformized(task: Task, lister: Lister, rate: float) -> Span | Truncation:
    """Or the wider truncation alone, if that has a state which is faster than the `rate`."""
    truncation, vector, is_discrete = task.truncation, task.vector, task.is_discrete
    means, tail = rate * np.r_[task.offsets, task.length], TAIL_SHARE * task.budget
    count = int(task.length) if is_discrete else most_steps(means[-1], tail)
    steps = np.arange(count + 1.0)
    # What a step loses counts only if the step is made.
    is_made = step_weights(means[-1:], steps, is_discrete=is_discrete, is_cumulative=True)[0]
    limits = task.budget / ((1 + _LEAKING * count) * is_made[:-1])
    at_end = step_weights(means[-1:], steps, is_discrete=is_discrete)[0]
    wanted, end = np.zeros((len(means), len(vector))), np.zeros(len(vector))
    done, readings = 0, list[Floats]()
    while True:
        stays, gauges = truncation.stays(rate), task.gauges and task.gauges(truncation)
        chances = truncation.generator._replace(rates=truncation.generator.rates / rate)
        chunk = max(_ENTRIES // truncation.size, _FEWEST_STEPS, min(len(means), 32))
        vectors = np.empty((min(chunk, count - done) + 1, truncation.size))
        vectors[0], is_leaking = vector, False
        while not is_leaking and done <= count:
            own = limits[done : done + chunk]
            made = chances.take_steps(stays, own, vectors)
            is_leaking = made < len(own)
            rows = vectors[: made + (done + made == count)]
            places = slice(done, done + len(rows))
            if len(rows) and at_end[places].any():
                end += at_end[places] @ rows
            if len(rows) and (task.is_cumulative or means[0] < means[-1]):
                _add(wanted, means, steps[places], rows, task)
            if gauges is not None:
                readings.append(rows @ gauges)
            done, vectors[0] = places.stop, vectors[made]
            task.tick(task.length * min(done / (count + 1), 1))
        if not is_leaking:
            break
        if (wider := lister.widened(truncation, vectors[0], _GROWTH, is_exact=True)) is None:
            limits[:], wider = math.inf, truncation
        if wider.fastest > rate and not is_discrete:
            return wider
        truncation = wider
        vector, wanted, end = map(truncation.padded, (vectors[0], wanted, end))
    if task.is_cumulative:
        wanted /= rate
    else:
        wanted[means == means[-1]] = end
    # The logarithms of the weights are as large as count times log(count).
    rounding = ROUNDOFF * (count + 1) * (4 + math.log(count + 1))
    doubt = Doubt(rounding, dropped=0.0 if is_discrete else 2 * tail)
    read = partial(_read, readings, rate, is_discrete)
    return Span(task.length, truncation, end, wanted, read, doubt)


def _add(wanted: Floats, means: Floats, steps: Floats, rows: Floats, task: Task) -> None:
    """Only times near these steps have any weight, unless the integral is wanted."""
    weights = step_weights(
        means, steps, is_discrete=task.is_discrete, is_cumulative=task.is_cumulative
    )
    least = 0 if task.is_cumulative else TAIL_SHARE * task.budget / (2 * means[-1] + 1000)
    if len(near := (weights.max(axis=1) > least).nonzero()[0]):
        own = slice(near[0], near[-1] + 1)
        wanted[own] += weights[own] @ rows


def _read(readings: list[Floats], rate: float, is_discrete: bool, offsets: Floats) -> Floats:
    by_step = np.concatenate(readings)
    steps = np.arange(float(len(by_step)))
    parts = np.array_split(rate * offsets, 1 + len(offsets) * len(steps) // _ENTRIES)
    return np.concatenate(
        [step_weights(means, steps, is_discrete=is_discrete) @ by_step for means in parts]
    )
