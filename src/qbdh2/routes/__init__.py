"""The ways to solve a chain. None of them knows what error a user accepts.

An *attempt* is the chain solved in one arithmetic. A *reward* gives each state a number, and every
stationary measure is the mean of one. With each mean an attempt gives *evidence* of its error:

- The *imbalance* of the computed probabilities is what they leave of the balance equations. The
  *potential* of a state is what the chain earns from there beyond its mean. To first order, the
  error is the sum of imbalance times potential over all states.
- A state is *unresolved* if the attempt left it out, or if its imbalance is as large as its own
  flow. That sum cannot see what the chain earns in such states.

Levels that never repeat are *cut* at some height, and those above are left out.
"""
