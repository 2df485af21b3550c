"""Stiff, rare and heavy-tailed models: every number is right, or its call says otherwise."""

import gth
import hard_models as hard
import numpy as np
import pytest
import scipy.sparse as sp
import stress
import stress_large
from reference import inf_norm
from seeds import seeded
from stress_reference import right_answers

from qbdh2 import QBD, AccuracyWarning, gallery
from qbdh2.engines import select
from qbdh2.models.routing import Routing

MODELS = {
    "repair": lambda: hard.repair(70, 1e-6, 1e-3),
    "on/off": lambda: hard.on_off(120, 0.01, 0.09, 1500),
    "heavy-tailed": lambda: hard.heavy_tailed(120),
    "outage": lambda: hard.outage(120),
    "polling": lambda: hard.polling(40, 1e12),
    "weakly coupled": lambda: hard.nearly_decomposable(90, np.array([1e-13]), [0.5, 1.2]),
}


@pytest.fixture
def beyond_dense(monkeypatch):
    """Small models, treated as if they were too large for dense arithmetic or another route."""
    monkeypatch.setattr(select, "DENSE_REACH", 0)
    monkeypatch.setattr(Routing, "_after_levels", lambda _: None)


def shuffled(model, seed):
    order = np.random.default_rng(seed).permutation(model.size)
    return QBD(**{k: getattr(model, k)[order][:, order] for k in ("down", "local", "up")})


def assert_entrywise(found, right, rtol):
    visible = right > 1e-120
    assert np.abs(found[visible] / right[visible] - 1).max() < rtol
    assert found.min() >= 0


@pytest.mark.parametrize(
    ("model", "call", "argument", "right"),
    [
        ((hard.repair, 70, 1e-6, 1e-3), "tail", 138, 9.2964e-7),
        ((hard.repair, 70, 1e-6, 1e-3), "tail", 38568, 1.0000e-9),
        ((hard.repair, 100, 1e-5, 1e-2), "moment", 2, 176.463),
        ((hard.repair, 160, 1e-5, 1e-2), "tail", 288, 9.7394e-13),
        ((hard.on_off, 120, 0.01, 0.09, 1500), "tail", 7090, 9.992842e-16),
        ((hard.on_off, 120, 0.01, 0.09, 1500), "tail", 13023, 9.997925e-21),
        ((hard.outage, 120), "moment", 1, 10_000.9),
        ((hard.outage, 120), "expect", np.arange(120) == 119, 1e-9 / (1e-9 + 1e-3)),
    ],
)
def test_known_values(model, call, argument, right):
    pi = model[0](*model[1:]).solve().stationary()
    assert getattr(pi, call)(argument) == pytest.approx(right, rel=5e-5, abs=0)


def test_heavy_tailed_service_has_the_moments_of_pollaczek_and_khinchine():
    model, known = stress_large.heavy_tailed(120, 11)
    pi = model.solve().stationary()
    assert known.moments[1] == pytest.approx(190_781.8)
    assert [pi.moment(k) for k in (1, 2)] == pytest.approx(list(known.moments.values()), rel=1e-11)


