"""Models and helpers that several folders of tests share."""

import math

import numpy as np
import pytest
import scipy.sparse as sp

from qbdh2 import Chain, Level

# QBDQueue in the examples of BuTools 2, by G. Horváth and M. Telek.
Q1 = {
    "down": [[6, 1, 0], [0, 4, 1], [2, 0, 0]],
    "local": [[-14, 3, 2], [0, -14, 4], [3, 1, -10]],
    "up": [[0, 1, 1], [5, 0, 0], [1, 3, 0]],
}


def rates(levels):
    return Chain(levels, time="continuous", normalize=True)


def close(value, rel=1e-11):
    return pytest.approx(value, rel=rel, abs=0)


def birth_death(rise, fall, **options):
    def moves(n, phase):
        yield n + 1, phase, rise(n)
        yield n - 1, phase, fall(n)

    return Chain.from_rules(moves, (0, None), **options)


def random_chain(seed):
    """Levels of random sizes, runs and jumps; and the moves of each level of a finite version."""
    rng = np.random.default_rng(seed)
    reach, is_endless, is_discrete = int(rng.choice([1, 1, 2, 3])), seed % 3 == 0, seed % 2 == 0
    largest, decades = int(rng.choice([1, 3, 6])), rng.choice([0, 1, 5])
    runs = [
        (int(rng.integers(1, largest + 1)), int(rng.choice([1, 1, 2, 13, 38])))
        for _ in range(rng.integers(1, 5))
    ]
    runs += [(int(rng.integers(1, largest + 1)), 150)] * is_endless
    sizes = [size for size, length in runs for _ in range(length)]
    tilts = [tilt for _, length in runs for tilt in [rng.choice([0.3, 1, 2.0])] * length]
    tilts[len(sizes) - 150 * is_endless :] = [0.01] * 150 * is_endless
    made, expanded, levels = {}, [], []
    for n, size in enumerate(sizes):
        steps = [k for k in range(-reach, reach + 1) if 0 <= n + k < len(sizes)]
        key = (tilts[n], *((k, sizes[n + k]) for k in steps))
        if key not in made:
            scales = 10 ** rng.uniform(-decades, 0, (size, 1))
            moves = {
                k: scales * rng.uniform(0.2, 1, (size, sizes[n + k])) * tilts[n] ** (k > 0) / 50
                for k in steps
            }
            moves[0] -= np.diag(sum(block.sum(axis=1) for block in moves.values()) - is_discrete)
            made[key] = moves
        expanded.append(made[key])
        if levels and levels[-1][0] is made[key]:
            levels[-1][1] += 1
        else:
            levels.append([made[key], 1])
    if is_endless:
        levels[-reach - 1 :] = [[levels[-reach - 1][0], math.inf]]
    convert = sp.csr_array if seed % 5 == 0 else np.array
    return [
        Level(jumps={k: convert(b) for k, b in m.items()}, repeat=r) for m, r in levels
    ], expanded
