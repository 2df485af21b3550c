"""The arithmetic of the C core. With one leaf it is plain dense arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

from .._types import Floats
from ..native.tree import Factors, Tree, long_computation
from .base import Term


@dataclass
class CoreEngine:
    name: str
    eps: float
    leaf_size: int
    workers: int

    def running(self) -> AbstractContextManager[object]:
        return long_computation()

    def load(self, tree: Tree) -> Tree:
        return tree

    def store(self, a: Tree) -> Tree:
        return a

    def given_up(self, a: Tree) -> Tree:
        return a.given_up()

    def combine(self, terms: Sequence[Term], scale: float = 0.0) -> Tree:
        return Tree.combine(terms, self.eps, self.workers, scale)

    def factor(self, a: Tree, row_sums: Floats | None = None) -> Factors:
        return a.factor(self.eps, self.workers, row_sums)

    def divide(self, factors: Factors, b: Tree, alpha: float = 1.0, scale: float = 0.0) -> Tree:
        return Tree.combine([(alpha, factors, b)], self.eps, self.workers, scale)

    def apply(self, a: Tree, x: Floats) -> Floats:
        return a.apply(x, self.workers)

    def solve(self, factors: Factors, x: Floats) -> Floats:
        return factors.apply(x, self.workers)

    def add_to_diagonal(self, a: Tree, values: Floats) -> None:
        a.add_to_diagonal(values)

    def norm(self, a: Tree) -> float:
        return float(a.abs_row_sums(0, self.workers).max())

    def rank(self, a: Tree) -> int:
        return a.rank
