"""Phases in any order: the ranks stay low, and every answer is in the user's order."""

import pickle
from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
import suite
from gth import Reference
from hard_models import balanced, generator, other_boundary, outage
from reference import dense, inf_norm, plain_sequences

import qbdh2
from qbdh2 import QBD, Boundary, HighRankError, HMatrix, InvalidInputError, gallery
from qbdh2.files import export
from qbdh2.hmatrix import permute
from qbdh2.hmatrix.matrix import unwrap
from qbdh2.models.qbd import repeating_levels
from qbdh2.routes.protocol import Rung

SIZE = 150
ORDER = np.random.default_rng(0).permutation(SIZE)


def scrambled(matrix, order=ORDER):
    return sp.csr_array(matrix)[order][:, order]


def tridiagonal(size, below, on, above):
    return sp.diags_array([below, on, above], offsets=[-1, 0, 1], shape=(size, size), format="csr")


def with_resets(size):
    """A walk, each of whose phases may be reset to one of two."""
    hubs = np.where(np.arange(size) % 2, 0, size // 3)
    resets = sp.csr_array((np.full(size, 0.05), (np.arange(size), hubs)), (size, size))
    moves = tridiagonal(size, 1.0, 0.0, 1.1) + resets - sp.diags_array(resets.diagonal())
    return generator(sp.diags_array(np.linspace(1, 3, size)), moves, sp.eye_array(size))


def scrambled_boundary(size):
    """Level 0 has fewer phases, in an order of their own."""
    model = other_boundary(size, 3 * size // 4, np.random.default_rng(1))
    idle = model.boundary
    own = np.random.default_rng(2).permutation(idle.size)
    idle = Boundary(local=scrambled(idle.local, own), up=idle.up[own], down=idle.down[:, own])
    return QBD(down=model.down, local=model.local, up=model.up, boundary=idle)


MODELS = {name: lambda size, make=make: make(size).model for name, make in suite.SPARSE.items()}
MODELS |= {"resets": with_resets, "other boundary": scrambled_boundary}


@pytest.mark.parametrize("name", MODELS)
def test_every_answer_is_in_the_users_order(name):
    plain = MODELS[name](SIZE)
    right, order = Reference(plain), np.random.default_rng(0).permutation(plain.size)
    g, r = (a[np.ix_(order, order)] for a in (right.G, right.R))
    model = suite.reordered(plain, order)
    solution = model.solve(engine="hodlr", leaf_size=32)
    assert unwrap(solution.G).order is not None
    assert inf_norm(solution.G.toarray() - g) < 1e-10
    assert inf_norm(solution.R.toarray() - r) < 1e-9 * inf_norm(r)
    u = dense(model.local) + dense(model.up) @ g
    assert inf_norm(solution.U.toarray() - u) < 1e-10 * inf_norm(u)
    assert solution.residual < 1e-11
    pi = solution.stationary()
    assert pi.moment(1) == pytest.approx(right.moments[0], rel=1e-7)
    pairs = [(pi.level(n), right.level(n)) for n in (0, 2)]
    for found, expected in [(pi.phase_marginal(), right.marginal), *pairs]:
        expected = expected[order] if len(expected) == plain.size else expected
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "rank"),
    [
        ("tandem", 1),
        ("priority", 2),
        ("polling", 2),
        ("inventory", 3),
        ("MAP/PH/1", 4),
        ("resets", 4),
    ],
)
def test_the_order_found_has_the_least_rank(name, rank):
    chain = repeating_levels(suite.shuffled(MODELS[name](6000))).ordered
    ranks = (
        unwrap(HMatrix.from_sparse(sum(map(abs, chain.blocks)))).in_order(None).pack().table[:, 0]
    )
    assert ranks.max() <= rank + 1
    assert np.median(ranks) <= rank


def test_a_good_order_is_kept():
    assert unwrap(outage(300).solve().G).order is None
    assert unwrap(gallery.random_banded(300, 3).solve(steps=1).G).order is None


def test_the_gallerys_own_order_at_6000_phases():
    pi = suite.map_erlang(6000).model.solve().stationary()
    assert pi.moment(1) == pytest.approx(1.28442614, rel=5e-9)


