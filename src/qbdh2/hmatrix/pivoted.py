"""A sparse LU that pivots across all rows, for regular matrices with singular diagonal blocks."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array

from .._gate import ROUNDOFF
from .._types import Floats
from ..errors import OutOfRangeError, SingularMatrixError
from ..native.tree import Tree
from .entries import sparse_form


class PivotedFactors:
    """SingularMatrixError unless the matrix is sparse, and has no zero pivot."""

    def __init__(self, tree: Tree) -> None:
        from scipy.sparse.linalg import splu

        if (matrix := sparse_form(tree, ROUNDOFF)) is None:
            raise SingularMatrixError
        columns = csc_array(matrix)
        # SuperLU takes 32-bit indices.
        parts = (columns.data, columns.indices.astype(np.int32), columns.indptr.astype(np.int32))
        try:
            self._factors = splu(csc_array(parts, matrix.shape))
        except RuntimeError:
            raise SingularMatrixError from None

    def apply(self, x: Floats) -> Floats:
        solution = self._factors.solve(x)
        if not np.isfinite(solution).all():
            raise OutOfRangeError("the solution overflows double precision; rescale the input")
        return np.asarray(solution)
