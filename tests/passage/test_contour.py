"""G by a contour integral: against dense algebra, its refusals, and what follows from it."""

import json
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import suite
from gth import Reference, first_passage
from hard_models import balanced, generator, outage
from reference import JACKSON_CASES, dense, inf_norm, jackson_loads
from scipy.sparse.linalg import spsolve

import qbdh2
from qbdh2 import QBD, ConvergenceError, InvalidInputError, gallery
from qbdh2.blocks.operations import triplets
from qbdh2.cli import main
from qbdh2.models.qbd import repeating_levels
from qbdh2.models.solution import first_passage_of
from qbdh2.passage import result, second_run
from qbdh2.passage.contour import integral
from qbdh2.passage.contour.circle import Circle
from qbdh2.sparse.pencil import Pencil


def banded(size, lower, upper, rise, *, leak=0.0):
    """In continuous time, with rows whose speeds span ten decades."""
    rng, offsets = np.random.default_rng(size), np.arange(-lower, upper + 1)
    speeds = sp.diags_array(10 ** rng.uniform(-5, 5, size))
    down, moves, up = (
        sp.csr_array(
            speeds @ sp.dia_array((s * rng.random((len(offsets), size)), offsets), (size,) * 2)
        )
        for s in (1, offsets[:, None] != 0, rise)
    )
    local = balanced(moves, down, up, leak * speeds)
    return QBD(down=down, local=local, up=up, time="continuous")


def by_iteration(model):
    """For a model that leaks enough to converge."""
    down, local, up = map(dense, repeating_levels(model).chain.blocks)
    g = np.zeros_like(down)
    for _ in range(300):
        g = np.linalg.solve(-local - up @ g, down)
    return g


@pytest.mark.parametrize(
    ("size", "lower", "upper", "rise", "leak"),
    [
        (1, 0, 0, 0.5, 0),
        (2, 1, 1, 3, 0),
        (90, 1, 1, 0.7, 0),
        (75, 2, 9, 0.8, 0),
        (75, 6, 1, 1.5, 0),
        (9, 8, 8, 0.5, 0),
        (60, 0, 2, 1, 0.1),
        (60, 3, 3, 1e-6, 0.1),
    ],
)
def test_any_band_matches_dense_algebra(size, lower, upper, rise, leak, kernels):
    model = banded(size, lower, upper, rise, leak=leak)
    solution = model.solve(method="contour", leaf_size=7)
    expected = by_iteration(model) if leak else first_passage(model)
    error = inf_norm(solution.G.toarray() - expected)
    assert (solution.method, solution.converged, solution.shifted) == ("contour", True, False)
    assert error <= 1e-12
    assert error <= solution.error_estimate <= 1e3 * max(error, 1e-14)
    local, up = dense(model.local), dense(model.up)
    r = np.linalg.solve(-(local + up @ expected).T, up.T).T
    assert np.abs(solution.R.toarray() - r).sum(axis=1) == pytest.approx(0, abs=1e-10 * inf_norm(r))
    assert solution.residual < 1e-12


@pytest.mark.parametrize("margin", [0.5, 1e-3, 1e-30, 1e-200])
def test_the_rule_resolves_a_pole_at_any_distance(margin):
    rule = Circle(margin, margin).rule(int(5 * Circle(margin, margin).length) + 8)
    # The mean of z / (z - 1) over a circle around 1.
    means = rule.weights @ (1 + 1 / np.expm1(margin + 1j * rule.angles))
    assert means.real == pytest.approx([1, 0], abs=1e-13)


