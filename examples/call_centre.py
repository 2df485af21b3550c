"""A call centre with rushes. Time is in minutes.

Run it with: qbdh2 solve examples/call_centre.py --wait 12 --at 10
"""

from qbdh2 import Chain

AGENTS = 12


def moves(callers, period):
    """A call takes three minutes. A rush lasts ten, and comes about once an hour."""
    yield callers + 1, period, 4.5 if period == "rush" else 2.5, "arrival"
    yield callers - 1, period, min(callers, AGENTS) / 3, "served"
    if period == "rush":
        yield callers, "calm", 1 / 10
    else:
        yield callers, "rush", 1 / 50


model = Chain.from_rules(moves, start=(0, "calm"), repeats_from=AGENTS)
