"""What an HMatrix holds: a tree, in an order of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._lazy import lazy
from .._machine import require_memory
from .._types import Floats, Indices
from ..native.tree import Tree
from ..sparse.order import inward, permuted, places_of, same_order
from .permute import permuted_tree


@dataclass(frozen=True, eq=False)
class OrderedTree:
    """`tree` is matrix[order][:, order], truncated at `eps`. Nothing may change it."""

    tree: Tree
    eps: float
    order: Indices | None = None

    @lazy
    def places(self) -> Indices | None:
        return None if self.order is None else places_of(self.order)

    def with_tree(self, tree: Tree) -> OrderedTree:
        return replace(self, tree=tree)

    def in_order(self, order: Indices | None, workers: int = 1) -> Tree:
        """matrix[order][:, order], which is costly unless the order is its own."""
        if same_order(order, self.order):
            return self.tree
        places = np.arange(self.tree.size) if self.places is None else self.places
        return permuted_tree(self.tree, inward(places, order), self.eps, workers)

    def apply(self, x: Floats, workers: int = 1, *, transpose: bool = False) -> Floats:
        image = self.tree.apply(inward(x, self.order), workers, transpose=transpose)
        return inward(image, self.places)

    def to_dense(self, workers: int = 1) -> Floats:
        size = self.tree.size
        remedy = "take the entries needed with A[rows, cols], or multiply with A @ x"
        require_memory(size**2, f"a dense {size:,} x {size:,} array", remedy)
        return permuted(self.tree.to_dense(workers), self.places, self.places)
