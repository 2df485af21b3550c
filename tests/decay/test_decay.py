import math
import tracemalloc
from itertools import islice, pairwise

import numpy as np
import pytest
from reference import dense, generator_blocks, plain_sequences
from scipy.linalg import eigvals, svdvals
from scipy.sparse import csr_array, diags_array, lil_array
from seeds import seeded
from threadpoolctl import threadpool_limits

from qbdh2 import (
    QBD,
    AccuracyWarning,
    HMatrix,
    InvalidInputError,
    OutOfRangeError,
    decay,
    gallery,
)

FALLING = [[0.1, 0.5, 0.1], [0.1, 0.09, 0.1], [0.002, 0.006, 0.002]]
LEVEL = [[0.1, 0.1, 0.1], [0.1, 0.2, 0.1], [0.1, 0.1, 0.1]]
# The weights of down, local and up.
REGIMES = {"recurrent": (3, 2, 1), "transient": (1, 2, 3), "steep": (30, 10, 0.01)}


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """Threads only slow the many small dense problems here, badly so on a busy machine."""
    with threadpool_limits(1):
        yield


def pattern(name, m):
    i, j = np.indices((m, m))
    return {
        "tridiagonal": abs(i - j) <= 1,
        "wide": abs(i - j) <= 7,
        "cycle": (i == j) | ((i + 1) % m == j),
        "arrow": (abs(i - j) <= 1) | (i == 0) | (j == 0),
        "full": i >= 0,
    }[name]


def chain(blocks, *, survival=1.0, continuous=False, kind=csr_array):
    """The model whose rows are proportional to those of nonnegative blocks."""
    totals = sum(blocks).sum(axis=1, keepdims=True)
    down, local, up = (survival * block / totals for block in blocks)
    if continuous:
        rates = 7 + 3 * np.cos(np.arange(len(down)))[:, np.newaxis]
        down, local, up = rates * down, rates * (local - np.eye(len(down))), rates * up
    return QBD(down=kind(down), local=kind(local), up=kind(up))


def random_blocks(shape, m, weights, seed=0):
    rng = np.random.default_rng(seed)
    return [weight * pattern(shape, m) * rng.uniform(0.5, 1, (m, m)) for weight in weights]


def semiseparable_blocks(m, weights):
    rng = np.random.default_rng(1)
    return [weight * np.outer(*rng.uniform(0.5, 1, (2, m))) + np.eye(m) for weight in weights]


def hierarchical(block):
    return HMatrix.from_dense(block, eps=1e-15, leaf_size=16)


def middle_eigenvalues(model):
    down, local, up = generator_blocks(model)
    zero, eye = np.zeros_like(down), np.eye(model.size)
    pencil = np.block([[zero, eye], [-down, -local]]), np.block([[eye, zero], [zero, up]])
    return tuple(np.sort(np.abs(eigvals(*pencil)))[model.size - 1 : model.size + 1])