def test_a_level_zero_of_another_size_follows_the_order():
    pi = suite.shuffled(scrambled_boundary(2000)).solve().stationary()
    plain = other_boundary(2000, 1500, np.random.default_rng(1)).solve().stationary()
    assert pi.moment(1) == pytest.approx(plain.moment(1), rel=1e-8)
    assert pi._ladder.route.attempt(Rung(0, 1)).solved.frame.rank < 8


def test_finite_buffers_and_times():
    plain = suite.tandem(SIZE).model
    model = suite.reordered(plain, ORDER)
    finite, expected = (m.to_chain(top=9).stationary() for m in (model, plain))
    assert finite.level(4) == pytest.approx(expected.level(4)[ORDER], rel=1e-6, abs=1e-12)
    # The first queue of a tandem is M/M/1.
    assert model.solve().stationary().sojourn_time().sf(2) == pytest.approx(
        np.exp(-6 / 7), rel=1e-6
    )


def test_iterates_are_in_the_users_order():
    model = suite.reordered(gallery.random_banded(SIZE), ORDER)
    state = next(islice(model.iterate(engine="hodlr"), 2, None))
    blocks = dense(model.down), dense(model.local) - np.eye(SIZE), dense(model.up)
    down, _, up, hat = next(islice(plain_sequences(*blocks), 2, None))
    for found, expected in ((state.down, down), (state.up, up), (state.local_hat, hat)):
        assert found.toarray() == pytest.approx(expected, abs=1e-12)


def test_errors_name_the_users_phase():
    moves = sp.lil_array(tridiagonal(SIZE, 1.0, 0.0, 1.0))
    moves[99, 100] = moves[100, 99] = 0
    rises = np.where(np.arange(SIZE) < 100, 0.5, 2)
    model = suite.reordered(generator(sp.eye_array(SIZE), moves, sp.diags_array(rises)), ORDER)
    with pytest.raises(qbdh2.QbdError, match="depends on the starting phase") as caught:
        _ = model.drift
    assert rises[ORDER[list(caught.value.place)]].tolist() == [0.5, 2]


@pytest.mark.parametrize("kind", ["dense", "hierarchical", "mixed"])
def test_blocks_of_any_kind_are_reordered(kind):
    size = 600
    order, rates = np.random.default_rng(3).permutation(size), np.linspace(2, 3, size)
    shares = np.full(size, 1 / size)
    falls = np.outer(rates, shares) if kind == "mixed" else np.diag(rates)
    local = scrambled(balanced(tridiagonal(size, 1.0, 0.0, 0.5), falls, np.eye(size)), order)
    down, up = falls[np.ix_(order, order)], np.eye(size)
    expected = QBD(down=down, local=local, up=up).solve(engine="dense").G.toarray()
    if kind == "dense":
        local = local.toarray()
    elif kind == "hierarchical":
        down, local, up = (HMatrix.from_sparse(sp.csr_array(b)) for b in (down, local, up))
    else:
        down = HMatrix.from_lowrank(rates[order], shares)
    solution = QBD(down=down, local=local, up=up).solve()
    assert solution.G.rank < 30
    assert inf_norm(solution.G.toarray() - expected) < 1e-11
    assert solution.stationary().moment(1) > 0


@pytest.fixture(scope="module")
def ordered():
    size = 600
    rng = np.random.default_rng(4)
    bands = [rng.random(size - 1), 3 + rng.random(size), rng.random(size - 1)]
    a = scrambled(sp.diags_array(bands, offsets=[-1, 0, 1]), rng.permutation(size))
    return a.toarray(), HMatrix.from_sparse(a)


