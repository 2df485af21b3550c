import pickle

import numpy as np
import pytest
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

from qbdh2 import ConvergenceError, HMatrix, InvalidInputError, OutOfRangeError, available_engines
from qbdh2.quadratic import solve_quadratic

KINDS = [np.asarray, sparse.csr_array, lambda a: HMatrix.from_sparse(sparse.csr_array(a))]


@pytest.fixture(autouse=True, scope="module")
def single_threaded_references():
    """Threaded LAPACK crawls on small matrices when the cores are busy."""
    with threadpool_limits(1):
        yield


def solve(constant, linear, quadratic, **options):
    return solve_quadratic(constant=constant, linear=linear, quadratic=quadratic, **options)


def chain_matrix(links):
    """Of masses in a row between two walls, joined by these springs or dampers."""
    return np.diag(links[:-1] + links[1:]) - np.diag(links[1:-1], 1) - np.diag(links[1:-1], -1)


def mass_spring(m, damping=10.0):
    rng = np.random.default_rng(m)
    stiffness = 5 * (chain_matrix(rng.uniform(0.5, 1, m + 1)) + np.eye(m))
    friction = damping * (chain_matrix(rng.uniform(0.5, 1, m + 1)) + np.eye(m))
    return stiffness, friction, np.diag(rng.uniform(0.5, 1.5, m))


def companion(constant, linear, quadratic):
    """All roots by rising modulus, and the solution made of the first m eigenvectors."""
    m = len(constant)
    top = np.eye(m, 2 * m, m)
    bottom = -np.linalg.solve(quadratic, np.hstack([constant, linear]))
    roots, vectors = linalg.eig(np.vstack([top, bottom]))
    order = np.argsort(np.abs(roots))
    basis = vectors[:, order[:m]]
    return roots[order], (basis[m:] @ np.linalg.pinv(basis[:m])).real


def with_roots(small, large, seed=0):
    """(z - Y)(z - X), for X and Y with these eigenvalues and unrelated eigenvectors."""
    rng = np.random.default_rng(seed)
    p, q = (np.linalg.qr(rng.standard_normal((len(small),) * 2))[0] for _ in range(2))
    x, y = p @ np.diag(small) @ p.T, q @ np.diag(large) @ q.T
    return (y @ x, -x - y, np.eye(len(x))), x


def distance(x, reference):
    return np.abs(np.asarray(x) - reference).max() / np.abs(reference).max()


@pytest.mark.parametrize("engine", ["auto", *available_engines()])
@pytest.mark.parametrize("kind", KINDS)
def test_damped_chain_against_the_companion_matrix(kind, engine):
    blocks = mass_spring(120)
    roots, exact = companion(*blocks)
    solution = solve(*map(kind, blocks), engine=engine)
    assert isinstance(solution.X, HMatrix)
    assert solution.converged
    assert solution.residual < 1e-13
    assert [record.step for record in solution.history] == list(range(1, solution.steps + 1))
    assert distance(solution.X, exact) < 1e-12
    found = np.sort(np.linalg.eigvals(solution.X.toarray()).real)
    np.testing.assert_allclose(found, np.sort(roots[:120].real), rtol=1e-11)


@pytest.mark.parametrize("eps", [0.5, 1e-4, 1e-8, 1e-16])
def test_residual_is_that_of_the_given_blocks(eps):
    blocks = mass_spring(200)
    # Rows of one size, so that the solver's own scaling changes nothing.
    c, b, a = (block / np.abs(blocks[1]).sum(axis=1, keepdims=True) * 0.75 for block in blocks)
    solution = solve(c, b, a, eps=eps)
    x = solution.X.toarray()
    norms = [np.linalg.norm(y, np.inf) for y in (c + b @ x + a @ x @ x, c, b, a, x)]
    expected = norms[0] / (norms[1] + norms[2] * norms[4] + norms[3] * norms[4] ** 2)
    assert solution.residual == pytest.approx(expected, rel=0.01, abs=3e-16)
    assert distance(x, companion(c, b, a)[1]) < max(10 * eps, 1e-12)
    assert solution.X.eps == eps


