"""Why the method works: the singular values of the iterates' off-diagonal blocks decay.

`singular_values` measures them. The paper bounds them through the `annulus` in which
phi(z) = I - down / z - local - z up is regular, and `bound` evaluates those bounds.
"""

from .bounds import Bound, bound
from .measure import singular_values
from .roots import annulus

__all__ = ["Bound", "annulus", "bound", "singular_values"]