@pytest.mark.parametrize("eps", [1e-5, 1e-10, 1e-14])
def test_traps_beyond_double_precision(eps):
    """Two wells, left about once in 1e28 moves, in which the level drifts in opposite ways."""
    size = 100
    is_left = np.arange(size) < 45
    inwards = np.abs(np.arange(size) - np.where(is_left, 0, size)) > 0
    rises, falls = np.where(is_left & inwards, 0.25, 1), np.where(is_left, 1, 0.25)
    moves = sp.diags_array([falls[1:], rises[:-1]], offsets=[-1, 1])
    model = generator(sp.diags_array(1.0 + ~is_left), moves, sp.diags_array(1.0 + is_left))
    solution = model.solve(method="contour", eps=eps, leaf_size=16)
    error = inf_norm(solution.G.toarray() - first_passage(model))
    assert error <= min(solution.error_estimate, 300 * eps)
    assert solution.error_estimate <= eps**0.5


def test_the_papers_problem_is_solved_by_default():
    model = gallery.random_banded(1600, seed=0)
    solution = model.solve()
    assert (solution.method, solution.converged) == ("contour", True)
    assert solution.error_estimate < 1e-9
    assert solution.residual < 1e-10


@pytest.mark.parametrize(("number", "method"), [(1, "contour"), (7, "contour"), (9, "reduction")])
def test_auto_chooses_and_keeps_the_product_form(number, method):
    case = JACKSON_CASES[number - 1]
    solution = gallery.jackson(1200, case[:2], case[2:4], case[4:]).solve()
    load, pi = jackson_loads(*case)[0], solution.stationary()
    assert solution.method == method
    assert pi.moment(1) == pytest.approx(load / (1 - load), rel=1e-10)
    assert pi.tail(200) == pytest.approx(load**200, rel=1e-8)


def test_auto_spares_no_points_once_the_reduction_has_failed(monkeypatch):
    monkeypatch.setattr("qbdh2.passage.methods.PROFITABLE", integral.Effort(1, 1, 1))
    model = gallery.random_banded(520)
    with pytest.warns(qbdh2.AccuracyWarning):
        model.solve(eps=1e-4, method="reduction")
    assert model.solve(eps=1e-4).method == "contour"


def test_auto_keeps_the_digits_that_the_integral_would_lose():
    model = suite.tandem(600, 0.99999).model
    assert model.solve().method == "reduction"
    assert model.solve(eps=1e-9).method == "contour"


def test_heavy_traffic_loses_no_more_than_its_visits():
    model = suite.tandem(1600, 0.9999).model
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1600, 4))
    found, expected = (model.solve(method=method).G @ signs for method in ("contour", "reduction"))
    assert np.abs(found - expected).max() < 1e-14 / (1 - 0.9999)


def test_auto_falls_back_if_the_check_fails(monkeypatch):
    def spoiled(rule, *_):
        return rule._replace(weights=rule.weights * (1 + 1e-4 * rule.angles))

    monkeypatch.setattr(integral, "_fewest_points", lambda found, *_: spoiled(found.rule))
    model = gallery.jackson(600)
    assert model.solve().method == "reduction"
    with pytest.raises(ConvergenceError, match="error estimated at"):
        model.solve(method="contour")


def test_a_dense_g_does_not_cost_the_small_probabilities():
    model = gallery.jackson(40, (1, 0), (2, 50), (1, 0))
    level = model.solve(method="contour").stationary().level(3)
    assert level == pytest.approx(Reference(model).level(3), rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (QBD(down=1, local=-2, up=1), "null recurrent"),
        (QBD(down=np.diag([1, 2]), local=-3 * np.eye(2), up=np.diag([2, 1])), "drift differently"),
        (QBD(down=np.diag([1, 0]), local=np.diag([-3, 0]), up=np.diag([1, 0])), "never changes"),
        (outage(700), "not banded"),
        (suite.tandem(50, 1 - 1e-11).model, "too few digits"),
    ],
)
def test_an_unsuited_model_is_told_why(model, reason):
    with pytest.raises(ConvergenceError, match=f'does not suit.*{reason}.*method="reduction"'):
        model.solve(method="contour")