def test_large_sparse_equation_stays_structured():
    m = 20_000
    t = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    x = solve(5 * t, 10 * t, sparse.eye_array(m), eps=1e-12).X
    assert x.nbytes < 1000 * m
    angle = 7001 * np.pi / (m + 1)
    mode, value = np.sin(angle * np.arange(1, m + 1)), 3 - 2 * np.cos(angle)
    root = -5 * value + np.sqrt(25 * value**2 - 5 * value)
    assert distance(x @ mode, root * mode) < 1e-10


@pytest.mark.parametrize(
    ("coefficients", "root"),
    [
        ((1e6, -2.5, 1e-6), 5e5),
        ((1e200, -2.5, 1e-200), 5e199),
        ((1e-200, -2.5, 1e200), 5e-201),
        ((1e200, -2.5e200, 1e200), 0.5),
        ((1e-200, 1, 1e-200), -1e-200),
        ((1, 1e200, 1), -1e-200),
        ((2.0**-1060 * 6, 2.0**-1060 * -5, 2.0**-1060), 2),
        ((-6, 1, 1), 2),
        ((3, 2, 0), -1.5),
        ((0, 2, 1e300), 0),
        ((0, 2, 0), 0),
    ],
)
def test_scalars(coefficients, root):
    assert solve(*coefficients).X[0, 0] == pytest.approx(root, rel=1e-14, abs=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("radius", "spread"), [(1e200, 0), (1e-200, 0), (1e90, 90), (1, 250)])
def test_scaled_roots_and_rows(radius, spread, kind):
    c, b, a = mass_spring(100)
    rows = 10 ** np.random.default_rng(0).uniform(-spread, spread, (100, 1))
    x = solve(kind(rows * c * radius), kind(rows * b), kind(rows * a / radius)).X
    exact = companion(c, b, a)[1]
    assert distance(x.toarray() / radius, exact) < 1e-12
    assert distance((x @ HMatrix.identity(100)).toarray() / radius, exact) < 1e-12


def test_singular_outer_coefficients():
    rng = np.random.default_rng(0)
    x, a = (rng.uniform(-0.2, 0.2, (8, 3)) @ rng.uniform(-1, 1, (3, 8)) for _ in range(2))
    # (a z - I)(z - x) has roots at both zero and infinity.
    assert distance(solve(x, -np.eye(8) - a @ x, a).X, x) < 1e-13


@pytest.mark.parametrize("eps", [1e-14, 1e-6])
@pytest.mark.parametrize("gap", [1e-1, 1e-3, 1e-5])
def test_narrow_gaps(gap, eps):
    blocks, exact = with_roots(np.linspace(1, 7, 6), np.linspace(7 * (1 + gap), 20, 6))
    assert distance(solve(*blocks, eps=eps).X, exact) < eps / gap


@pytest.mark.parametrize("eps", [1e-16, 1e-14, 1e-8, 0.5])
@pytest.mark.parametrize(
    "blocks",
    [
        (1, -2, 1),
        (0.01, -0.2, 1),
        (1, 1, 1),
        (2, 0.3, 1),
        mass_spring(91, damping=0.1),
        with_roots([0.3, 0.5, 0.7], [0.7, 2, 3])[0],
        with_roots([0.3, 0.5, 0.7], [-0.7, 2, 3])[0],
    ],
)
def test_roots_that_do_not_split(blocks, eps):
    with pytest.raises(ConvergenceError, match="strictly smaller in modulus") as caught:
        solve(*blocks, eps=eps)
    assert caught.value.solution is None or not caught.value.solution.converged


@pytest.mark.parametrize("eps", [1e-14, 1e-10])
@pytest.mark.parametrize("seed", range(20))
def test_ill_conditioned_double_root_does_not_pass_for_a_gap(seed, eps):
    rng = np.random.default_rng(seed)
    p, q = rng.standard_normal((2, 24, 24))
    x = p @ np.diag(np.r_[1, rng.uniform(-1, 1, 23)]) @ np.linalg.inv(p)
    y = q @ np.diag(np.r_[1, rng.uniform(1, 5, 23)]) @ np.linalg.inv(q)
    with pytest.raises(ConvergenceError, match="double root"):
        solve(y @ x, -x - y, np.eye(24), eps=eps)


