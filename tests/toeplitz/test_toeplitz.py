import copy
import pickle
from contextlib import suppress

import numpy as np
import pytest
from scipy import fft, sparse
from scipy.sparse.linalg import aslinearoperator, cg, gmres, spsolve

from qbdh2 import (
    AccuracyWarning,
    ConvergenceError,
    HMatrix,
    InvalidInputError,
    OutOfRangeError,
    SingularMatrixError,
)
from qbdh2.toeplitz import factor_block_toeplitz, solve_block_toeplitz

CLEAR_FAILURES = (ConvergenceError, SingularMatrixError)


def tridiagonal(m, below, middle, above):
    below, middle, above = (np.broadcast_to(x, m).astype(float) for x in (below, middle, above))
    return sparse.csr_array(np.diag(below[1:], -1) + np.diag(middle) + np.diag(above[:-1], 1))


def poisson(m, shift=0.0):
    neighbour = -sparse.eye_array(m, format="csr")
    return {"lower": neighbour, "diagonal": tridiagonal(m, -1, 4 - shift, -1), "upper": neighbour}


def neumann(m):
    blocks = poisson(m)
    blocks["diagonal"] = tridiagonal(m, -1, np.r_[3, np.full(m - 2, 4), 3], -1)
    blocks["first"] = blocks["last"] = blocks["diagonal"] + blocks["lower"]
    return blocks


def random_blocks(m, ends=("first", "last"), slack=0.02, seed=0):
    """Not symmetric, not commuting, and so weakly dominant that every level counts."""
    rng = np.random.default_rng(seed)
    lower, within, upper = (tridiagonal(m, *rng.uniform(0, 1, (3, m))) for _ in range(3))
    sums = (lower + within + upper) @ np.ones(m)
    diagonal = sparse.diags_array(sums + slack) - within
    blocks = {"lower": -lower, "diagonal": diagonal, "upper": -upper}
    for end in ends:
        blocks[end] = diagonal + tridiagonal(m, *rng.uniform(0, 0.3, (3, m)))
    return blocks


def assemble(blocks, n):
    grid = [[None] * n for _ in range(n)]
    for i in range(n):
        grid[i][i] = blocks["diagonal"]
        if i:
            grid[i][i - 1], grid[i - 1][i] = blocks["lower"], blocks["upper"]
    grid[0][0] = blocks.get("first", grid[0][0])
    grid[-1][-1] = blocks.get("last", grid[-1][-1])
    rows = [[None if b is None else sparse.csr_array(b) for b in row] for row in grid]
    return sparse.csc_array(sparse.bmat(rows))


