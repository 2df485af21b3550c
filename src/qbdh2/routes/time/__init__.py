"""The chain at a time, on the states that it is likely to reach by then.

A *truncation* is a set of listed states, after one more that stands for all others and keeps what
is *lost* to them. The lost probability bounds the error, and each cut has a *budget* for it.

A *course* follows the chain from its start in *spans* of time. Each span takes the cheapest of
three methods: uniformization, squaring of a dense matrix, or shift-and-invert Arnoldi. The first
two never subtract, so that small probabilities keep their digits. A span ends early when it has
lost its budget, and the truncation is widened where it leaks.

Where the levels repeat and spread far, a snapshot's course goes on *unlisted*: it lists only the
phases, and knows the levels by their generating function.

A passage is the course of the chain with its target made absorbing.
"""
