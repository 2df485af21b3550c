"""The annulus between the two middle roots."""

from __future__ import annotations

import numpy as np

from .._gate import instance
from .._types import Floats
from ..markov.roots import middle_root
from ..models.qbd import QBD, repeating_levels


def conservative_drifts(model: QBD) -> Floats:
    """The drifts of the closed classes that do not leak. Each of them has a root at 1."""
    levels = repeating_levels(model)
    phases = levels.phases
    leaks = np.bincount(phases.labels + 1, levels.ordered.defect)[1:]
    return np.empty(0) if leaks.all() else phases.drifts[leaks == 0]


def annulus(model: QBD) -> tuple[float, float]:
    """The two middle roots of `det phi(z)` by modulus, between which `phi(z)` has an inverse.

    Parameters
    ----------
    model : QBD
        A model with m phases.

    Returns
    -------
    inner, outer : float
        The m-th and (m + 1)-th smallest roots. They are the spectral radius of G and the reciprocal
        of that of R, and may be 0 and inf. (1.0, 1.0) means that there is no annulus, as for a null
        recurrent chain.

    Examples
    --------
    >>> from qbdh2 import QBD, decay
    >>> [round(root, 9) for root in decay.annulus(QBD(down=2, local=-3, up=1))]
    [1.0, 2.0]
    """
    model = instance(model, "model", QBD, "a QBD")
    levels = repeating_levels(model)
    chain, phases, drifts = levels.ordered, levels.phases, conservative_drifts(model)
    inner = middle_root(chain, phases, -1) if (drifts > 0).all() else 1.0
    outer = middle_root(chain, phases, 1) if (drifts < 0).all() else 1.0
    return inner, outer