def noise(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def distance(x, reference):
    assert x.shape == reference.shape
    return np.abs(x - reference).max() / np.abs(reference).max()


@pytest.mark.parametrize("ends", [(), ("first",), ("last",), ("first", "last")])
@pytest.mark.parametrize("n", [*range(1, 20), 31, 32, 33, 50, 63, 64, 65])
def test_any_number_of_block_rows(n, ends):
    blocks = random_blocks(13, ends[:1] if n == 1 else ends)
    matrix, b = assemble(blocks, n), noise(13 * n, 3)
    factor = factor_block_toeplitz(**blocks, n=n, leaf_size=4)
    assert distance(factor.solve(b), spsolve(matrix, b)) < 1e-13
    # Refinement could mend a wrong factor, so try it bare as well.
    assert distance(factor @ b, spsolve(matrix, b)) < 1e-11
    assert distance(factor.T @ b, spsolve(matrix.T.tocsc(), b)) < 1e-11
    assert factor.steps <= (n - 1).bit_length()


@pytest.mark.parametrize("engine", ["auto", "hodlr", "dense"])
@pytest.mark.parametrize("kind", [sparse.csr_matrix, lambda a: a.toarray(), HMatrix.from_sparse])
def test_kinds_of_block_and_engines(kind, engine):
    blocks, b = random_blocks(150), noise(150 * 11)
    given = {name: kind(block) for name, block in blocks.items()}
    x = solve_block_toeplitz(b, **given, engine=engine)
    assert distance(x, spsolve(assemble(blocks, 11), b)) < 1e-13


def test_dense_quasiseparable_blocks():
    gaps = np.abs(np.subtract.outer(np.arange(120), np.arange(120)))
    lower, upper = -np.tril(0.9**gaps) / 10, -(0.8**gaps) / 9
    blocks = {"lower": lower, "diagonal": 3.1 * np.eye(120) - 0.5**gaps / 3, "upper": upper}
    b = noise(120 * 9)
    assert distance(solve_block_toeplitz(b, **blocks), spsolve(assemble(blocks, 9), b)) < 1e-13


@pytest.mark.parametrize("shape", [(35,), (35, 1), (35, 3), (35, 0)])
def test_result_has_the_shape_of_b_and_inputs_stay(shape):
    blocks = {name: block.toarray() for name, block in random_blocks(5).items()}
    b = np.asfortranarray(noise(*shape))
    for array in (b, *blocks.values()):
        array.flags.writeable = False
    x = solve_block_toeplitz(b, **blocks)
    assert x.shape == shape
    np.testing.assert_allclose(assemble(blocks, 7) @ x, b, atol=1e-13)


def test_right_sides_of_any_scale_in_several_groups():
    blocks, scales = random_blocks(40), np.resize([1e-300, 0, 1, 1e300], 900)
    b = noise(1200, 900)
    x = solve_block_toeplitz(b * scales, **blocks)
    assert not x[:, scales == 0].any()
    used = scales != 0
    reference = np.linalg.solve(assemble(blocks, 30).toarray(), b[:, used])
    assert distance(x[:, used] / scales[used], reference) < 1e-13


def test_scalar_blocks_and_sparse_right_side():
    inverse = solve_block_toeplitz(sparse.eye_array(9), lower=-1, diagonal=2, upper=-1)
    i = np.arange(1, 10)
    assert distance(inverse, np.minimum.outer(i, i) * (10 - np.maximum.outer(i, i)) / 10) < 1e-14


@pytest.mark.parametrize("eps", [1e-14, 1e-10, 1e-5])
def test_poisson_against_the_sine_transform_whatever_eps(eps):
    m, n = 257, 200
    b = noise(n, m)
    along, across = (4 * np.sin(np.pi * np.arange(1, k + 1) / (2 * k + 2)) ** 2 for k in (n, m))
    exact = fft.idstn(fft.dstn(b, type=1) / np.add.outer(along, across), type=1)
    assert distance(solve_block_toeplitz(b.ravel(), **poisson(m), eps=eps), exact.ravel()) < 1e-11


def test_convection_diffusion_converges_at_second_order():
    """-a u_xx - u_yy + p u_x + q u_y = f, for u = sin(pi x) sin(2 pi y) and a, p, q varying."""

    def error(m):
        h, pi = 1 / (m + 1), np.pi
        y = h * np.arange(1, m + 1)
        x = y[:, np.newaxis]
        a, p, q = 1 + y**2, 40 * y * (1 - y), 5 * np.cos(3 * y)
        u = np.sin(pi * x) * np.sin(2 * pi * y)
        f = (a + 4) * pi**2 * u + p * pi * np.cos(pi * x) * np.sin(2 * pi * y)
        f += q * 2 * pi * np.sin(pi * x) * np.cos(2 * pi * y)
        computed = solve_block_toeplitz(
            h**2 * f.ravel(),
            lower=sparse.diags_array(-a - p * h / 2),
            diagonal=tridiagonal(m, -1 - q * h / 2, 2 * a + 2, -1 + q * h / 2),
            upper=sparse.diags_array(-a + p * h / 2),
        )
        return distance(computed, u.ravel())

    errors = np.array([error(m) for m in (49, 99, 199, 399)])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 4, rtol=0.01)


@pytest.mark.parametrize("n", [2, 3, 40, 41])
def test_neumann_ends(n):
    blocks, b = poisson(90), noise(90 * n)
    blocks["first"] = blocks["last"] = blocks["diagonal"] + blocks["lower"]
    assert distance(solve_block_toeplitz(b, **blocks), spsolve(assemble(blocks, n), b)) < 1e-12


@pytest.mark.parametrize("eps", [1e-14, 1e-12, 1e-8])
@pytest.mark.parametrize("consistent", [False, True])
@pytest.mark.parametrize(("m", "n"), [(3, 2), (10, 7), (100, 64), (130, 101)])
def test_all_neumann_is_refused_as_singular(m, n, consistent, eps):
    b = noise(m * n)
    with pytest.raises(CLEAR_FAILURES, match="singular"):
        solve_block_toeplitz(b - consistent * b.mean(), **neumann(m), eps=eps)