@pytest.mark.parametrize(("places", "instant"), [(300, 1e8), (300, 1e12), (3000, 1e8)])
def test_polling_conserves_work(places, instant):
    pi = hard.polling(places, instant).solve().stationary()
    work = pi.moment(1) + pi.expect(lambda phase: phase % (places + 1)) / 1.5
    assert work == pytest.approx((0.1 + 0.1 / 1.5**2) / (1 - 0.1 - 0.1 / 1.5), rel=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_the_dense_engine_is_right_in_every_entry(name):
    model = MODELS[name]()
    solution, right = model.solve(engine="dense"), gth.Reference(model)
    pi = solution.stationary()
    assert_entrywise(solution.G.toarray(), right.G, 1e-12)
    assert_entrywise(solution.R.toarray(), right.R, 1e-12)
    assert_entrywise(pi.phase_marginal(), right.marginal, 1e-11)
    for n in (0, 1, 30):
        assert_entrywise(pi.level(n), right.level(n), 1e-11)


def test_a_dense_transient_chain_is_right_in_every_entry():
    """Reversing time exchanges up and down, and turns R into G."""
    stable = hard.on_off(60, 0.1, 0.9, 301)
    right = gth.Reference(stable)
    mirrored = QBD(down=stable.up, local=stable.local, up=stable.down)
    assert mirrored.recurrence == "transient"
    g = (right.marginal[:, None] * right.R / right.marginal).T
    assert_entrywise(mirrored.solve().G.toarray(), g, 1e-11)


@pytest.mark.parametrize("name", ["heavy-tailed", "outage", "polling"])
def test_r_keeps_each_row_when_rates_differ_widely(name):
    model = MODELS[name]()
    found, right = model.solve(leaf_size=16).R.toarray(), gth.Reference(model).R
    assert (np.abs(found - right).sum(axis=1) <= 1e-12 * right.sum(axis=1)).all()


def test_right_answers_raise_no_alarm():
    model = hard.repair(100, 1e-6, 1e-3)
    solution = model.solve()
    assert solution.converged
    assert inf_norm(solution.G.toarray() - gth.Reference(model).G) <= solution.error_estimate
    even = hard.repair(120, 1e-6, 1e-3, 0.5, even=True)
    assert even.solve().stationary().moment(1) == pytest.approx(1, rel=1e-13)


def test_the_null_recurrent_chain_of_guo(solve):
    down, local, up = np.zeros((3, 4, 4))
    down[0, 3] = down[2, 0] = down[3, 1] = 1 / 4
    down[1, 0], up[1, 3] = 33 / 160, 7 / 160
    local[1, 2] = local[2, 1] = up[0, 1] = up[3, 0] = 3 / 4
    solution = solve(QBD(down=down, local=local, up=up))
    assert solution.converged
    assert inf_norm(solution.G.toarray() - np.eye(4)[[3, 0, 0, 1]]) < 1e-12


def test_the_reference_agrees_with_extended_precision():
    assert right_answers(hard.heavy_tailed(20), confirm=True)["rounding"] < 1e-12


@seeded(8, 8 * 4)
def test_seeded_models(seed):
    rng = np.random.default_rng([seed, 1])
    model = list(hard.FAMILIES.values())[seed % 8](int(rng.integers(66, 110)), rng)
    if seed >= 24 and model.boundary is None:
        model = shuffled(model, seed)
    result = stress.examine("", model, right_answers(model))
    assert {outcome.verdict for outcome in result.outcomes} == {stress.RIGHT}
    assert not any(outcome.error > outcome.estimate for outcome in result.outcomes)
    assert result.g_error <= result.g_estimate


@pytest.mark.parametrize("eps", [1e-14, 1e-9])
@pytest.mark.parametrize("name", MODELS)
def test_without_a_dense_remedy_nothing_is_wrong_in_silence(name, eps, beyond_dense):
    model = MODELS[name]()
    answers = right_answers(model)
    solution, _ = stress.with_warnings(lambda: model.solve(eps=eps, leaf_size=16, steps=45))
    pi, _ = stress.with_warnings(lambda: solution.stationary(rtol=1e-6))
    calls = [(pi.moment, 1), (pi.moment, 2), *((pi.tail, int(n)) for n in answers["levels"])]
    for (call, argument), right in zip(calls, answers["numbers"], strict=True):
        value, warned = stress.with_warnings(lambda c=call, a=argument: c(a))
        assert warned or value == pytest.approx(right, rel=1e-6, abs=0)
        assert warned == (call(argument, with_error=True)[1] > 1e-6 * value)


@pytest.mark.parametrize("name", MODELS)
def test_nor_is_any_entry_of_a_vector(name, beyond_dense):
    model = MODELS[name]()
    right = gth.Reference(model)
    solution, _ = stress.with_warnings(lambda: model.solve(leaf_size=16, steps=45))
    pi, _ = stress.with_warnings(solution.stationary)
    outcomes = [stress.judge_vector(lambda n=n: pi.level(n), right.level(n)) for n in (0, 1, 40)]
    masses = np.array([right.level(n).sum() for n in range(50)])
    outcomes.append(stress.judge_vector(lambda: pi.level_probabilities(50), masses))
    outcomes.append(stress.judge_vector(pi.phase_marginal, right.marginal))
    assert stress.SILENT not in {outcome.verdict for outcome in outcomes}


def test_levels_in_heavy_traffic_raise_no_alarm(beyond_dense):
    load = 1 - 1e-5
    pi = hard.erlang_service(100, load).solve().stationary()
    assert pi.level_probabilities(50)[0] == pytest.approx(1 - load, rel=1e-6)
    assert pi.level(1).sum() == pytest.approx((1 - load) * ((1 + load / 100) ** 100 - 1), rel=1e-6)


def test_a_warning_names_the_number_its_error_and_a_remedy(beyond_dense):
    pi = hard.heavy_tailed(120).solve().stationary()
    with pytest.warns(
        AccuracyWarning, match=r'moment\(1\) may be off by.*engine="dense"'
    ) as caught:
        value = pi.moment(1)
    assert caught[0].filename == __file__
    assert abs(value - 190_781.8) <= caught[0].message.facts["error"]
    for call in (pi.phase_marginal, lambda: pi.level(5), lambda: pi.level_probabilities(9)):
        with pytest.warns(AccuracyWarning, match="an entry of"):
            call()
    with pytest.warns(AccuracyWarning, match="level_for_tail"):
        pi.level_for_tail(1e-12)
    remedied = hard.heavy_tailed(120).solve(engine="dense").stationary()
    assert remedied.moment(1) == pytest.approx(190_781.8)


def test_an_outage_behind_two_dropped_moves_is_not_missed():
    """Neither move shows in G, and the phase between them hides the second from the imbalance."""
    size, between, stopped = 100, 99, 50
    usual = np.setdiff1d(np.arange(size), [between, stopped])
    moves = sp.lil_array((size, size))
    moves[usual[:-1], usual[1:]], moves[usual[1:], usual[:-1]] = 1, 2
    moves[0, between], moves[between, 0] = 1e-17, 1
    moves[between, stopped], moves[stopped, 0] = 1e-17, 1e-20
    model = hard.modulated(moves.tocsr(), np.where(np.arange(size) == stopped, 0, 2.0), 1.0)
    right = gth.Reference(model).moments[0]
    assert right > 1e4
    assert model.solve().stationary().moment(1) == pytest.approx(right, rel=1e-6)


def test_likely_phases_answer_for_a_large_model():
    """Far tails of this network depend on entries that truncation drops."""
    pi = gallery.jackson(2600, (0, 1), (1.5, 2), (0, 1)).solve().stationary()
    for n in (114, 228):
        assert pi.tail(n) == pytest.approx((2 / 3) ** n, rel=1e-6, abs=0)
    assert pi.tail(10**9) == 0
