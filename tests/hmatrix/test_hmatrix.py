import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator, gmres, spsolve

from qbdh2 import HMatrix, InvalidInputError, OutOfRangeError, SingularMatrixError

SIZES = [1, 2, 3, 7, 8, 9, 16, 17, 33, 100, 257]


def assert_close(found, expected, tolerance=2e-13):
    found = np.asarray(found)
    assert found.shape == np.shape(expected)
    assert np.abs(found - expected).max(initial=0) <= tolerance * np.abs(expected).max(initial=0)


def structured(size, seed, rank=2):
    """A regular matrix with off-diagonal blocks of this rank."""
    rng = np.random.default_rng(seed)
    p, q, g, h = rng.standard_normal((4, size, rank)) / np.sqrt(size * max(rank, 1))
    return np.tril(p @ q.T, -1) + np.triu(g @ h.T, 1) + np.diag(2 + rng.random(size))


def check_operations(a, b, x, y, scale):
    size = len(a)
    vectors = np.random.default_rng(0).standard_normal((size, 5))
    assert_close(x, a)
    assert_close(x + y, a + b)
    assert_close(x - 3 * y, a - 3 * b)
    assert_close(-x / 4.0, -a / 4)
    assert_close(x @ y, a @ b)
    assert_close(x.T, a.T)
    assert_close(x.inv(), np.linalg.inv(a))
    assert_close(x.solve(y), np.linalg.solve(a, b))
    for v in (vectors, vectors[:, 0], vectors[:, :1], vectors[:, :0]):
        assert_close(x @ v, a @ v)
        assert_close(v.T @ x, v.T @ a)
        assert_close(x.solve(v), np.linalg.solve(a, v))
    assert_close(x.diagonal(), np.diag(a))
    assert_close(x.trace(), np.trace(a))
    for order in ("fro", 1, np.inf):
        assert_close(x.norm(order), scale * np.linalg.norm(a / scale, order))
    assert 0.95 <= x.norm(2) / (scale * np.linalg.norm(a / scale, 2)) <= 1 + 1e-12


@pytest.mark.parametrize("scale", [1, 1e-90, 1e90])
@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("size", SIZES)
def test_operations_match_dense_algebra(size, rank, scale, kernels):
    a, b = scale * structured(size, 1, rank), scale * structured(size, 2, rank)
    x, y = HMatrix.from_dense(a, leaf_size=8), HMatrix.from_dense(b, leaf_size=8)
    assert x.rank == (rank if size > 8 else 0)
    check_operations(a, b, x, y, scale)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    size=st.integers(1, 150),
    leaves=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    ranks=st.tuples(st.integers(0, 20), st.integers(0, 20)),
    exponent=st.integers(-90, 90),
    seed=st.integers(0, 1000),
)
def test_operations_on_any_partitions(size, leaves, ranks, exponent, seed):
    scale = 10.0**exponent
    a, b = (scale * structured(size, seed + k, rank) for k, rank in enumerate(ranks))
    x, y = HMatrix.from_dense(a, leaf_size=leaves[0]), HMatrix.from_dense(b, leaf_size=leaves[1])
    check_operations(a, b, x, y, scale)


@pytest.mark.parametrize("leaf_size", [16, 300, 900])
def test_operations_at_high_rank_and_with_large_leaves(leaf_size):
    a, b = structured(900, 1, 120), structured(900, 2, 3)
    x, y = (HMatrix.from_dense(m, leaf_size=leaf_size) for m in (a, b))
    check_operations(a, b, x, y, 1)


@pytest.mark.parametrize("eps", [1e-4, 1e-8, 1e-12, 1e-16])
def test_truncation_is_near_that_of_the_svd(eps):
    points = np.arange(1000)
    a = 1 / (1 + np.abs(points[:, None] - points))
    x = HMatrix.from_dense(a, eps=eps)
    assert np.linalg.norm(x.toarray() - a, 2) <= 4 * max(eps, 1e-15) * np.linalg.norm(a, 2)
    values = np.linalg.svd(a[:500, 500:], compute_uv=False)
    assert x.rank <= np.count_nonzero(values > max(eps, 1e-15)) + 4


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("widths", [(0, 0), (1, 1), (3, 0), (2, 11)])
def test_banded_input_is_exact(size, widths):
    lower, upper = widths
    ab = np.random.default_rng(0).standard_normal((lower + upper + 1, size))
    expected = np.zeros((size, size))
    for k, j in np.ndindex(ab.shape):
        if 0 <= j + k - upper < size:
            expected[j + k - upper, j] = ab[k, j]
        else:
            ab[k, j] = np.nan
    x = HMatrix.from_banded(widths, ab, leaf_size=4, eps=0.1)
    assert np.array_equal(x.toarray(), expected)
    assert x.rank <= max(widths)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_matrix])