def test_pinning_one_unknown_mends_all_neumann():
    blocks, b = neumann(100), noise(100 * 30)
    blocks["first"] = blocks["first"] + sparse.diags_array(np.eye(100)[0])
    assert distance(solve_block_toeplitz(b, **blocks), spsolve(assemble(blocks, 30), b)) < 1e-10


def test_nearly_singular_system_warns():
    blocks = neumann(30)
    for name in ("diagonal", "first", "last"):
        blocks[name] = blocks[name] + 2.0**-44 * sparse.eye_array(30)
    with pytest.warns(AccuracyWarning, match="ill-conditioned"):
        x = solve_block_toeplitz(np.ones(600) + noise(600) - noise(600).mean(), **blocks)
    assert distance(x, np.full(600, 2.0**44)) < 1e-2


def test_stops_once_uncoupled_and_grows_logarithmically():
    blocks, b = random_blocks(20, slack=10), noise(20 * 301)
    factor = factor_block_toeplitz(**blocks, n=301)
    assert factor.steps <= 5
    assert distance(factor @ b, spsolve(assemble(blocks, 301), b)) < 1e-13
    short, long = (factor_block_toeplitz(**poisson(40), n=n) for n in (100, 10**12))
    assert long.nbytes < 3 * short.nbytes


@pytest.mark.parametrize("zeros", [("lower",), ("upper",), ("lower", "upper")])
def test_zero_couplings(zeros):
    blocks, b = random_blocks(100), noise(100 * 21)
    blocks |= {name: np.zeros((100, 100)) for name in zeros}
    assert distance(solve_block_toeplitz(b, **blocks), spsolve(assemble(blocks, 21), b)) < 1e-13


@pytest.mark.parametrize("kind", [sparse.csr_array, lambda a: a.toarray(), HMatrix.from_sparse])
@pytest.mark.parametrize(
    "scales", [1e-90, 1e90, 1e-300, 1e300, 10 ** (30 * noise(100).clip(-3, 3))]
)
def test_scaled_rows(scales, kind):
    blocks, b, scales = random_blocks(100), noise(14, 100), np.broadcast_to(scales, 100)
    scaled = {name: kind(sparse.diags_array(scales) @ block) for name, block in blocks.items()}
    factor = factor_block_toeplitz(**scaled, n=14)
    matrix = assemble(blocks, 14)
    assert distance(factor.solve((scales * b).ravel()), spsolve(matrix, b.ravel())) < 1e-13
    transposed = (factor.T @ b.ravel()) * np.tile(scales, 14)
    assert distance(transposed, spsolve(matrix.T.tocsc(), b.ravel())) < 1e-11


@pytest.mark.parametrize("n", [2, 12, 13])
def test_ends_fixed_by_a_penalty(n):
    blocks, b = poisson(100), noise(100 * n)
    blocks["first"] = blocks["last"] = 1e30 * sparse.eye_array(100)
    b[:100] *= 1e30
    assert distance(solve_block_toeplitz(b, **blocks), spsolve(assemble(blocks, n), b)) < 1e-13


def test_blocks_outside_a_short_system_do_not_count():
    assert solve_block_toeplitz([6.0], lower=1e300, diagonal=0, upper=1, last=3) == 2
    x = solve_block_toeplitz([3, 4], lower=1, diagonal=1e300, upper=1, first=2, last=3)
    np.testing.assert_allclose(x, 1, rtol=1e-15)


def test_helmholtz_is_right_or_refused():
    solved, b = 0, noise(100 * 37)
    for shift in [*np.linspace(0.05, 7.9, 12), 2, 4]:
        blocks = poisson(100, shift)
        with suppress(*CLEAR_FAILURES):
            x = solve_block_toeplitz(b, **blocks)
            assert distance(x, spsolve(assemble(blocks, 37), b)) < 1e-9
            solved += 1
    assert solved >= 10


