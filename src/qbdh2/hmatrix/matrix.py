"""The public hierarchical matrix."""

from __future__ import annotations

from numbers import Number
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _gate
from .._gate import DEFAULT_EPS
from .._lazy import lazy
from .._machine import usable_cores
from .._types import Floats, Indices
from ..errors import HighRankError, InvalidInputError
from ..native.tree import Tree
from ..sparse.order import inward, permuted
from . import convert, entries, norms
from .inverse import Inverse
from .ordered import OrderedTree


class HMatrix:
    """A hierarchical matrix: an immutable square matrix whose off-diagonal blocks have low rank.

    It splits into halves of floor(n / 2) and ceil(n / 2) rows, and these split again, down to dense
    *leaves* of at most `leaf_size` rows. Sums, products and inverses drop what is below `eps` times
    the scale of the whole matrix. Make one with `from_dense`, which also drops that, or with one of
    the other constructors, which are exact.

    | Operation | Result |
    |---|---|
    | `A + B`, `A - B`, `A @ B` | An `HMatrix`, with the larger `eps` and leaves. B may be sparse. |
    | `-A`, `2 * A`, `A / 2` | An `HMatrix` |
    | `A @ x`, `x @ A` | An array of the shape of x |
    | `A[rows, cols]` | Entries, by NumPy's rules. No others are formed. |
    | `np.asarray(A)` | All entries |
    | `scipy.sparse.linalg.aslinearoperator(A)` | An operator for SciPy's iterative solvers |

    Attributes
    ----------
    ndim : int
        Always 2.
    dtype : numpy.dtype
        Always float64.

    Notes
    -----
    A matrix may hold its rows and columns in an order of its own, as G often does. Only `rank`,
    `nbytes` and `plot.partition` show that order. Combining two matrices of different orders first
    converts one of them, which is slow.

    Examples
    --------
    >>> import numpy as np
    >>> from qbdh2 import HMatrix
    >>> a = HMatrix.from_banded((1, 1), np.tile([[-1.0], [4.0], [-1.0]], 1000))
    >>> inverse = a.inv()
    >>> inverse.rank, (a @ inverse - HMatrix.identity(1000)).norm() < 1e-12
    (1, True)
    """

    _held: OrderedTree

    ndim = 2
    dtype = np.dtype(np.float64)
    # NumPy's operators then defer to ours, and do not make the matrix dense.
    __array_ufunc__ = None

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("make an HMatrix with HMatrix.from_dense, from_sparse or their like")

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)

    def __getstate__(self) -> dict[str, object]:
        return {"_held": self._held}

    @property
    def _tree(self) -> Tree:
        return self._held.tree

    def _like(self, tree: Tree) -> HMatrix:
        return wrap(self._held.with_tree(tree))

    @classmethod
    def from_dense(
        cls, a: ArrayLike, *, eps: float = DEFAULT_EPS, leaf_size: int | None = None
    ) -> HMatrix:
        """Compress a square array.

        Parameters
        ----------
        a : array_like
            A matrix whose off-diagonal blocks have low rank.
        eps : float
            The threshold below which detail is dropped, here and in later operations, relative to
            the scale of the whole matrix. By default it is 1e-14.
        leaf_size : int, optional
            The largest diagonal block that is kept dense.
        """
        eps, matrix = _gate.threshold(eps), _gate.real_matrix(a, "the matrix")
        leaf_size = convert.leaf_size_for(matrix.shape[0], leaf_size)
        order = convert.own_order(matrix, leaf_size)
        tree = convert.matrix_tree(permuted(matrix, order, order), leaf_size, eps, usable_cores())
        return from_tree(tree, eps, order)

    @classmethod
    def from_sparse(
        cls, a: Any, *, eps: float = DEFAULT_EPS, leaf_size: int | None = None
    ) -> HMatrix:
        """Convert a SciPy sparse matrix.

        Parameters
        ----------
        a : sparse array or matrix
            Its off-diagonal blocks must have low rank in some order. If their ranks in the given
            order are above about 64, a better one is sought.
        eps, leaf_size
            As for `from_dense`.
        """
        return cls.from_dense(a, eps=eps, leaf_size=leaf_size)

    @classmethod
    def from_banded(
        cls,
        widths: tuple[int, int],
        ab: ArrayLike,
        *,
        eps: float = DEFAULT_EPS,
        leaf_size: int | None = None,
    ) -> HMatrix:
        """Convert a banded matrix in the layout of `scipy.linalg.solve_banded`.

        Parameters
        ----------
        widths : (int, int)
            The numbers l and u of diagonals below and above the main one.
        ab : array_like
            Entry (i, j) of the matrix is `ab[u + i - j, j]`.
        eps, leaf_size
            As for `from_dense`.
        """
        return cls.from_sparse(convert.banded_matrix(widths, ab), eps=eps, leaf_size=leaf_size)

    @classmethod
    def from_lowrank(
        cls, u: ArrayLike, v: ArrayLike, *, eps: float = DEFAULT_EPS, leaf_size: int | None = None
    ) -> HMatrix:
        """The matrix `u @ v.T`.

        Parameters
        ----------
        u, v : array_like
            Factors of shape (m, k) or (m,).
        eps, leaf_size
            As for `from_dense`.
        """
        left, right = convert.factor_pair(u, v, "uv")
        leaf_size = convert.leaf_size_for(len(left), leaf_size)
        return from_tree(Tree.from_lowrank(left, right, leaf_size, usable_cores()), eps)

    @classmethod
    def from_semiseparable(
        cls,
        diagonal: ArrayLike,
        lower: tuple[ArrayLike, ArrayLike] | None = None,
        upper: tuple[ArrayLike, ArrayLike] | None = None,
        *,
        eps: float = DEFAULT_EPS,
        leaf_size: int | None = None,
    ) -> HMatrix:
        """The matrix `tril(p @ q.T, -1) + diag(diagonal) + triu(g @ h.T, 1)`.

        Parameters
        ----------
        diagonal : array_like
            The m entries of the diagonal.
        lower, upper : tuple, optional
            The factors (p, q) and (g, h), each with m rows. A triangle that is left out is zero.
        eps, leaf_size
            As for `from_dense`.
        """
        return cls._from_triangles(diagonal, (lower, "pq"), (upper, "gh"), eps, leaf_size)

    @classmethod
    def from_quasiseparable(
        cls,
        diagonal: ArrayLike,
        lower: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
        upper: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
        *,
        eps: float = DEFAULT_EPS,
        leaf_size: int | None = None,
    ) -> HMatrix:
        """A matrix from its quasiseparable generators.

        Entry (i, j) is `p[i] @ a[i-1] @ ... @ a[j+1] @ q[j]` below the diagonal, and
        `g[i] @ b[i+1] @ ... @ b[j-1] @ h[j]` above it.

        Parameters
        ----------
        diagonal : array_like
            The m entries of the diagonal.
        lower, upper : tuple, optional
            The generators (p, a, q) and (g, b, h), of shapes (m, k), (m, k, k) and (m, k). A
            triangle that is left out is zero.
        eps, leaf_size
            As for `from_dense`.
        """
        return cls._from_triangles(diagonal, (lower, "paq"), (upper, "gbh"), eps, leaf_size)

    @classmethod
    def _from_triangles(
        cls,
        diagonal: ArrayLike,
        lower: tuple[object, str],
        upper: tuple[object, str],
        eps: float,
        leaf_size: int | None,
    ) -> HMatrix:
        values = convert.diagonal_vector(diagonal)
        size = len(values)
        below = convert.triangle(lower[0], "lower", lower[1], size)
        above = convert.triangle(upper[0], "upper", upper[1], size)
        leaf_size = convert.leaf_size_for(size, leaf_size)
        return from_tree(Tree.from_generators(values, below, above, leaf_size, usable_cores()), eps)

    @classmethod
    def identity(cls, m: int, *, eps: float = DEFAULT_EPS, leaf_size: int | None = None) -> HMatrix:
        """The identity matrix.

        Parameters
        ----------
        m : int
            The number of rows.
        eps, leaf_size
            As for `from_dense`.
        """
        size = _gate.count(m, "m")
        _gate.check_size(size, "the matrix")
        leaf_size = convert.leaf_size_for(size, leaf_size)
        return from_tree(Tree.from_diagonal(np.ones(size), leaf_size), eps)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns, which are equal."""
        return self._tree.size, self._tree.size

    @property
    def eps(self) -> float:
        """The threshold below which operations drop detail, relative to the whole matrix."""
        return self._held.eps

    @property
    def leaf_size(self) -> int:
        """The most rows of a diagonal block that is kept dense."""
        return self._tree.leaf_size

    @property
    def rank(self) -> int:
        """The largest rank of an off-diagonal block."""
        return self._tree.rank

    @property
    def nbytes(self) -> int:
        """The memory that it takes, in bytes."""
        return self._tree.nbytes

    @property
    def T(self) -> HMatrix:
        """The transpose."""
        return self._like(self._tree.scaled(transpose=True, workers=usable_cores()))

    def __repr__(self) -> str:
        size = self._tree.size
        return (
            f"<HMatrix {size} x {size}, rank {self.rank}, leaves of {self.leaf_size}, "
            f"eps {self.eps:g}, {self.nbytes / 1e6:.3g} MB>"
        )

    def toarray(self) -> Floats:
        """All entries, as a dense NumPy array."""
        return self._held.to_dense(usable_cores())

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Any:
        if copy is False:
            raise InvalidInputError("an HMatrix cannot become an array without a copy")
        return np.asarray(self.toarray(), dtype)

    def __getitem__(self, key: Any) -> Any:
        """Entries, by NumPy's rules of indexing; use np.ix_ for a submatrix of listed rows."""
        return entries.select(self._tree, key, self._held.places)

    def diagonal(self) -> Floats:
        """The entries of the diagonal, as a vector."""
        return inward(self._tree.diagonal(), self._held.places)

    def trace(self) -> float:
        """The sum of the diagonal."""
        return float(self.diagonal().sum())

    def norm(self, ord: Any = "fro") -> float:
        """A norm of the matrix.

        Parameters
        ----------
        ord : {"fro", 1, 2, numpy.inf}
            The Frobenius norm is exact. The others are close estimates from below.
        """
        if np.isscalar(ord):
            if ord == "fro":
                return norms.frobenius_norm(self._tree)
            if ord == 2:
                return norms.spectral_norm(self._tree, usable_cores())
            if ord in (1, np.inf, "inf"):
                return norms.infinity_norm(
                    unwrap(self.T if ord == 1 else self).tree, usable_cores()
                )
        raise InvalidInputError(f'ord must be "fro", 1, 2 or numpy.inf, not {ord!r}')

    def _with(self, other: Any) -> tuple[Tree, Tree, float, Indices | None]:
        """Both operands on one partition, and the threshold and order of their result."""
        if not isinstance(other, HMatrix):
            other = _gate.real_matrix(other, "the matrix")
        if other.shape != self.shape:
            raise InvalidInputError(f"the shapes {self.shape} and {other.shape} differ")
        first, workers = self._held, usable_cores()
        if not isinstance(other, HMatrix):
            own = permuted(other, first.order, first.order)
            other = self._like(convert.matrix_tree(own, self.leaf_size, self.eps, workers))
        second = unwrap(other)
        leaf_size, eps = max(self.leaf_size, other.leaf_size), max(self.eps, other.eps)
        # A matrix has an order because the user's does not suit it.
        order, fallback = sorted((first.order, second.order), key=lambda own: own is None)
        try:
            trees = first.in_order(order, workers), second.in_order(order, workers)
        except HighRankError:
            order = fallback
            trees = first.in_order(order, workers), second.in_order(order, workers)
        a, b = (tree.embed(leaf_size, eps, workers=workers) for tree in trees)
        return a, b, eps, order

    def _sum(self, own_sign: float, other: Any, sign: float) -> HMatrix:
        if not hasattr(other, "shape") or other.shape == ():
            return NotImplemented  # type: ignore[no-any-return]
        a, b, eps, order = self._with(other)
        total = Tree.combine([(own_sign, a, None), (sign, b, None)], eps, usable_cores())
        return from_tree(total, eps, order)

    def __add__(self, other: Any) -> HMatrix:
        return self._sum(1.0, other, 1.0)

    __radd__ = __add__

    def __sub__(self, other: Any) -> HMatrix:
        return self._sum(1.0, other, -1.0)

    def __rsub__(self, other: Any) -> HMatrix:
        return self._sum(-1.0, other, 1.0)

    def __mul__(self, factor: float) -> HMatrix:
        if not _is_scalar(factor):
            return NotImplemented
        size, factor = self._tree.size, _gate.real_number(factor, "the factor")
        if factor == 0:
            return from_tree(Tree.from_diagonal(np.zeros(size), self.leaf_size), self.eps)
        return self._like(self._tree.scaled(np.full(size, factor), workers=usable_cores()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> HMatrix:
        if not _is_scalar(divisor):
            return NotImplemented
        if (divisor := _gate.real_number(divisor, "the divisor")) == 0:
            raise InvalidInputError("the divisor is zero")
        return self * (1 / divisor)

    def __neg__(self) -> HMatrix:
        return self * -1.0

    def __pos__(self) -> HMatrix:
        return self

    @overload
    def __matmul__(self, other: HMatrix) -> HMatrix: ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Floats: ...
    def __matmul__(self, other: Any) -> HMatrix | Floats:
        if not _is_structured(other, self.shape):
            return self.matvec(other)
        a, b, eps, order = self._with(other)
        return from_tree(Tree.combine([(1.0, a, b)], eps, usable_cores()), eps, order)

    def __rmatmul__(self, other: ArrayLike) -> Floats:
        x = _gate.real_array(other, "x")
        if x.ndim not in (1, 2) or x.shape[-1] != self._tree.size:
            raise InvalidInputError(f"x of shape {x.shape} cannot multiply a matrix {self.shape}")
        return self._held.apply(x.T, usable_cores(), transpose=True).T

    def matvec(self, x: ArrayLike) -> Floats:
        """`A @ x`, under the names `matvec` and `matmat` that SciPy looks for.

        Parameters
        ----------
        x : array_like
            A vector, or several as columns.
        """
        return self._held.apply(self._vectors(x), usable_cores())

    def rmatvec(self, x: ArrayLike) -> Floats:
        """`A.T @ x`, under the names `rmatvec` and `rmatmat` that SciPy looks for.

        Parameters
        ----------
        x : array_like
            A vector, or several as columns.
        """
        return self._held.apply(self._vectors(x), usable_cores(), transpose=True)

    matmat, rmatmat = matvec, rmatvec

    def _vectors(self, x: Any) -> Floats:
        return _gate.vectors(_gate.densified(x), "x", self._tree.size)

    @lazy
    def _inverse(self) -> Inverse:
        return Inverse(self._tree, self._held.order, usable_cores())

    @overload
    def solve(self, b: HMatrix) -> HMatrix: ...
    @overload
    def solve(self, b: ArrayLike) -> Floats: ...
    def solve(self, b: Any) -> HMatrix | Floats:
        """Solve `A @ x = b`, and check x by its backward error. The factors are kept for reuse.

        Parameters
        ----------
        b : array_like, sparse matrix or HMatrix
            A vector, or several as columns.

        Returns
        -------
        ndarray or HMatrix
            An `HMatrix` if b is one, or is sparse and square. Otherwise an array of the shape of b.

        Raises
        ------
        SingularMatrixError
            If the matrix is singular, or needs more pivoting than it gets. Pivoting reaches across
            all rows up to size 5,000, and at any size for a matrix from sparse input with b as
            vectors. Otherwise it reaches across 1,024 rows.
        """
        if not _is_structured(b, self.shape):
            x = self._inverse.apply(inward(self._vectors(b), self._held.order))
            return inward(x, self._held.places)
        a, right, eps, order = self._with(b)
        inverse = self._inverse if a is self._tree else Inverse(a, order, usable_cores())
        return from_tree(inverse.times(right, eps), eps, order)

    def inv(self) -> HMatrix:
        """The inverse. It is checked, and raises `SingularMatrixError` as `solve` does."""
        identity = Tree.from_diagonal(np.ones(self._tree.size), self.leaf_size)
        return self._like(
            Inverse(self._tree, self._held.order, usable_cores()).times(identity, self.eps)
        )


def wrap(held: OrderedTree) -> HMatrix:
    matrix = object.__new__(HMatrix)
    matrix.__setstate__({"_held": held})
    return matrix


def unwrap(matrix: HMatrix) -> OrderedTree:
    return matrix._held  # noqa: SLF001


def from_tree(tree: Tree, eps: float, order: Indices | None = None) -> HMatrix:
    """Take over a tree that nothing will change. It is matrix[order][:, order]."""
    return wrap(OrderedTree(tree, _gate.threshold(eps), order))


def _is_scalar(value: object) -> bool:
    return isinstance(value, Number) or getattr(value, "shape", None) == ()


def _is_structured(value: Any, shape: tuple[int, int]) -> bool:
    return isinstance(value, HMatrix) or (_gate.is_sparse(value) and value.shape == shape)