@pytest.mark.parametrize("extra", ["none", "far", "cyclic", "arrow"])
def test_sparse_input_is_exact(kind, extra):
    a = np.diag(np.arange(1.0, 302)) + np.eye(301, k=1) + np.eye(301, k=-1)
    if extra == "far":
        a[17, 280] = 1e-200
    elif extra == "cyclic":
        a[0, -1] = a[-1, 0] = 0.5
    elif extra == "arrow":
        a[:, 0] = a[-1, :] = np.linspace(1, 2, 301)
    x = HMatrix.from_sparse(kind(a))
    assert np.array_equal(x.toarray(), a)
    assert x.rank == {"none": 1, "far": 2, "cyclic": 2, "arrow": 3}[extra]


@pytest.mark.parametrize("size", SIZES[:-1])
@pytest.mark.parametrize("order", [0, 1, 3])
def test_generators(size, order):
    rng = np.random.default_rng(size)
    diagonal = rng.standard_normal(size)
    p, q, g, h = rng.standard_normal((4, size, order))
    a, b = rng.standard_normal((2, size, order, order)) / 2
    expected = np.diag(diagonal)
    for i in range(size):
        left, right = p[i], g[i]
        for j in range(i - 1, -1, -1):
            expected[i, j], left = left @ q[j], left @ a[j]
        for j in range(i + 1, size):
            expected[i, j], right = right @ h[j], right @ b[j]
    x = HMatrix.from_quasiseparable(diagonal, lower=(p, a, q), upper=(g, b, h), leaf_size=4)
    assert_close(x, expected, 1e-14)
    assert x.rank <= order
    semiseparable = HMatrix.from_semiseparable(diagonal, lower=(p, q), upper=(g, h), leaf_size=4)
    assert_close(semiseparable, np.tril(p @ q.T, -1) + np.diag(diagonal) + np.triu(g @ h.T, 1))
    assert_close(HMatrix.from_lowrank(p, q, leaf_size=4), p @ q.T, 1e-14)
    assert np.array_equal(HMatrix.identity(size, leaf_size=4).toarray(), np.eye(size))


