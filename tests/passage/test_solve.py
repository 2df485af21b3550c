import math
from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
from gth import first_passage
from reference import dense, generator_blocks, inf_norm, plain_sequences

from qbdh2 import (
    QBD,
    ConvergenceError,
    EngineUnavailableError,
    HMatrix,
    SingularMatrixError,
    available_engines,
    gallery,
)
from qbdh2.engines import h2lib


def scaled(model, scales):
    rows = sp.diags_array(scales * np.ones(model.size))
    return QBD(down=rows @ model.down, local=rows @ model.local, up=rows @ model.up)


def commuting(size, a, c):
    """down = aT and up = cT for a symmetric stochastic T, with G in closed form."""
    model = gallery.random_walk(size, np.outer([a, 1 - a - c, c], [0.25, 0.5, 0.25]))
    angles = np.arccos(np.longdouble(-1)) * np.arange(size) / size
    vectors = np.cos(np.outer(np.arange(size) + 0.5, angles))
    vectors /= np.linalg.norm(vectors, axis=0)
    values, gaps = np.cos(angles / 2) ** 2, np.sin(angles / 2) ** 2
    # The discriminant, arranged to have no cancellation near the eigenvalue 1.
    root = np.sqrt(gaps**2 + 2 * gaps * values * (a + c) + (values * (a - c)) ** 2)
    return model, (vectors * (2 * a * values / (gaps + values * (a + c) + root))) @ vectors.T


@pytest.mark.parametrize("engine", available_engines())
@pytest.mark.parametrize(
    "model",
    [
        gallery.random_banded(75, 2),
        gallery.jackson(75, (1, 5), (10, 15), (0.4, 0.9)),
        gallery.random_walk(75, np.full((3, 3), 0.11)),
    ],
    ids=["discrete", "continuous", "substochastic"],
)
def test_each_step_matches_a_plain_reduction(model, engine):
    expected = plain_sequences(*generator_blocks(model))
    states = islice(model.iterate(engine=engine, leaf_size=8), 7)
    identity = np.eye(model.size) * (model.time == "discrete")
    for step, (state, (down, local, up, hat)) in enumerate(zip(states, expected, strict=False)):
        assert state.step == step
        for found, due in zip(state[1:], (down, local + identity, up, hat), strict=True):
            assert isinstance(found, HMatrix)
            assert inf_norm(found.toarray() - due) <= 2e-12 * inf_norm(due)
    assert step == 6


@pytest.mark.parametrize("steps", [0, 1, 4])
def test_a_fixed_number_of_steps(steps, solve):
    model = gallery.random_banded(60)
    down, local, up = generator_blocks(model)
    sequences = list(islice(plain_sequences(down, local, up), steps + 1))
    g = np.linalg.solve(-sequences[-1][3], down)
    solution = solve(model, steps=steps)
    assert inf_norm(solution.G.toarray() - g) < 1e-12
    assert (solution.steps, solution.converged, solution.shifted) == (steps, False, False)
    assert solution.residual == pytest.approx(inf_norm(down + local @ g + up @ g @ g), rel=1e-9)
    assert [record.step for record in solution.history] == list(range(1, steps + 1))
    rates = -np.diag(local)[:, None]
    for record, (reduced_down, _, reduced_up, _) in zip(
        solution.history, sequences[1:], strict=True
    ):
        assert record.down_norm == pytest.approx(inf_norm(reduced_down / rates), rel=1e-10)
        assert record.up_norm == pytest.approx(inf_norm(reduced_up / rates), rel=1e-10)


def test_steps_past_convergence_do_no_harm(solve):
    solution = solve(QBD(down=2, local=-3, up=1), steps=200)
    assert (solution.steps, solution.converged) == (200, True)
    assert solution.G[0, 0] == pytest.approx(1, abs=1e-15)


def test_the_residual_of_a_large_model_is_that_of_its_worst_row():
    model = gallery.random_banded(2500)
    solution = model.solve(eps=1e-8, steps=12)
    g = solution.G.toarray()
    residual = dense(model.down) + model.local @ g + model.up @ (solution.G @ g) - g
    assert solution.residual == pytest.approx(inf_norm(residual), rel=1e-6)


