"""Ready models, for examples, tests and benchmarks.

`jackson`, `map_map_1`, `random_banded` and `random_walk` give a `QBD` with sparse blocks. The other
models are a `Chain` in continuous time, from rules that are short enough to copy from
`qbdh2/gallery/rules.py`.
"""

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