def test_large_structured_input_stays_small():
    size = 200_000
    x = HMatrix.from_banded((1, 1), np.tile([[-1.0], [4.0], [-1.0]], size))
    inverse = x.inv()
    assert x.rank == inverse.rank == 1
    assert inverse.nbytes < 1000 * size
    assert inverse[size // 2, size // 2 + 1] == pytest.approx((2 - 3**0.5) / 12**0.5, rel=1e-13)


@pytest.mark.parametrize(
    "key",
    [
        (3, 40),
        (-1, -2),
        5,
        np.s_[2:30:3, ::-1],
        np.s_[:, 7],
        ([1, 5, 44], [40, 2, 44]),
        np.ix_([1, 40], [0, 30, 31]),
        (np.arange(50) % 3 == 0, slice(4)),
        np.s_[3:3, :],
    ],
)
def test_indexing_follows_numpy(key):
    a = structured(50, 0)
    assert_close(HMatrix.from_dense(a, leaf_size=4)[key], a[key], 1e-11)


def test_an_index_out_of_range():
    with pytest.raises(IndexError):
        HMatrix.identity(5)[0, 5]


def test_results_take_the_larger_eps_and_operands_may_be_arrays():
    a = structured(70, 0)
    x, y = HMatrix.from_dense(a, eps=1e-6), HMatrix.identity(70, eps=1e-12)
    assert (x + y).eps == (y @ x).eps == y.solve(x).eps == 1e-6
    assert_close(a - y, a - np.eye(70), 1e-11)
    assert_close(y @ sp.csr_array(np.eye(70, k=1)), np.eye(70, k=1))
    assert_close(np.float64(2) * y, 2 * np.eye(70))
    assert (0 * x).rank == (x - x).rank == 0
    with pytest.raises(TypeError):
        x * y


def test_as_a_linear_operator():
    a = structured(80, 0)
    operator = aslinearoperator(HMatrix.from_dense(a, leaf_size=8))
    b = np.arange(80.0)
    assert_close(operator.T @ b, a.T @ b)
    assert_close(gmres(operator, b, rtol=1e-13)[0], np.linalg.solve(a, b), 1e-11)


def test_pickling_keeps_every_bit():
    x = HMatrix.from_dense(structured(80, 0), leaf_size=8, eps=1e-9)
    x.solve(np.ones(80))
    copy = pickle.loads(pickle.dumps(x))
    assert np.array_equal(copy.toarray(), x.toarray())
    assert (copy.eps, copy.leaf_size) == (1e-9, 8)


@pytest.mark.parametrize("diagonal", [0, 1e-17, 1e-9, 1e-4])
def test_a_matrix_that_needs_pivoting_across_leaves(diagonal):
    a = np.kron([[diagonal, 1], [1, diagonal]], np.eye(300))
    x = HMatrix.from_dense(a)
    assert_close(x.inv(), np.linalg.inv(a))
    assert_close(x.solve(np.arange(600.0)), np.linalg.solve(a, np.arange(600.0)))


def tridiagonal(size, *diagonals):
    return sp.diags_array(diagonals, offsets=[-1, 0, 1], shape=(size, size), dtype=float).tocsr()


def diffusion(size):
    c = 10 ** np.random.default_rng(0).uniform(0, 8, size + 1)
    return tridiagonal(size, -c[1:-1], c[1:] + c[:-1], -c[1:-1])


@pytest.mark.parametrize(
    "a",
    [
        tridiagonal(2000, -1, 2, -1) @ tridiagonal(2000, -1, 2, -1),
        diffusion(500),
        tridiagonal(2050, -1, 0, 1),
        tridiagonal(20_002, -1, 0, 1),
    ],
    ids=["biharmonic", "diffusion", "skew", "large skew"],
)
def test_regular_matrices_are_solved_about_as_well_as_by_pivoting(a):
    x = np.random.default_rng(1).random((a.shape[0], 4))
    pivoted = np.abs(spsolve(a.tocsc(), a @ x) - x).max()
    assert np.abs(HMatrix.from_sparse(a).solve(a @ x) - x).max() <= 30 * pivoted + 1e-13


def test_an_inverse_that_needs_pivoting_across_all_rows():
    a = tridiagonal(1030, -1, 0, 1)
    assert_close(a @ HMatrix.from_sparse(a).inv().toarray(), np.eye(1030), 1e-11)


def test_rows_of_wild_scales_are_no_obstacle():
    a, scales = structured(100, 0), np.logspace(-30, 30, 100)
    b = np.ones(100)
    tridiagonal = sp.csr_array(scales[:, None] * np.triu(np.tril(a, 1), -1))
    expected = np.linalg.solve(np.triu(np.tril(a, 1), -1), b)
    assert_close(HMatrix.from_sparse(tridiagonal, leaf_size=8).solve(scales * b), expected)


@pytest.mark.parametrize("size", [2, 50, 3000])
def test_singular_matrices_are_refused(size):
    ab = np.tile([[-0.1], [0.4], [-0.3]], size)
    ab[1, 0], ab[1, -1] = 0.3, 0.1
    ones = np.ones(size)
    for x in (HMatrix.from_banded((1, 1), ab), HMatrix.from_lowrank(ones, ones)):
        with pytest.raises(SingularMatrixError):
            x.inv()
        with pytest.raises(SingularMatrixError):
            x.solve(ones)
    with pytest.raises(SingularMatrixError, match="row 0 is zero"):
        (0 * x).inv()


def test_overflow_is_an_error():
    x = HMatrix.from_dense(1e200 * structured(40, 0), leaf_size=4)
    for operation in (lambda: x @ x, lambda: x * 1e200, lambda: x @ np.full(40, 1e200)):
        with pytest.raises(OutOfRangeError):
            operation()


ONES = np.ones((4, 2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: HMatrix.from_dense(ONES), r"square.*\(4, 2\)"),
        (lambda: HMatrix.from_dense(np.zeros((0, 0))), "empty"),
        (lambda: HMatrix.from_dense([[1, np.nan], [0, 1]]), r"\[0, 1\] is nan"),
        (lambda: HMatrix.from_sparse(sp.csr_array([[1, 0], [np.inf, 1]])), r"\[1, 0\] is inf"),
        (lambda: HMatrix.from_dense([[1j]]), "complex"),
        (lambda: HMatrix.from_sparse(sp.csr_array([[1j]])), "complex"),
        (lambda: HMatrix.from_dense([["1"]]), "real numbers"),
        (lambda: HMatrix.from_dense(None), "real numbers"),
        (lambda: HMatrix.from_dense([[1, 2], [3]]), "rectangular"),
        (lambda: HMatrix.from_dense(np.ma.masked_equal(np.eye(2), 0)), "masked"),
        (lambda: HMatrix.from_dense(1, eps=0), "eps"),
        (lambda: HMatrix.identity(2, eps=float("nan")), "eps"),
        (lambda: HMatrix.identity(2, leaf_size=0), "leaf_size"),
        (lambda: HMatrix.identity(2.5), "integer"),
        (lambda: HMatrix.from_banded((1, 1), ONES), r"shape \(3, m\)"),
        (lambda: HMatrix.from_banded(1, ONES), "tuple"),
        (lambda: HMatrix.from_lowrank(ONES, ONES[:, 0]), "one shape"),
        (lambda: HMatrix.from_semiseparable([1, 2], lower=(ONES, ONES)), "p must have shape"),
        (lambda: HMatrix.from_quasiseparable(ONES[:, 0], upper=(ONES,) * 3), "b must have shape"),
        (lambda: HMatrix.identity(3) + HMatrix.identity(4), "differ"),
        (lambda: HMatrix.identity(3) @ ONES, "shape"),
        (lambda: ONES @ HMatrix.identity(3), "shape"),
        (lambda: HMatrix.identity(1) @ [1j], "complex"),
        (lambda: HMatrix.identity(1) * 1j, "complex"),
        (lambda: HMatrix.identity(1) / 0, "zero"),
        (lambda: HMatrix.identity(1).norm("nuc"), "ord"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(InvalidInputError, match=message):
        make()