def test_a_matrix_with_an_order_behaves_as_any_other(ordered):
    a, x = ordered
    v = np.random.default_rng(5).random((len(a), 2))
    assert x.rank == 1
    assert (x[3, 3], x.trace()) == (a[3, 3], pytest.approx(a.trace()))
    inverse, low = np.linalg.inv(a), HMatrix.from_lowrank(v, v)
    for found, expected in [
        (x[5:90:7, ::-3], a[5:90:7, ::-3]),
        (x.diagonal(), a.diagonal()),
        (x @ v, a @ v),
        (v.T @ x, v.T @ a),
        (x.solve(v), inverse @ v),
        (-2 * x.T, -2 * a.T),
        (x.inv(), inverse),
        (x @ sp.csr_array(a.T) - a, a @ a.T - a),
        (low + x, v @ v.T + a),
        (x.solve(low), inverse @ v @ v.T),
        (pickle.loads(pickle.dumps(x)), a),
        ([x.norm(1), x.norm(np.inf)], [np.linalg.norm(a, 1), np.linalg.norm(a, np.inf)]),
    ]:
        assert np.abs(np.asarray(found) - expected).max() < 1e-12


def test_a_large_matrix_changes_its_order_without_a_dense_array(ordered, monkeypatch):
    a, x = ordered
    monkeypatch.setattr(permute, "_LARGEST_DENSE", 0)
    v = np.random.default_rng(5).random((len(a), 3))
    total = x.inv() + HMatrix.from_lowrank(v, v) - HMatrix.identity(len(a))
    assert total.rank <= 5
    assert np.abs(total.toarray() - (np.linalg.inv(a) + v @ v.T - np.eye(len(a)))).max() < 1e-11


def test_the_order_is_saved_and_exported(ordered, tmp_path, monkeypatch):
    a, x = ordered
    qbdh2.save(path := tmp_path / "a.npz", x)
    assert np.array_equal(qbdh2.load(path).toarray(), a)
    with np.load(path) as stored:
        arrays = dict(stored)
    assert arrays["qbdh2_format"] == 2
    arrays["matrix.order"][0] = arrays["matrix.order"][1]
    np.savez(path, **arrays)
    with pytest.raises(InvalidInputError, match="each index from 0 to 599 once"):
        qbdh2.load(path)

    monkeypatch.setattr(export, "DENSE_LIMIT", 10)
    export.export(str(path), {"G": x})
    with np.load(path) as stored:
        d, u, v = (
            sp.csc_array(
                tuple(stored[f"G_{name}_{part}"] for part in ("data", "indices", "indptr")),
                stored[f"G_{name}_shape"],
            )
            for name in "DUV"
        )
    assert np.array_equal((d + u @ v.T).toarray(), a)


def test_the_other_equations():
    x, y = scrambled(tridiagonal(SIZE, 0.2, 0.1, 0.1)), scrambled(tridiagonal(SIZE, 1.0, 4.0, 0.5))
    eye = sp.eye_array(SIZE)
    found = qbdh2.solve_quadratic(constant=y @ x, linear=-(x + y), quadratic=eye).X
    assert found.rank <= 2
    assert np.abs(found.toarray() - x.toarray()).max() < 1e-12

    factor = qbdh2.factor_block_toeplitz(lower=x, diagonal=y, upper=-eye, n=5)
    whole = (
        sp.kron(sp.eye_array(5, k=-1), x)
        + sp.kron(sp.eye_array(5), y)
        - sp.eye_array(5 * SIZE, k=SIZE)
    )
    b = np.random.default_rng(6).random(5 * SIZE)
    assert whole @ factor.solve(b) == pytest.approx(b, abs=1e-12)
    assert whole.T @ (factor.T @ b) == pytest.approx(b, abs=1e-11)


def test_a_model_with_no_good_order_is_told_the_cost():
    size = 8000
    moves = 0.3 * sp.random_array(
        (size, size), density=4 / size, random_state=np.random.default_rng(0)
    )
    model = generator(2 * sp.eye_array(size), moves, sp.eye_array(size))
    with pytest.raises(HighRankError, match=r'would take 6\.1 GB.* minutes.*engine="dense"'):
        model.solve()


@pytest.mark.parametrize(("rank", "engine"), [(None, "dense"), (3, "hodlr")])
def test_the_engine_follows_the_rank_of_dense_blocks(rank, engine):
    assert suite.dense_random(400, rank).model.solve(steps=1).engine == engine
