"""G of banded blocks by a contour integral. docs/contour.md gives the method.

With phi(z) = -(down / z + local + z up) and psi its inverse, let H0 be the mean of psi(z), and K
that of (z - 1) psi(z), over a *circle* between the two middle roots. Then (G - I) H0 = K.

A *rule* has points on the circle, and weights for both means. It is *refined* until its *images*,
the means times a few random *probes*, have settled. It is then *thinned* to the few points that
span the rest, and only those are assembled into matrices. Another rule, with other points and other
probes, measures the error of G.
"""
