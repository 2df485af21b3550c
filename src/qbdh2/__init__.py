"""Queues that are quasi-birth-death Markov chains, with a checked error on every number.

The state of such a chain is a *level*, which usually counts customers, and a *phase*, which holds
all else. State a queue by its rules with `Chain.from_rules`, or by its matrices with `QBD`. Then
ask for `stationary()`, `transient(start)` or `passage_time(start, target)`.

Examples
--------
>>> from qbdh2 import Chain
>>> def moves(n, phase):
...     yield n + 1, phase, 1.0
...     yield n - 1, phase, 2.0 * (n > 0)
>>> pi = Chain.from_rules(moves, start=(0, None), repeats_from=1).stationary()
>>> round(pi.moment(1), 6), round(pi.sojourn_time().isf(0.01), 4)
(1.0, 4.6052)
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
