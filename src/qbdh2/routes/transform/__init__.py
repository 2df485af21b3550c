"""The stationary distribution from its generating function, with no G. See docs/transform.md.

The levels that repeat are *folded* into one, and the route by states finds the likely phases among
them. Those make a *cut* of the chain. Its repeating levels are a *pencil*, which is solved at the
*points* of a circle. The probabilities of the lowest repeating levels are a fixed point of those
solves, and all others are *series*: sums of geometric terms.
"""
