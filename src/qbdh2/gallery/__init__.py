"""Models for tests, examples and benchmarks: QBDs with sparse blocks, and Chains from rules."""

from .blocks import jackson, map_map_1, random_banded, random_walk
from .rules import breakdowns, ph_ph_c, priority, retrial

__all__ = [
    "breakdowns",
    "jackson",
    "map_map_1",
    "ph_ph_c",
    "priority",
    "random_banded",
    "random_walk",
    "retrial",
]
