"""G of levels that repeat without end, and its error.

G[i, j] is the probability that the chain, from phase i, first enters the level below in phase j. It
is the minimal solution of down + local G + up G^2 = 0, for the m x m blocks of a jump chain. With
U = local + up G, inverse(-U) counts the visits to a level before that fall.

A *run* is one cyclic reduction from the blocks to G. A *shift* takes the root at 1 out of its way.
The *bound* on G's error comes from the residual. Where it is loose, a contour integral measures the
error, or else a *second run* at the finest threshold, with other rounding errors. For banded blocks
that integral can also give G itself.
"""
