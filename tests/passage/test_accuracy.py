import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from gth import first_passage
from reference import inf_norm
from seeds import seeded

from qbdh2 import QBD, AccuracyWarning, ConvergenceError, gallery


def best_effort(model, **options):
    """The solution, and whether the solve complained of it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            return model.solve(**options), bool(caught)
        except ConvergenceError as error:
            return error.solution, True


def check_estimate(solution, exact):
    g = solution.G.toarray()
    error = inf_norm(g - exact)
    assert error <= solution.error_estimate <= 1e5 * max(error, solution.eps)
    assert g.sum(axis=1).max() <= 1 + 2e-15
    assert not solution.converged or error <= solution.eps**0.5
    return error


def test_the_reference_is_accurate():
    model = gallery.random_banded(60, seed=4)
    assert inf_norm(first_passage(model) - first_passage(model, np.longdouble)) < 3e-15


@seeded(4, 24)
def test_estimates_on_random_traps(seed):
    model = gallery.random_banded((100, 200, 300)[seed % 3], seed=seed)
    exact = first_passage(model)
    for eps in (1e-6, 1e-10, 1e-14):
        solution, complained = best_effort(model, eps=eps, engine="hodlr", leaf_size=16)
        check_estimate(solution, exact)
        assert complained != solution.converged
    check_estimate(best_effort(model, engine="dense")[0], exact)
    check_estimate(best_effort(model, shift=True)[0], exact)
    check_estimate(model.solve(steps=2 + seed % 12), exact)


@pytest.mark.parametrize("gap", [0.1, 1e-4, 1e-10, 0, -1e-10, -1e-4, -0.1])
@pytest.mark.parametrize("phase_steps", [(0.25, 0.5, 0.25), (0.4, 0.4, 0.2)])
def test_estimates_near_null_recurrence(gap, phase_steps):
    model = gallery.random_walk(150, np.outer([0.3 + gap, 0.4, 0.3 - gap], phase_steps))
    exact = first_passage(model)
    for eps in (1e-8, 1e-14):
        for shift in ("auto", True, False):
            check_estimate(best_effort(model, eps=eps, shift=shift)[0], exact)
    for steps in (3, 12):
        check_estimate(model.solve(steps=steps), exact)
        check_estimate(model.solve(steps=steps, shift=True), exact)


def two_groups(coupling, tilt):
    walks = [
        gallery.random_walk(40, np.outer([0.3 + gap, 0.4, 0.3 - gap], [0.3, 0.4, 0.3]))
        for gap in (0.1, tilt)
    ]
    blocks = {
        name: sp.block_diag([getattr(walk, name) for walk in walks], format="lil")
        for name in ("down", "local", "up")
    }
    for i, j, share in ((39, 40, 1), (40, 39, 3)):
        blocks["local"][i, j] = share * coupling
        blocks["local"][i, i] -= share * coupling
    return QBD(**blocks)


@pytest.mark.parametrize("options", [{"engine": "dense"}, {"engine": "hodlr", "leaf_size": 8}])
@pytest.mark.parametrize("tilt", [0.05, -0.05])
@pytest.mark.parametrize("coupling", [1e-6, 1e-14])
def test_weakly_coupled_groups(coupling, tilt, options):
    model = two_groups(coupling, tilt)
    solution, _ = best_effort(model, **options)
    assert inf_norm(solution.G.toarray() - first_passage(model)) <= solution.error_estimate
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        pi = solution.stationary()
    assert min(pi.level(n).min() for n in range(4)) >= 0
    assert caught or pi.phase_marginal()[:40].sum() == pytest.approx(0.75, abs=1e-7)


@pytest.mark.long
def test_the_papers_large_problem_is_not_passed_off_as_solved():
    model = gallery.random_banded(1600, seed=0)
    with pytest.raises(ConvergenceError, match="traps") as caught:
        model.solve(eps=1e-10, method="reduction")
    best = caught.value.solution
    g = best.G.toarray()
    assert not best.converged
    assert g.min() > -1e-8
    assert g.sum(axis=1).max() <= 1 + 2e-15
    assert best.residual < 1e-8


def test_a_trap_too_deep_for_any_threshold():
    """Both a run and its finer twin lose the escape from the first phase, at 1e-19."""
    local = np.array([[-3.0, 1e-19], [1e-11, -3 - 1e-11]])
    model = QBD(down=np.diag([1, 2]), local=local, up=np.diag([2, 1]))
    solution, _ = best_effort(model, engine="hodlr", leaf_size=1)
    assert inf_norm(solution.G.toarray() - first_passage(model)) <= solution.error_estimate


def test_a_finished_but_inaccurate_run_warns():
    with pytest.warns(AccuracyWarning, match="above sqrt"):
        solution = gallery.random_banded(200, seed=0).solve(eps=1e-5, leaf_size=8)
    assert not solution.converged
