"""Why hierarchical matrices work: the singular values of off-diagonal blocks decay.

`singular_values` measures them during cyclic reduction. The paper bounds them through the `annulus`
in which `phi(z) = I - down / z - local - z up` has an inverse `psi(z)`, and `bound` evaluates those
bounds. [The page on decay](decay.md) has the formulas.
"""

from .bounds import Bound, bound
from .measure import singular_values
from .roots import annulus

__all__ = ["Bound", "annulus", "bound", "singular_values"]