@pytest.mark.parametrize(
    ("blocks", "g", "r", "u"),
    [
        ((2, -3, 1), 1, 0.5, -2),
        ((1, -3, 2), 0.5, 1, -2),
        ((0.9, 1 - 0.9 - 0.1, 0.1), 1, 1 / 9, 0.1),
        ((0.4, 0.2, 0.2), 2 - 2**0.5, 1 - 0.5**0.5, 0.6 - 0.2 * 2**0.5),
        ((0.5, 0, 0.5), 1, 1, 0.5),
    ],
)
@pytest.mark.parametrize("shift", ["auto", True, False])
def test_scalar_chains(blocks, g, r, u, shift, solve):
    model = QBD(down=blocks[0], local=blocks[1], up=blocks[2])
    solution = solve(model, shift=shift)
    found = [x[0, 0] for x in (solution.G, solution.R, solution.U)]
    assert found == pytest.approx([g, r, u], abs=2e-14)
    assert solution.converged
    if model.recurrence == "substochastic" or not shift:
        assert not solution.shifted


def test_published_two_phase_matrices(solve):
    solution = solve(QBD(down=[[0, 0], [3, 4]], local=[[-6, 5], [3, -12]], up=[[1, 0], [2, 0]]))
    r = [[0.27838827838827834, 0.14285714285714282], [0.5567765567765567, 0.28571428571428564]]
    assert np.allclose(solution.G, np.array([[3, 4], [3, 4]]) / 7, rtol=0, atol=1e-14)
    assert np.allclose(solution.U, np.array([[-39, 39], [27, -76]]) / 7, rtol=0, atol=1e-13)
    assert np.allclose(solution.R, r, rtol=0, atol=1e-14)


@pytest.mark.parametrize("shift", ["auto", True, False])
def test_a_transient_chain_whose_fast_phase_falls(shift, solve):
    model = QBD(down=np.diag([1, 10]), local=[[-3.1, 0.1], [10, -21]], up=np.diag([2, 1]))
    assert model.recurrence == "transient"
    assert pytest.approx([0.546193, 0.761327], abs=5e-7) == solve(model, shift=shift).G @ [1, 1]


@pytest.mark.parametrize(
    "model", [gallery.random_banded(90, 3), scaled(gallery.jackson(90), np.linspace(1, 50, 90))]
)
def test_r_and_u_satisfy_their_equations(model, solve):
    solution = solve(model)
    down, local, up = generator_blocks(model)
    r, scale = solution.R.toarray(), inf_norm(local)
    assert inf_norm(up + r @ local + r @ r @ down) < 1e-11 * scale
    assert inf_norm(solution.U.toarray() - dense(model.local) - up @ solution.G) < 1e-12 * scale
    assert np.abs(np.linalg.eigvals(r)).max() <= 1 + 1e-10


@pytest.mark.parametrize("shift", ["auto", True, False])
@pytest.mark.parametrize(("a", "c"), [(0.5, 0.2), (0.2, 0.5), (0.3001, 0.3), (0.3, 0.3001)])
def test_commuting_blocks(a, c, shift, solve):
    model, g = commuting(130, a, c)
    solution = solve(model, shift=shift)
    assert inf_norm(solution.G.toarray() - g) <= min(2e-12, solution.error_estimate)


@pytest.mark.parametrize("shift", ["auto", True])
@pytest.mark.parametrize("gap", [0, 1e-9, -1e-9])
def test_null_recurrent_chains_converge_quickly(gap, shift):
    model, g = commuting(500, 0.3, 0.3 + gap)
    solution = model.solve(shift=shift)
    assert solution.shifted
    assert solution.steps <= math.log2(500) + 10
    assert inf_norm(solution.G.toarray() - g) < 1e-12


def test_the_late_shift_spares_steps_and_rank():
    model = gallery.jackson(3000, (1, 5), (10, 15), (0.4, 0.9))
    plain, automatic = model.solve(shift=False), model.solve()
    assert automatic.steps <= plain.steps - 3
    assert max(r.rank for r in automatic.history) < 0.7 * max(r.rank for r in plain.history)
    assert (plain.G - automatic.G).norm(np.inf) < 1e-12


