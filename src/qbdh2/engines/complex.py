"""Complex matrices in the real core, at twice the size: each real part beside its imaginary."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._types import Floats
from ..blocks.operations import to_tree
from ..native.tree import Tree
from .arithmetic import Arithmetic


def to_pairs(x: Any) -> Floats:
    return np.stack([x.real, x.imag], axis=1).reshape(2 * len(x), -1)


def from_pairs(x: Floats) -> Any:
    return x[::2] + 1j * x[1::2]


def doubled(real: Tree, ar: Arithmetic) -> Tree:
    size = 2 * real.size
    leaf_size = size if real.leaf_size == real.size else real.leaf_size
    places = (np.arange(part, size, 2) for part in (0, 1))
    return ar.sum(*(real.embed(leaf_size, ar.eps, size, own, ar.workers) for own in places))


def scalars(diagonal: Any, leaf_size: int, ar: Arithmetic) -> Tree:
    real = 2 * np.arange(len(diagonal))
    rows, cols = np.r_[real, real, real + 1, real + 1], np.r_[real, real + 1, real, real + 1]
    entries = np.r_[diagonal.real, -diagonal.imag, diagonal.imag, diagonal.real]
    return to_tree(csr_array((entries, (rows, cols))), leaf_size, ar.eps, ar.workers)