def test_singular_parts_of_a_regular_system():
    swap = sparse.csr_array(np.roll(np.eye(200), 100, axis=1))
    blocks, b = poisson(200) | {"diagonal": 3 * swap}, noise(200 * 5)
    with pytest.raises(SingularMatrixError, match='engine="dense"'):
        solve_block_toeplitz(b, **blocks, leaf_size=32)
    x = solve_block_toeplitz(b, **blocks, engine="dense")
    assert distance(x, spsolve(assemble(blocks, 5), b)) < 1e-14
    with pytest.raises(SingularMatrixError, match="does not pivot"):
        solve_block_toeplitz([1, 2], lower=1, diagonal=0, upper=1)


def test_failed_refinement_raises():
    b = noise(200 * 50)
    with pytest.raises(ConvergenceError, match="backward error") as caught:
        solve_block_toeplitz(b, **poisson(200, 1.3), eps=0.1)
    assert caught.value.solution.shape == b.shape


@pytest.mark.parametrize("n", [100, 1100, 5000])
def test_exponential_growth_is_refused(n):
    with pytest.raises(SingularMatrixError, match="singular"):
        solve_block_toeplitz(noise(n), lower=-2, diagonal=1, upper=0)


def test_overflow_and_zero_rows_are_named():
    with pytest.raises(OutOfRangeError, match="overflows"):
        solve_block_toeplitz([1e200] * 3, lower=0, diagonal=1e-200, upper=0)
    with pytest.raises(SingularMatrixError, match="row 1 of block row 4 is zero"):
        lower = np.diag([1, 0])
        factor_block_toeplitz(lower=lower, diagonal=np.eye(2), upper=lower, last=lower, n=5)


@pytest.mark.parametrize(("method", "blocks"), [(cg, poisson(150)), (gmres, random_blocks(150))])
def test_loose_factor_preconditions(method, blocks):
    matrix, b, iterations = assemble(blocks, 60), noise(150 * 60), []
    factor = factor_block_toeplitz(**blocks, n=60, eps=1e-4)
    assert aslinearoperator(factor) is factor
    assert factor.nbytes < factor_block_toeplitz(**blocks, n=60).nbytes
    options = {"callback_type": "pr_norm"} if method is gmres else {}
    x, status = method(matrix, b, M=factor, rtol=1e-11, callback=iterations.append, **options)
    assert status == 0
    assert 1 < len(iterations) <= 12
    assert distance(x, spsolve(matrix, b)) < 1e-9
    assert distance(factor @ (b + 3 * x), factor @ b + 3 * (factor @ x)) < 1e-12
    assert x @ factor.matvec(b) == pytest.approx(b @ factor.rmatvec(x), rel=1e-11)


def test_same_bits_for_any_workers_and_after_copying(capsys):
    blocks, b = random_blocks(300), noise(300 * 21)
    factor = factor_block_toeplitz(**blocks, n=21, workers=1)
    threaded = factor_block_toeplitz(**blocks, n=21, workers=2, progress=True)
    assert "cyclic reduction" in capsys.readouterr().err
    for other in (threaded, pickle.loads(pickle.dumps(factor)), copy.deepcopy(factor)):
        np.testing.assert_array_equal(other @ b, factor @ b)
        np.testing.assert_array_equal(other.solve(b), factor.solve(b))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 0}, "n must be"),
        ({"n": 2.0}, "n must be"),
        ({"n": 1, "first": 1, "last": 2}, "only one of them"),
        ({"first": np.eye(2)}, "first is 2 x 2"),
        ({"lower": 1j}, "lower is complex"),
        ({"last": np.nan}, "last is nan"),
        ({"eps": 0}, "eps must be"),
        ({"engine": "h2lib"}, "does not solve block Toeplitz"),
        ({"engine": "fast"}, "engine must be"),
        ({"workers": 0}, "workers must be"),
        ({"progress": "yes"}, "progress must be"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InvalidInputError, match=message):
        factor_block_toeplitz(**{"lower": -1, "diagonal": 3, "upper": -1, "n": 4} | change)


@pytest.mark.parametrize("b", [np.ones(7), np.ones((6, 1, 1)), [], 1.0, [1j] * 6, [np.inf] * 6])
def test_bad_right_sides(b):
    with pytest.raises(InvalidInputError, match=r"^b"):
        solve_block_toeplitz(b, **poisson(2))
    with pytest.raises(InvalidInputError, match=r"^b"):
        factor_block_toeplitz(**poisson(2), n=3).solve(b)
