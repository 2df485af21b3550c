"""The operations that cyclic reduction asks of an arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeAlias

from .._types import Floats
from ..native.tree import Tree

# Each engine has its own matrices and factorizations, and only it looks inside them.
Matrix: TypeAlias = Any
Factors: TypeAlias = Any

# (alpha, a, b) stands for alpha * a @ b, and (alpha, a, None) for alpha * a.
Term: TypeAlias = tuple[float, Matrix, Matrix | None]


class Engine(Protocol):
    """Truncated arithmetic on square matrices of one size. Vectors are (size, k) arrays.

    A zero pivot raises SingularMatrixError, and a result that is not finite OutOfRangeError.
    """

    name: str
    eps: float
    leaf_size: int
    workers: int

    def running(self) -> AbstractContextManager[object]:
        """Hold BLAS at one thread, and keep freed memory at hand, over many operations."""

    def load(self, tree: Tree) -> Matrix:
        """Take over a matrix whose leaf size is the engine's."""

    def store(self, a: Matrix) -> Tree: ...

    def given_up(self, a: Matrix) -> Matrix:
        """For its last use, which may free it: in `combine`, but not on the left of a product."""

    def combine(self, terms: Sequence[Term], scale: float = 0.0) -> Matrix:
        """The truncated sum of the terms. It may be truncated as if its norm were `scale`."""

    def factor(self, a: Matrix, row_sums: Floats | None = None) -> Factors:
        """Given the row sums of a generator's block, an engine may take its pivots from them."""

    def divide(self, factors: Factors, b: Matrix, alpha: float = 1.0, scale: float = 0.0) -> Matrix:
        """alpha * inverse(a) @ b, truncated, from the factors of a."""

    def apply(self, a: Matrix, x: Floats) -> Floats:
        """a @ x."""

    def solve(self, factors: Factors, x: Floats) -> Floats:
        """inverse(a) @ x, from the factors of a."""

    def add_to_diagonal(self, a: Matrix, values: Floats) -> None:
        """Add a (size,) vector in place, so only to a fresh result that nothing else holds."""

    def norm(self, a: Matrix) -> float:
        """An upper bound on the inf-norm, with |u| @ |v|.T in place of each low-rank block."""

    def rank(self, a: Matrix) -> int:
        """The largest rank of an off-diagonal block."""
