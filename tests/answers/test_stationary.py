import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from reference import JACKSON_CASES, dense, finite_chain_levels, jackson_loads

from qbdh2 import (
    QBD,
    AccuracyWarning,
    Boundary,
    HMatrix,
    InvalidInputError,
    OutOfRangeError,
    SingularMatrixError,
    Stationary,
    UnstableError,
    gallery,
)
from qbdh2.passage import policy
from qbdh2.routes.levels.halving import Halving


def test_published_two_phase_levels(solve):
    model = QBD(
        down=[[0, 0], [3, 4]],
        local=[[-6, 5], [3, -12]],
        up=[[1, 0], [2, 0]],
        boundary=Boundary(local=[[-6, 5], [6, -8]]),
    )
    pi = solve(model).stationary()
    assert pi.level(5) == pytest.approx([0.017013619176594053, 0.00873067299851537], abs=1e-14)
    assert pi.level(0) == pytest.approx([0.22992392223161465, 0.18681318681318687], abs=1e-14)


def test_published_three_phase_moments(solve):
    model = QBD(
        down=[[6, 1, 0], [0, 4, 1], [2, 0, 0]],
        local=[[-14, 3, 2], [0, -14, 4], [3, 1, -10]],
        up=[[0, 1, 1], [5, 0, 0], [1, 3, 0]],
        boundary=Boundary(local=[[-8, 4, 2], [0, -10, 5], [5, 1, -10]]),
    )
    solution = solve(model)
    pi = solution.stationary()
    levels = [0.29093602691449844, 0.2043276077989581, 0.14546751846779368]
    assert pi.level_probabilities(3) == pytest.approx(levels, abs=1e-14)
    moments = [1, 2.460029520212033, 14.60791905179449, 128.87860443055757]
    assert [pi.moment(k) for k in range(4)] == pytest.approx(moments, rel=1e-13)
    radius = np.abs(np.linalg.eigvals(solution.R.toarray())).max()
    assert pi.decay_rate == pytest.approx(radius, rel=1e-13)


@pytest.mark.parametrize("case", JACKSON_CASES)
def test_jackson_networks_have_the_product_form(case):
    size, (r1, r2) = 2000, jackson_loads(*case)
    pi = gallery.jackson(size, case[:2], case[2:4], case[4:]).solve().stationary()
    phases = (1 - r2) * r2 ** np.arange(size)
    for level in (0, 1, 7):
        assert pi.level(level).min() >= 0
        assert np.abs(pi.level(level) - (1 - r1) * r1**level * phases).max() < 1e-12
    assert np.abs(pi.phase_marginal() - phases).max() < 1e-12
    assert pi.tail(7) == pytest.approx(r1**7, abs=1e-11)
    assert pi.moment(1) == pytest.approx(r1 / (1 - r1), rel=1e-10)
    assert pi.moment(2) == pytest.approx(r1 * (1 + r1) / (1 - r1) ** 2, rel=1e-10)