def test_an_oscillating_integrand_is_told_of(monkeypatch):
    monkeypatch.setattr("qbdh2.passage.methods.UTMOST", integral.PROFITABLE)
    with pytest.raises(ConvergenceError, match="oscillates"):
        suite.sources(3000).model.solve(method="contour")


@pytest.mark.parametrize(
    "option", [{"steps": 20}, {"max_steps": 64}, {"shift": False}, {"engine": "hodlr"}]
)
def test_options_of_the_reduction_choose_it(option):
    model = gallery.jackson(520, (1, 1), (10, 10), (0.5, 0.5))
    assert model.solve(**option).method == "reduction"
    with pytest.raises(InvalidInputError, match=f"{next(iter(option))} is an option of cyclic"):
        model.solve(method="contour", **option)


def test_the_method_is_checked():
    with pytest.raises(InvalidInputError, match="method must be one of"):
        gallery.jackson(3).solve(method="newton")


def test_the_integral_spares_the_reduction_a_second_run(monkeypatch):
    model = suite.tandem(400, 0.9999).model
    solution = model.solve(eps=1e-8, steps=16, engine="hodlr")
    assert first_passage_of(solution).evidence.bound > 1e-4
    solution = model.solve(eps=1e-8, engine="hodlr")
    with monkeypatch.context() as patch:
        patch.setattr(second_run, "find_g", None)
        own = first_passage_of(solution)
        fresh = result.FirstPassage(own.chain, own.phases, own.g, own.arithmetic, own.run)
        assert fresh.converged
    error = inf_norm(solution.G.toarray() - model.solve(engine="dense").G.toarray())
    assert error <= fresh.error_estimate <= 1e-4


def test_a_solution_is_saved_pickled_and_drawn(tmp_path):
    solution = suite.shuffled(gallery.jackson(200)).solve(method="contour")
    qbdh2.save(tmp_path / "s.npz", solution)
    for again in (qbdh2.load(tmp_path / "s.npz"), pickle.loads(pickle.dumps(solution))):
        assert (again.method, again.history) == ("contour", solution.history)
        assert np.array_equal(again.G.toarray(), solution.G.toarray())
        assert again.stationary().moment(2) == solution.stationary().moment(2)
    assert solution.steps == len(solution.history) > 1
    from matplotlib.figure import Figure

    axes = qbdh2.plot.convergence(solution, Figure().add_subplot())
    assert axes.get_title() == "Contour integral: converged"


def test_the_command_line(capsys):
    command = ["solve", "--example", "jackson", "--size", "150", "--method", "contour"]
    assert main([*command, "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["method"], figures["mean_level"]) == ("contour", pytest.approx(5, rel=1e-9))
    assert main([*command, "--steps", "3"]) == 2
    assert "--steps applies to cyclic reduction" in capsys.readouterr().err


def test_sums_too_large_to_keep_their_resolvents():
    size, rng = 33_000, np.random.default_rng(0)
    blocks = [
        sp.diags_array([rng.random(size - 1), rng.random(size - 1)], offsets=[-1, 1]).tocsr()
        for _ in range(3)
    ]
    down, local, up = (block.sum(axis=1) for block in blocks)
    pencil = Pencil(list(map(triplets, blocks)), np.column_stack([down, np.ones(size), up]))
    rule, x = Circle(0.0, 1.0).rule(3), rng.standard_normal((size, 4))
    exact = np.zeros((2, size, 4))
    for z, weights in zip(np.exp(1j * rule.angles), rule.weights.T, strict=True):
        phi = sp.diags_array(down + local + up + 1) - blocks[0] / z - blocks[1] - z * blocks[2]
        exact += np.multiply.outer(weights, spsolve(phi.tocsc(), x + 0j)).real
    sums = pencil.transposed_sums(rule, 64, 1e-13, 2)
    assert np.abs([own.apply(x, transpose=True) for own in sums] - exact).max() < 1e-11
    assert np.abs(pencil.probe(rule, x, 2)[0] - exact).max() < 1e-13
