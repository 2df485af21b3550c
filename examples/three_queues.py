"""Three queues in line, none with a limit. The level is the first, and the phase the other two.

Run it with: qbdh2 solve examples/three_queues.py
"""

from qbdh2 import Chain


def moves(first, others):
    second, third = others
    yield first + 1, others, 0.4
    yield first - 1, (second + 1, third), (first > 0) * 1.0
    yield first, (second - 1, third + 1), (second > 0) * 1.2
    yield first, (second, third - 1), (third > 0) * 1.5


model = Chain.from_rules(moves, start=(0, (0, 0)), repeats_from=1, vectorized=True)
