"""Large quasi-birth-death chains, solved by cyclic reduction on hierarchical matrices.

A QBD moves one level `down`, stays (`local`) or moves one level `up`, while its phase changes by
m x m blocks. Everything about it follows from the minimal solution of G = down + local G + up G G.

>>> model = QBD(down=2, local=-3, up=1)
>>> round(model.solve().stationary().moment(1), 12)
1.0
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .answers.stationary import Stationary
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
from .models.boundary import Boundary
from .models.qbd import QBD
from .models.solution import Solution

if TYPE_CHECKING:
    from . import decay, gallery, plot
    from .answers.duration import Duration
    from .answers.transient import Snapshot, Transient
    from .archive.container import load, save
    from .models.chain import Chain
    from .models.level import Level
    from .quadratic import solve_quadratic
    from .toeplitz import factor_block_toeplitz, solve_block_toeplitz

# What a solve does not need is loaded on first use.
_PACKAGES = ("decay", "gallery", "plot", "quadratic", "toeplitz")
_HOMES = {
    "Chain": "models.chain",
    "Duration": "answers.duration",
    "Level": "models.level",
    "Snapshot": "answers.transient",
    "Transient": "answers.transient",
    "factor_block_toeplitz": "toeplitz",
    "load": "archive.container",
    "save": "archive.container",
    "solve_block_toeplitz": "toeplitz",
    "solve_quadratic": "quadratic",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in _PACKAGES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


__version__ = "0.3.0"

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
    "Snapshot",
    "Solution",
    "Stationary",
    "TooLargeError",
    "Transient",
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
