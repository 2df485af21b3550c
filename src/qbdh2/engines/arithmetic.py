"""Truncated arithmetic at one threshold, on one partition."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._gate import FINEST_EPS
from .._types import Floats
from ..blocks.operations import Block, times, to_tree
from ..native.tree import Factors, Operator, Term, Tree


@dataclass(frozen=True)
class Arithmetic:
    """Formulas read as written: `ar.sum(local, up @ g)`, or `ar.sum(-(factors @ down))`.

    Vectors have shape (size,) or (size, k), on either side of a matrix.
    """

    eps: float
    leaf_size: int
    workers: int

    @property
    def finest(self) -> Arithmetic:
        return replace(self, eps=FINEST_EPS)

    def matrix(self, block: Block | Tree) -> Tree:
        """The result may be the block's own tree, and so must not be changed."""
        if isinstance(block, Tree):
            return block
        return to_tree(block, self.leaf_size, self.eps, self.workers)

    def sum(self, *terms: Tree | Term) -> Tree:
        parts = [Term(1.0, term, None) if isinstance(term, Tree) else term for term in terms]
        return Tree.combine(parts, self.eps, self.workers)

    def factor(self, a: Tree, row_sums: Floats | None = None) -> Factors:
        """With `row_sums` in place of its diagonal, a dense M-matrix keeps every digit."""
        return a.factor(self.eps, self.workers, row_sums)

    def scaled(
        self,
        a: Tree,
        rows: Floats | None = None,
        cols: Floats | None = None,
        *,
        transpose: bool = False,
    ) -> Tree:
        return a.scaled(rows, cols, transpose=transpose, workers=self.workers)

    def times(self, a: Block | Operator, x: Floats) -> Floats:
        """a @ x. Factors stand for the inverse."""
        return a.apply(x, self.workers) if isinstance(a, Operator) else times(a, x, self.workers)

    def left_times(self, x: Floats, a: Block | Operator) -> Floats:
        """x @ a, for each column x."""
        if isinstance(a, Operator):
            return a.apply(x, self.workers, transpose=True)
        return times(a, x, self.workers, transpose=True)
