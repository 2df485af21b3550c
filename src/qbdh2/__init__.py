"""Large quasi-birth-death chains, solved by cyclic reduction on hierarchical matrices.

A QBD moves one level `down`, stays (`local`) or moves one level `up`, while its phase changes by
m x m blocks. Everything about it follows from the minimal solution of G = down + local G + up G G.

>>> model = QBD(down=2, local=-3, up=1)
>>> round(model.solve().stationary().moment(1), 12)
1.0
"""

from . import decay, gallery, plot
from .engines.select import available_engines
from .errors import (
    AccuracyWarning,
    ConvergenceError,
    EngineUnavailableError,
    HighRankError,
    InvalidInputError,
    MissingDependencyError,
    OutOfRangeError,
    QbdError,
    SingularMatrixError,
    TooLargeError,
    UndeterminedError,
    UnstableError,
)
from .hmatrix.matrix import HMatrix
from .io.archive import load, save
from .measures.stationary import Stationary
from .measures.times.duration import Duration
from .models.boundary import Boundary
from .models.chain import Chain
from .models.level import Level
from .models.qbd import QBD
from .models.solution import Solution
from .quadratic import solve_quadratic
from .toeplitz import factor_block_toeplitz, solve_block_toeplitz

__version__ = "0.1.0"

__all__ = [
    "QBD",
    "AccuracyWarning",
    "Boundary",
    "Chain",
    "ConvergenceError",
    "Duration",
    "EngineUnavailableError",
    "HMatrix",
    "HighRankError",
    "InvalidInputError",
    "Level",
    "MissingDependencyError",
    "OutOfRangeError",
    "QbdError",
    "SingularMatrixError",
    "Solution",
    "Stationary",
    "TooLargeError",
    "UndeterminedError",
    "UnstableError",
    "available_engines",
    "decay",
    "factor_block_toeplitz",
    "gallery",
    "load",
    "plot",
    "save",
    "solve_block_toeplitz",
    "solve_quadratic",
]