def test_several_roots_on_the_unit_circle(solve):
    flip = np.array([[0, 0.5], [0.5, 0]])
    for blocks, g in (((flip, 0 * flip, flip), 2 * flip), ((np.eye(2) / 3,) * 3, np.eye(2))):
        solution = solve(QBD(down=blocks[0], local=blocks[1], up=blocks[2]))
        assert inf_norm(solution.G.toarray() - g) <= solution.error_estimate < 1e-7


@pytest.mark.parametrize("missing", ["up", "down"])
def test_a_missing_direction(missing, solve):
    base = gallery.random_banded(600)
    blocks = {"down": base.down + base.up, "up": base.down + base.up, missing: 0 * base.up}
    model = QBD(local=base.local, **blocks)
    expected = np.linalg.solve(np.eye(600) - dense(base.local), dense(model.down))
    solution = solve(model)
    assert inf_norm(solution.G.toarray() - expected) < 1e-13
    assert solution.steps == 1


def test_blocks_of_rank_zero(solve):
    eye = sp.eye_array(600)
    model = QBD(down=0.5 * eye, local=0.2 * eye, up=0.3 * eye)
    assert inf_norm(solve(model).G.toarray() - np.eye(600)) < 1e-14
    assert model.drift == pytest.approx(-0.2)


@pytest.mark.parametrize("scales", [1e-15, 1e15, 1e-90, 1e90, np.logspace(-9, 9, 80)])
def test_g_ignores_the_scales_of_rows(scales, solve):
    model = gallery.jackson(80)
    solution = solve(scaled(model, scales))
    assert inf_norm(solution.G.toarray() - first_passage(model)) < 1e-12
    assert solution.residual < 1e-13


@pytest.mark.parametrize("places", [[(3, 190)], [(0, 199), (199, 0)]])
def test_far_entries_are_kept(places, solve):
    base = gallery.jackson(200)
    local = base.local.tolil()
    for i, j in places:
        local[i, j], local[i, i] = 1e-3, local[i, i] - 1e-3
    model = QBD(down=base.down, local=local, up=base.up)
    expected = first_passage(model)
    assert inf_norm(solve(model).G.toarray() - expected) < 1e-12
    assert inf_norm(expected - first_passage(base)) > 1e-5


def test_too_few_steps_raise_with_the_best_iterate(solve):
    model = gallery.jackson(40)
    with pytest.raises(ConvergenceError, match="max_steps") as caught:
        solve(model, max_steps=3)
    best = caught.value.solution
    assert (best.steps, best.converged) == (3, False)
    assert inf_norm(best.G.toarray() - first_passage(model)) <= best.error_estimate


def test_a_chain_confined_to_two_levels_is_singular(solve):
    model = QBD(down=[[0, 0], [1, 0]], local=np.zeros((2, 2)), up=[[0, 1], [0, 0]])
    with pytest.raises(SingularMatrixError, match="within a few levels for ever"):
        solve(model)


def test_the_progress_bar(capsys):
    gallery.jackson(40).solve(steps=3, progress=True)
    assert "3/3" in capsys.readouterr().err


def test_auto_goes_dense_where_ranks_are_high():
    assert gallery.random_banded(20).solve(steps=1).engine == "dense"
    assert gallery.random_banded(600).solve(steps=1).engine == "hodlr"
    assert gallery.random_banded(600, 128).solve(steps=1).engine == "dense"


def test_without_h2lib_the_remedy_is_given(monkeypatch):
    monkeypatch.setattr(h2lib, "_cause", "qbdh2 was installed without H2Lib")
    assert available_engines() == ("hodlr", "dense")
    with pytest.raises(EngineUnavailableError, match="H2LIB_DIR"):
        gallery.jackson(5).solve(engine="h2lib")


@pytest.mark.skipif(bool(h2lib.unavailable_reason()), reason=h2lib.unavailable_reason() or "")
def test_h2lib_solves_do_not_leak():
    model, before = gallery.jackson(100), h2lib.live_objects()
    for _ in range(3):
        assert model.solve(engine="h2lib").engine == "h2lib"
    assert h2lib.live_objects() == before