def with_boundary(size, own, convert, discrete):
    """A stable walk whose level 0 has its own size, dynamics and way down."""
    rng = np.random.default_rng(own)
    walk = gallery.random_walk(size, np.outer([0.75, 0.2, 0.05], [0.3, 0.3, 0.4]))
    down, local, up = map(dense, (walk.down, walk.local, walk.up))
    rise, fall = np.zeros((own, size)), np.zeros((size, own))
    rise[np.arange(own), np.arange(own) * size // own] = 0.3 * rng.random(own)
    fall[np.arange(size), np.arange(size) * own // size] = down.sum(axis=1)
    zero = 0.3 * (np.eye(own, k=1) + np.eye(own, k=-1))
    zero += np.diag(1 - zero.sum(axis=1) - rise.sum(axis=1))
    if not discrete:
        rates, own_rates = 1 + 9 * rng.random((size, 1)), 1 + 9 * rng.random((own, 1))
        down, local, up, fall = (rates * b for b in (down, local - np.eye(size), up, fall))
        zero, rise = own_rates * (zero - np.eye(own)), own_rates * rise
    boundary = Boundary(local=convert(zero), up=convert(rise), down=convert(fall))
    return QBD(down=convert(down), local=convert(local), up=convert(up), boundary=boundary)


@pytest.mark.parametrize("discrete", [True, False])
@pytest.mark.parametrize("convert", [np.array, sp.csr_array])
@pytest.mark.parametrize(
    ("size", "own"), [(20, 20), (70, 1), (1, 9), (5, 150), (90, 66), (66, 200)]
)
def test_general_boundaries(size, own, convert, discrete):
    model = with_boundary(size, own, convert, discrete)
    levels = finite_chain_levels(model, 14)
    masses = np.array([level.sum() for level in levels])
    for options in ({"engine": "dense"}, {"leaf_size": 4}):
        pi = model.solve(**options).stationary()
        for n in (2, 0, 1):
            assert np.abs(pi.level(n) - levels[n]).max() < 1e-12
        assert pi.level_probabilities(5) == pytest.approx(masses[:5], abs=1e-12)
        assert [pi.tail(n) for n in range(3)] == pytest.approx(
            [masses[n:].sum() for n in range(3)], abs=1e-12
        )
        assert pi.moment(2) == pytest.approx(masses @ np.arange(15) ** 2, abs=1e-10)
        assert np.abs(pi.phase_marginal() - sum(levels[size != own :])).max() < 1e-12


def test_the_default_boundary_reflects(solve):
    model = gallery.random_walk(30, np.outer([0.75, 0.2, 0.05], [0.1, 0.3, 0.6]))
    hierarchical = QBD(
        **{k: HMatrix.from_sparse(getattr(model, k), leaf_size=5) for k in ("down", "local", "up")}
    )
    for n, level in enumerate(finite_chain_levels(model, 14)[:3]):
        assert np.abs(solve(model).stationary().level(n) - level).max() < 1e-13
        assert np.abs(solve(hierarchical).stationary().level(n) - level).max() < 1e-13


@pytest.mark.parametrize("towards", [[0.6, 0.3, 0.1], [0.1, 0.3, 0.6]])
def test_the_likely_phase_may_be_anywhere(towards):
    size = 3000
    pi = gallery.random_walk(size, np.outer([0.5, 0.3, 0.2], towards)).solve().stationary()
    marginal = pi.phase_marginal()[:: 1 if towards[0] > towards[2] else -1]
    assert marginal.min() >= 0
    assert np.abs(marginal - 5 / 6 * (1 / 6) ** np.arange(size)).max() < 1e-13
    assert pi.moment(1) == pytest.approx(2 / 3, rel=1e-12)


def test_far_tails_keep_their_relative_accuracy(solve):
    pi = solve(QBD(down=2, local=-3, up=1)).stationary()
    assert pi.tail(500) == pytest.approx(0.5**500, rel=1e-12, abs=0)
    assert pi.tail(10**12) == pi.level(10**30)[0] == 0
    heavy = solve(QBD(down=1, local=-1.99999, up=0.99999)).stationary()
    assert heavy.tail(300_001) == pytest.approx(0.99999**300_001, rel=1e-9)
    assert heavy.decay_rate == pytest.approx(0.99999, rel=1e-14)


def test_a_chain_that_never_rises(solve):
    pi = solve(QBD(down=1, local=-1, up=0)).stationary()
    assert (pi.level_probabilities(3).tolist(), pi.moment(1), pi.decay_rate) == ([1, 0, 0], 0, 0)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [((1, -3, 2), "transient, with drift 1"), ((1, -2, 1), "null"), ((2, -9, 1), "substochastic")],
)
def test_unstable_models(blocks, message):
    with pytest.raises(UnstableError, match=message):
        QBD(down=blocks[0], local=blocks[1], up=blocks[2]).solve().stationary()


def test_a_boundary_may_join_reducible_phases_or_fail_to(solve):
    blocks = {"down": np.diag([2, 4]), "local": np.diag([-3, -5]), "up": np.eye(2)}
    joined = QBD(**blocks, boundary=Boundary(local=-2, up=[[1, 1]], down=[[2], [4]]))
    assert solve(joined).stationary().level(1) == pytest.approx([3 / 14, 3 / 28], abs=1e-14)
    with pytest.raises(SingularMatrixError, match="not unique"):
        solve(QBD(**blocks, boundary=Boundary(local=-np.eye(2)))).stationary()


def test_an_unconverged_solution_warns():
    with pytest.warns(AccuracyWarning, match="not converged"):
        gallery.jackson(30).solve(steps=2).stationary()


@pytest.mark.parametrize("method", ["level", "level_probabilities", "tail", "moment"])
@pytest.mark.parametrize("argument", [-1, 1.5, None])
def test_bad_arguments(method, argument):
    with pytest.raises(InvalidInputError, match="integer"):
        getattr(QBD(down=2, local=-3, up=1).solve().stationary(), method)(argument)


def test_errors_are_estimated_from_above(solve):
    pi = solve(gallery.jackson(220)).stationary()
    phases = np.arange(220)
    for (value, error), right in (
        (pi.moment(2, with_error=True), 55),
        (pi.tail(90, with_error=True), (5 / 6) ** 90),
        (pi.expect(phases, with_error=True), 5),
        (pi.expect(lambda phase: (-1) ** phase, with_error=True), 1 / 11),
    ):
        assert abs(value - right) <= error + 1e-14 * right < 1e-7 * right
    assert (pi.tail(0, with_error=True), pi.moment(0, with_error=True)) == ((1, 0), (1, 0))


def test_the_default_tolerance_follows_eps():
    model = gallery.jackson(200)
    assert [model.solve(eps=eps).stationary().rtol for eps in (1e-14, 1e-8)] == [1e-6, 1e-4]
    strict = model.solve(eps=1e-6).stationary(rtol=1e-11)
    assert strict.tail(40) == pytest.approx((5 / 6) ** 40, rel=1e-11)
    with pytest.warns(AccuracyWarning, match="a larger rtol"):
        model.solve().stationary(rtol=1e-17).moment(1)


@pytest.mark.parametrize("load", [0.5, 0.99, 1 - 1e-5])
def test_the_level_for_a_tail(load, solve):
    pi = solve(QBD(down=1, local=-1 - load, up=load)).stationary()
    for p in (0.9, 1e-6, 1e-40):
        assert pi.level_for_tail(p) == math.ceil(math.log(p) / math.log(load))
    assert (pi.level_for_tail(1), pi.level_for_tail(load**2)) == (0, 2)


def test_answers_do_not_depend_on_earlier_questions_or_on_pickling():
    solution = gallery.jackson(300).solve()
    fresh, used = solution.stationary(), solution.stationary()
    used.tail(5000), used.level(70), used.level_for_tail(1e-30)
    copy = pickle.loads(pickle.dumps(used))
    for n in (3, 100, 2000):
        assert fresh.tail(n) == used.tail(n) == copy.tail(n)


def test_a_healthy_model_is_solved_once(monkeypatch):
    solution = gallery.jackson(3000).solve()
    monkeypatch.setattr(policy, "solve", lambda *_: pytest.fail("solved again"))
    monkeypatch.setattr(Halving, "__init__", lambda *_: pytest.fail("solved again"))
    pi = solution.stationary()
    assert pi.moment(2) == pytest.approx(55)
    assert pi.level_for_tail(1e-9) == 114
    assert pi.level_probabilities(100)[99] == pytest.approx((5 / 6) ** 99 / 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.stationary(rtol=0), "rtol must be"),
        (lambda s: s.stationary().expect([1, 2, 3]), r"f must have shape \(2,\)"),
        (lambda s: s.stationary().expect(lambda phase: "busy"), "f must hold real numbers"),
        (lambda s: s.stationary().expect([1, np.nan]), r"f\[1\] is nan"),
        (lambda s: s.stationary().level_for_tail(0), "p must be a probability"),
        (lambda s: s.stationary().tail(1, with_error="yes"), "with_error"),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises(InvalidInputError, match=message):
        call(gallery.jackson(2).solve())


def test_the_constructor_takes_a_solution():
    assert Stationary(QBD(down=2, local=-3, up=1).solve()).tail(3) == pytest.approx(1 / 8)


def test_the_highest_moments():
    pi = QBD(down=2, local=-3, up=1).solve().stationary()
    assert pi.moment(150) == pytest.approx(math.factorial(150) / 2 / math.log(2) ** 151, rel=1e-11)
    with pytest.raises(OutOfRangeError, match=r"moment\(150\)"):
        QBD(down=1, local=-1.9, up=0.9).solve().stationary().moment(150)