@pytest.mark.parametrize("engine", ["hodlr", "dense"])
def test_nearly_singular_linear_costs_no_accuracy(engine):
    x, y = np.array([[0.5, 0], [4, 0.5]]), np.array([[2, 1.5625 - 1e-6], [0, 2]])
    assert np.linalg.cond(x + y) > 1e6
    assert distance(solve(y @ x, -x - y, np.eye(2), engine=engine, leaf_size=1).X, x) < 1e-12


def test_double_root_leaves_its_iterate():
    with pytest.raises(ConvergenceError) as caught:
        solve(9, -6, 1)
    solution = pickle.loads(pickle.dumps(caught.value.solution))
    assert solution.X[0, 0] == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize("angle", [0, 0.3, 1.1])
def test_split_roots_without_a_solution(angle):
    """The roots 1 and 2 share an eigenvector, as do 3 and 4."""
    q = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    with pytest.raises(ConvergenceError, match="independent eigenvectors"):
        solve(q @ np.diag([2, 12]) @ q.T, q @ np.diag([-3, -7]) @ q.T, np.eye(2))


@pytest.mark.parametrize("linear", [np.zeros((2, 2)), np.ones((2, 2))])
def test_singular_linear(linear):
    with pytest.raises(ConvergenceError, match="inverse of linear"):
        solve(-np.eye(2), linear, np.eye(2))


def test_singular_diagonal_part_of_linear():
    c, b, a = (np.roll(block, 100, axis=0) for block in mass_spring(200))
    with pytest.raises(ConvergenceError, match='engine="dense"'):
        solve(c, b, a, leaf_size=32)
    assert distance(solve(c, b, a, engine="dense").X, companion(c, b, a)[1]) < 1e-12


@pytest.mark.parametrize("size", [150, 2600])
def test_the_automatic_engine_pivots_where_leaves_split_a_pair(size):
    y = sparse.kron(sparse.eye_array(size // 2), np.array([[0, 2.0], [-2, 0]]))
    x = sparse.diags_array([0.2, 0.2], offsets=[-1, 1], shape=(size, size))
    assert distance(solve(y @ x, -x - y, sparse.eye_array(size)).X, x.toarray()) < 1e-13


def test_random_equations_are_right_or_refused():
    rng, solved, split = np.random.default_rng(0), 0, 0
    for _ in range(150):
        blocks = rng.standard_normal((3, 6, 6))
        roots, exact = companion(*blocks)
        splits = abs(roots[5]) < (1 - 1e-9) * abs(roots[6])
        split += splits
        try:
            x = solve(*blocks).X
        except ConvergenceError:
            continue
        assert splits
        assert distance(x, exact) < 1e-9
        solved += 1
    assert 50 < split == solved < 150


@pytest.mark.parametrize("coefficients", [(1e300, 1e-300, 0), (1e-300, 1e300, 0)])
def test_solution_out_of_range(coefficients):
    with pytest.raises(OutOfRangeError, match=r"norm near 1e[+-]600"):
        solve(*coefficients)


def test_same_bits_for_any_workers(capsys):
    blocks = mass_spring(400)
    alone, threaded = solve(*blocks, workers=1), solve(*blocks, workers=2, progress=True)
    np.testing.assert_array_equal(alone.X.toarray(), threaded.X.toarray())
    assert "cyclic reduction" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"linear": np.eye(2)}, "linear is 2 x 2"),
        ({"constant": 1j}, "constant is complex"),
        ({"quadratic": np.inf}, "quadratic is inf"),
        ({"eps": 1}, "eps must be"),
        ({"engine": "fast"}, "engine must be"),
        ({"leaf_size": 0}, "leaf_size must be"),
        ({"progress": 1}, "progress must be"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InvalidInputError, match=message):
        solve_quadratic(**{"constant": 6, "linear": -5, "quadratic": 1} | change)
