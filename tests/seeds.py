"""Seeded tests take their first seeds in every run, and the rest in `make test-long`."""

import pytest


def seeded(usual, count):
    rest = [pytest.param(seed, marks=pytest.mark.long) for seed in range(usual, count)]
    return pytest.mark.parametrize("seed", [*range(usual), *rest])
