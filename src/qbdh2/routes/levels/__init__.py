"""A chain as runs of equal levels, and its stationary vectors.

A *run* is a jump chain and the number of levels that share it. The last run may be *endless*. In a
*frame* all levels have the same M *slots*; a slot that holds no phase is *idle*, and never entered.

A finite run is *halved*: step k of cyclic reduction joins levels that lie 2^k apart, and the levels
from one such to the next form a *segment* of depth k. The levels that remain are *stations*. They
are *censored* one by one, from both ends towards a likely one, the *anchor*.

Vectors count jumps. Times a phase's mean *holding* time they are probabilities. A *reward* gives
each state a number, and every stationary measure is the mean of some rewards.
"""
