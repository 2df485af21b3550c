"""Models for tests, examples and benchmarks: QBDs with sparse blocks, and Chains from rules."""

from .blocks import jackson, map_map_1, random_banded, random_walk
from .rules import breakdowns, erlang_a, network, ph_ph_c, priority, retrial, service_level

__all__ = [
    "breakdowns",
    "erlang_a",
    "jackson",
    "map_map_1",
    "network",
    "ph_ph_c",
    "priority",
    "random_banded",
    "random_walk",
    "retrial",
    "service_level",
]