def south_west(matrix):
    return matrix[len(matrix) // 2 :, : len(matrix) // 2]


def phi(blocks, z):
    return -(blocks[0] / z + blocks[1] + z * blocks[2])


class TestAnnulus:
    @pytest.mark.parametrize("shape", ["tridiagonal", "wide", "cycle", "arrow", "full"])
    @pytest.mark.parametrize("regime", REGIMES)
    @pytest.mark.parametrize(
        "options",
        [{}, {"survival": 0.9}, {"continuous": True, "kind": np.array}, {"kind": hierarchical}],
        ids=["sparse", "substochastic", "continuous", "hierarchical"],
    )
    def test_against_eigenvalues(self, shape, regime, options):
        model = chain(random_blocks(shape, 37, REGIMES[regime]), **options)
        assert decay.annulus(model) == pytest.approx(middle_eigenvalues(model), rel=1e-10)

    @pytest.mark.parametrize("regime", ["recurrent", "transient"])
    def test_an_arrow_too_wide_for_a_band(self, regime):
        model = chain(random_blocks("arrow", 270, REGIMES[regime]), survival=0.95)
        assert model._levels.phases.band is None
        assert decay.annulus(model) == pytest.approx(middle_eigenvalues(model), rel=1e-10)

    @pytest.mark.parametrize("regime", REGIMES)
    @pytest.mark.parametrize("survival", [1, 0.9])
    def test_blocks_with_no_sparse_form(self, regime, survival):
        # Every block is a multiple of one stochastic matrix, so a scalar quadratic has the roots.
        m, weights = 1500, survival * np.array(REGIMES[regime]) / sum(REGIMES[regime])
        landing = np.linspace(1, 2, m) / (1.5 * m)
        down, local, up = (HMatrix.from_lowrank(np.full(m, w), landing) for w in weights)
        model = QBD(down=down, local=local, up=up)
        assert model._levels.phases._graph is None
        roots = np.sort(np.roots(weights[::-1] - [0, 1, 0]))
        assert decay.annulus(model) == pytest.approx(tuple(roots), rel=1e-11)

    @seeded(10, 25)
    def test_singular_down_and_up(self, seed):
        rng = np.random.default_rng(seed)
        blocks = random_blocks("wide", 12, rng.uniform(0.1, 3, 3), seed)
        blocks[0][:, rng.permutation(12)[:9]] = 0
        blocks[2][rng.permutation(12)[:10]] = 0
        model = chain(blocks, survival=(1, 0.8)[seed % 2])
        assert decay.annulus(model) == pytest.approx(middle_eigenvalues(model), rel=1e-10)

    def test_roots_at_zero_and_infinity(self):
        assert decay.annulus(QBD(down=0.5, local=0.5, up=0)) == (1, math.inf)
        assert decay.annulus(QBD(down=0, local=0.5, up=0.5)) == (0, 1)
        assert decay.annulus(QBD(down=0, local=0.5, up=0)) == (0, math.inf)
        # Each rise is followed by a fall, so R is nilpotent.
        model = QBD(down=[[0.5, 0], [0.7, 0]], local=np.diag([0.2, 0.3]), up=[[0, 0.3], [0, 0]])
        assert decay.annulus(model) == (1, math.inf)

    @pytest.mark.parametrize("rise", [1e-3, 1e-12, 1e-24, 1e-60])
    def test_a_distant_root(self, rise):
        # det phi(z) = 1 - 1 / (2 z) - z^2 rise / 2.
        model = QBD(down=[[0.5, 0], [0, 0]], local=np.zeros((2, 2)), up=[[0, 0.5], [rise, 0]])
        roots = np.sort(np.roots([-rise / 2, 0, 1, -0.5]))
        assert decay.annulus(model) == pytest.approx(tuple(roots[1:]), rel=1e-12)

    def test_a_root_next_to_one(self):
        gap = 2.0**-40
        _, outer = decay.annulus(QBD(down=1 + gap, local=-2 - gap, up=1))
        assert outer - 1 == pytest.approx(gap, rel=1e-3)

    def test_a_large_network_with_product_form(self):
        # The first queue has load 5 / 6. Here the eigenvectors span thousands of decades.
        assert decay.annulus(gallery.jackson(50_000)) == pytest.approx((1, 1.2), rel=1e-13)

    def test_a_large_arrow_stays_sparse(self):
        m = 20_000
        moves = lil_array(diags_array([np.full(m - 1, 0.1)], offsets=[1]))
        moves[:, [0]] = 0.1
        moves[m - 1, m - 1] = 0.1
        down, up = (diags_array(np.full(m, share)) for share in (0.6, 0.2))
        assert decay.annulus(QBD(down=down, local=moves, up=up)) == pytest.approx((1, 3), rel=1e-12)

    def test_an_ill_conditioned_hierarchical_root_warns(self):
        m = 3000
        ones, ratios = np.ones((m, 1)), np.full((m, 1, 1), 0.9)
        ahead = HMatrix.from_quasiseparable(np.zeros(m), upper=(0.1 * ones, ratios, ones))
        step = HMatrix.from_sparse(diags_array([np.full(m - 1, 1e-3)], offsets=[-1]))
        model = QBD(down=0.4 * HMatrix.identity(m), local=step, up=0.2 * ahead)
        with pytest.warns(AccuracyWarning, match="ill-conditioned"):
            decay.annulus(model)

    def test_reducible_phases(self):
        def classes(downs, ups, leaks=(0, 0)):
            stays = 1 - np.sum([downs, ups, leaks], axis=0)
            return QBD(down=np.diag(downs), local=np.diag(stays), up=np.diag(ups))

        assert decay.annulus(classes((0.6, 0.4), (0.2, 0.2))) == pytest.approx((1, 2))
        leaky = classes((0.6, 0.1), (0.2, 0.3), (0, 0.3))
        assert decay.annulus(leaky) == pytest.approx(middle_eigenvalues(leaky))
        mixed = classes((0.6, 0.1), (0.2, 0.3))
        assert decay.annulus(mixed) == (1, 1)
        with pytest.raises(InvalidInputError, match="both recurrent and transient classes"):
            decay.bound(mixed)

    def test_null_recurrence(self):
        model = gallery.random_walk(50, LEVEL)
        assert decay.annulus(model) == (1, 1)
        with pytest.raises(InvalidInputError, match="null recurrent"):
            decay.bound(model)


class TestSingularValues:
    @pytest.mark.parametrize("m", [2, 3, 20, 65, 201])
    @pytest.mark.parametrize("continuous", [False, True])
    def test_against_dense_reduction(self, m, continuous):
        model = chain(random_blocks("tridiagonal", m, (1.3, 1, 1)), continuous=continuous)
        values = decay.singular_values(model, steps=8)
        assert len(values) == 9
        for row, blocks in zip(values, plain_sequences(*generator_blocks(model)), strict=False):
            expected = svdvals(south_west(blocks[1]))
            padded = np.pad(row, (0, len(expected) - len(row)))
            assert np.abs(padded - expected).max() < 1e-13 * expected[0]

    def test_blocks_with_no_values(self):
        assert decay.singular_values(QBD(down=2, local=-3, up=1), 3).shape == (4, 0)
        assert not decay.singular_values(gallery.random_banded(300, bandwidth=0), 2).any()

    def test_a_large_model_is_never_dense(self):
        m = 10_000
        model = gallery.random_banded(m)
        tracemalloc.start()
        try:
            values = decay.singular_values(model, steps=2)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert values[0, 0] == pytest.approx(model.local[m // 2, m // 2 - 1])
        assert peak < 8 * m**2 / 40


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("engine", ["dense", "hodlr"])
def test_psi_identity(continuous, engine):
    model = chain(random_blocks("tridiagonal", 70, (1.2, 1, 1)), continuous=continuous)
    eye = np.eye(70) * (not continuous)
    states = islice(model.iterate(engine=engine, leaf_size=16), 6)
    iterates = [(dense(s.down), dense(s.local) - eye, dense(s.up)) for s in states]
    z = 1.01 * np.exp(0.7j)
    for old, new in pairwise(iterates):
        mean = (np.linalg.inv(phi(old, z)) + np.linalg.inv(phi(old, -z))) / 2
        assert np.abs(np.linalg.inv(phi(new, z**2)) - mean).max() < 1e-12 * np.abs(mean).max()


STEEP = (1, 1, 1e-4)
BOUNDED = {
    "walk": lambda: gallery.random_walk(200, FALLING),
    "transient": lambda: gallery.random_walk(200, FALLING[::-1]),
    "continuous": lambda: chain(random_blocks("tridiagonal", 150, STEEP), continuous=True),
    "substochastic": lambda: chain(random_blocks("tridiagonal", 150, (1, 9, 1)), survival=0.3),
    "cycle": lambda: chain(random_blocks("cycle", 200, STEEP)),
    "hierarchical": lambda: chain(semiseparable_blocks(280, STEEP), kind=hierarchical),
}


class TestBound:
    @pytest.mark.parametrize("name", BOUNDED)
    def test_measured_values_lie_under_bounds_that_say_something(self, name):
        model = BOUNDED[name]()
        bound, values = decay.bound(model), decay.singular_values(model, steps=8)
        assert bound.tridiagonal == (name not in ("cycle", "hierarchical"))
        assert (values <= bound.local(np.arange(1, values.shape[1] + 1))).all()
        # Within the block's size, the bound falls well below the trivial one.
        assert bound.local(model.size // 2) < 1e-3 * values.max()

    @pytest.mark.parametrize("name", BOUNDED)
    def test_constants_and_blocks_against_dense_algebra(self, name):
        model = BOUNDED[name]()
        bound, general = decay.bound(model), decay.bound(model, general=True)
        (inner, outer), theta, t = decay.annulus(model), bound.theta, bound.t
        assert theta == pytest.approx(math.sqrt(inner * outer))
        assert inner < theta / t < theta < theta * t < outer
        down, local, up = generator_blocks(model)
        assert bound.rate == pytest.approx(1 if model.time == "discrete" else -local.min())
        scaled = (down / theta, local, up * theta)
        points = np.outer([1 / t, 1, t], [1, -1, np.exp(0.3j)]).ravel()
        delta = bound.rate / min(svdvals(phi(scaled, z))[-1] for z in points)
        assert delta <= bound.delta < 1.5 * delta

        s, half = np.arange(1, model.size // 2 + 1), model.size // 2
        for blocks in islice(plain_sequences(*scaled), 4):
            moves = np.eye(model.size) - phi(blocks, 1) / bound.rate
            assert svdvals(moves)[0] <= bound.L
            matrix = phi(blocks, np.exp(0.9j))
            for whole, limit in ((matrix, "phi"), (np.linalg.inv(matrix), "psi")):
                for block in (south_west(whole), whole[:half, half:]):
                    measured = svdvals(block)
                    resolved = measured > 1e-13 * np.abs(whole).max()
                    for each in (bound, general):
                        assert (measured <= getattr(each, limit)(s))[resolved].all()

    def test_formulas(self):
        model = gallery.random_walk(30, FALLING)
        b = decay.bound(model, t=2, step=3, k=2, general=True)
        assert (b.t, b.k, b.step, b.tridiagonal) == (2, 2, 3, False)
        expected_m = 4 * b.L * b.delta**2 / ((1 - 2.0**-8) * (1 - 1 / 2))
        psi_norm = 1 / svdvals(phi(generator_blocks(model), b.theta))[-1]
        expected_k = (1 + 3 * b.L) * (1 + b.L + b.L**2 * psi_norm)
        assert np.allclose((b.M, b.K), (expected_m, expected_k), rtol=1e-9, atol=0)
        assert b.psi(30) == pytest.approx(3 * b.M / 4)
        assert b.phi(30) == b.local(59) == b.local(60) == pytest.approx(3 * b.M * b.K / 4)
        sharper = decay.bound(model, t=2, step=3)
        assert sharper.phi([1, 7]) == pytest.approx(b.M * b.K / np.array([1, 8]))

    def test_the_printed_tridiagonal_exponent_fails_where_ours_holds(self):
        rare = [0, 1e-9, 0]
        walk = gallery.random_walk(20, [rare, [0.1, 0.1, 0.1], rare])
        bound = decay.bound(walk, t=1e7)
        first = svdvals(south_west(np.linalg.inv(phi(generator_blocks(walk), bound.theta))))[0]
        assert bound.M * bound.t ** (-1 / 2) < first <= bound.psi(1)

    def test_rank_of_the_blocks(self):
        model = chain(random_blocks("wide", 150, STEEP))
        assert decay.bound(model).k == 7
        with pytest.raises(InvalidInputError, match="rank of 7"):
            decay.bound(model, k=3)

    @pytest.mark.parametrize(("down", "up"), [(0.5, 0), (0, 0.5), (0, 0)])
    def test_an_unbounded_annulus(self, down, up):
        model = QBD(down=down, local=0.5, up=up)
        bound = decay.bound(model)
        radii = (bound.theta / bound.t, bound.theta * bound.t)
        assert bound.delta == pytest.approx(max(1 / (0.5 - down / z - up * z) for z in radii))

    def test_a_delta_beyond_double_precision(self):
        with pytest.raises(OutOfRangeError, match="delta"):
            decay.bound(gallery.jackson(3000), t=1.09)
        with pytest.raises(OutOfRangeError, match="delta"):
            decay.bound(QBD(down=1 + 2.0**-45, local=-2 - 2.0**-45, up=1))

    def test_delta_where_the_phases_drift(self):
        model = gallery.jackson(300)
        bound = decay.bound(model, t=1.06)
        psi = np.linalg.inv(phi(generator_blocks(model), bound.theta * bound.t))
        assert 1e6 < bound.rate * svdvals(psi)[0] <= bound.delta < 2 * bound.rate * svdvals(psi)[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: decay.annulus(np.eye(2)), "model must be a QBD"),
        (lambda model: decay.bound(model.solve()), "model must be a QBD"),
        (lambda _: decay.singular_values(None), "model must be a QBD"),
        (lambda model: decay.singular_values(model, -1), "steps"),
        (lambda model: decay.bound(model, t=1), "strictly between 1 and 2"),
        (lambda model: decay.bound(model, t=2.5), "strictly between 1 and 2"),
        (lambda model: decay.bound(model, t=math.nan), "finite"),
        (lambda model: decay.bound(model, theta=1), "strictly inside"),
        (lambda model: decay.bound(model, step=0.5), "step"),
        (lambda model: decay.bound(model).local([0, 1]), "counts 1, 2, 3"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InvalidInputError, match=message):
        call(QBD(down=4, local=-5, up=1))
