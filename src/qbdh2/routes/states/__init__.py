"""The likely states, listed one by one, and their sparse balance equations.

A *space* gives the moves of any state. A set of its states is solved as a chain of its own, without
the moves that leave it. The states that have such moves are its *edge*. A state's *weight* is the
larger of its shares of the time and of the jumps, and its *score* is the logarithm of that.

The set grows by *floods*, which list the states whose forecast scores are high enough. The edge
cannot tell of a second likely region behind a barrier, so *scouts* look far beyond it.
"""
