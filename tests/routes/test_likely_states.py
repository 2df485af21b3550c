"""The routes by states and by transform, against product forms and direct solves."""

import gc
import math
import pickle
from functools import cache

import grids
import hard_models as hard
import numpy as np
import pytest
import scipy.sparse as sp
from brute import Brute
from gth import Reference
from scipy.stats import poisson
from stress_routes import on_grid, upward_drift, wells_on_a_plane

from qbdh2 import (
    QBD,
    AccuracyWarning,
    Chain,
    ConvergenceError,
    HMatrix,
    InvalidInputError,
    Level,
    QbdError,
    SingularMatrixError,
    TooLargeError,
    UnstableError,
    _machine,
    gallery,
    load,
    save,
)
from qbdh2.models import solution
from qbdh2.models.rules.space import RuleSpace
from qbdh2.native.fronts import Factors
from qbdh2.native.listing import Listing
from qbdh2.routes.states import growth, solver
from qbdh2.routes.states.blocks import BlockSpace
from qbdh2.routes.transform import fixed_point, points

BOTH = pytest.mark.parametrize("method", ["states", "transform"])
LOADS = 0.4, 0.25, 0.1


def close(value):
    return pytest.approx(value, rel=1e-6, abs=0)


def network(n, others):
    """With the LOADS. A fifth of the customers go round again."""
    second, third = others
    yield n + 1, others, 0.32, "arrival"
    yield n - 1, (second + 1, third), 1.0 * (n > 0)
    yield n, (second - 1, third + 1), 1.6 * (second > 0)
    yield n + 1, (second, third - 1), 0.8 * (third > 0), "again"
    yield n, (second, third - 1), 3.2 * (third > 0), "gone"


def product_form(*counts):
    return math.prod((1 - load) * load**count for load, count in zip(LOADS, counts, strict=True))


@cache
def solved(method, vectorized=True):
    chain = Chain.from_rules(network, (0, (0, 0)), repeats_from=1, vectorized=vectorized)
    return chain.stationary(method=method)


@BOTH
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_numbers_of_an_unbounded_network(method, vectorized):
    pi = solved(method, vectorized)
    assert (pi.method, pi.loss) == (method, None)
    assert [pi.moment(1), pi.moment(2), pi.tail(3)] == close([2 / 3, 14 / 9, 0.4**3])
    assert [pi.rate("again"), pi.rate("gone"), pi.throughput] == close([0.08, 0.32, 0.4])
    assert pi.expect(sum) == close(1 / 3 + 1 / 9)
    assert pi.average(lambda n, phase: n * phase[0], vectorized) == close(2 / 9)
    assert pi.sojourn_time().mean() == close(1 / 0.6)
    assert pi.level_for_tail(1e-3) == 8


@BOTH
def test_its_vectors(method):
    pi, entries = solved(method), {"rel": 1e-6, "abs": 1e-12}
    assert pi.level(2) == pytest.approx([product_form(2, *own) for own in pi.phases(2)], **entries)
    right = [product_form(0, *own) / 0.6 for own in pi.phases()]
    assert pi.phase_marginal() == pytest.approx(right, **entries)
    assert pi.level_probabilities(9) == close(0.6 * 0.4 ** np.arange(9))
    assert pi.phases()[:2] == [(0, 0), (0, 1)]
    for found in (pi.probabilities(), pi.seen_by("arrival")):
        right = {(n, phase): product_form(n, *phase) for n, phase in found}
        assert found == pytest.approx(right, **entries)
        assert sum(right.values()) > 1 - 1e-11


@BOTH
def test_a_rare_question_grows_the_set(method):
    pi = solved(method)
    assert pi.tail(30) == close(0.4**30)
    assert pi.expect(lambda phase: phase[0] >= 22) == close(0.25**22)
    value, error = pi.tail(12, with_error=True)
    assert abs(value - 0.4**12) <= error <= 1e-6 * value


@BOTH
def test_an_answer_does_not_depend_on_the_questions_or_workers(method):
    chain = Chain.from_rules(network, (0, (0, 0)), repeats_from=1, vectorized=True)
    fresh = pickle.loads(pickle.dumps(chain.stationary(method=method, workers=3)))
    solved(method).tail(30)
    assert fresh.moment(1) == solved(method).moment(1)


def test_what_needs_all_phases_says_so(tmp_path):
    chain = grids.line(2, 0.5).chain(vectorized=False)
    assert (chain.top, repr(chain)) == (None, "<Chain with levels without end, in continuous time>")
    with pytest.raises(TooLargeError, match='only method="levels" gives the rate of decay'):
        chain.stationary().decay_rate  # noqa: B018
    with pytest.raises(TooLargeError, match="bound each count"):
        save(tmp_path / "chain.npz", chain)


@BOTH
def test_a_question_beyond_the_limit_is_warned_of(method, monkeypatch):
    monkeypatch.setattr(growth.Growth, "after", lambda *_: None)
    pi = grids.line(2, 0.5).chain().stationary(method=method)
    with pytest.warns(AccuracyWarning, match="too many or too rare"):
        pi.expect(lambda phase: phase[0] > 90)


@BOTH
def test_rates_over_eight_decades(method):
    pi = grids.line(3, 0.6, services=[1, 1e4, 1e8]).chain().stationary(method=method)
    assert [pi.moment(1), pi.expect(lambda phase: phase[1])] == close([1.5, 6e-9 / (1 - 6e-9)])


@pytest.mark.parametrize("tokens", [1, 2])
def test_kanban(tokens):
    pi = grids.kanban(tokens).chain().stationary(method="states")
    assert pi.rate("enters") == close(grids.KANBAN[tokens])


def test_walks_in_five_dimensions_are_not_refused():
    pi = grids.walks(5, 6).chain().stationary()
    assert (pi.method, pi.moment(1), pi.tail(6)) == ("states", close(2.5), 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_second_well_along_no_axis(seed):
    for question in wells_on_a_plane(np.random.default_rng(seed))("states"):
        assert question.call() == close(question.right)


@BOTH
@pytest.mark.parametrize("floor", [0, 1e-30])
def test_an_average_over_phases_that_no_mean_needs(method, floor):
    pi = gallery.jackson(2600).stationary(method=method)
    value, error = pi.average(lambda n, j: floor + (j > 200), True, with_error=True)
    assert abs(value - floor - (5 / 6) ** 201) <= error < 1e-4 * value


@pytest.mark.parametrize("method", ["auto", "states", "transform"])
def test_memory_is_freed_without_the_cycle_collector(method):
    def alive():
        return sum(isinstance(own, Listing | Factors) for own in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = alive()
        assert grids.line(3, 0.4).chain().stationary(method=method).tail(30) == close(0.4**30)
        assert alive() == before
    finally:
        gc.enable()


@BOTH
def test_a_second_well_along_an_unbounded_counter(method):
    def moves(n, j):
        yield n + 1, j, 0.1 if j < 60 else 0.4
        yield n - 1, j, n > 0
        yield n, j + 1, 1 if 60 <= j < 119 else 0.5
        yield n, j - 1, (j > 0) * (0.5 if 60 <= j < 120 else 1)

    pi = Chain.from_rules(moves, (0, 0), repeats_from=1).stationary(method=method)
    bounded = Brute(lambda n, j: (m for m in moves(n, j) if m[1] < 170), (0, 0), 30)
    assert pi.moment(1) == close(bounded.average(lambda n, _: n))


def test_a_trap_a_few_steep_steps_away():
    def moves(n, phase):
        j, other = phase
        yield n + 1, phase, 0.5 * (n < 5)
        yield n - 1, phase, 2 * (n > 0 and j < 4)
        yield n, (j + 1, other), (1e-14 if j < 4 else 1) * (j < 8)
        yield n, (j - 1, other), (1 if j < 4 else 1e-12) * (j > 0)
        yield n, (j, other + 1), 0.01
        yield n, (j, other - 1), other > 0

    def alone(n, phase):
        return (move for move in moves(n, phase) if move[1][1] == 0)

    pi = Chain.from_rules(moves, (0, (0, 0))).stationary()
    assert pi.moment(1) == close(Brute(alone, (0, (0, 0))).average(lambda n, _: n))


def test_a_phase_that_appears_far_beyond_the_edge_and_lasts():
    def moves(n, phase):
        is_slow, other = phase
        yield n + 1, (is_slow or n == 50, other), 1
        yield n - 1, (is_slow and n > 20, other), (n > 0) * (0.25 if is_slow and n < 80 else 4)
        yield n, (is_slow, other + 1), 0.01
        yield n, (is_slow, other - 1), other > 0

    def alone(n, phase):
        return (move for move in moves(n, phase) if move[1][1] == 0)

    pi = Chain.from_rules(moves, (0, (False, 0))).stationary(method="states")
    assert pi.moment(1) == close(Brute(alone, (0, (False, 0)), 130).average(lambda n, _: n))


def test_a_rare_outage_is_followed_beyond_the_edge():
    """It holds 1e-14 of the time, but the queue then reaches ten thousand."""
    model = hard.modulated(
        hard.birth_death(np.full(2, 1e-18), np.full(2, 1e-4)), np.array([2.0, 0]), 1.0
    )
    right = Reference(model).moments
    pi = model.stationary(method="states")
    assert [pi.moment(1), pi.moment(2)] == close(list(right))
    assert right[1] > 3 * (1 + 1e-6)


@BOTH
@pytest.mark.parametrize("family", ["other boundaries", "instant transitions"])
def test_blocks_on_a_grid_in_any_order(family, method):
    rng = np.random.default_rng(5)
    model = hard.FAMILIES[family](12, rng)
    right, wide = Reference(model), on_grid(model, 2, rng)
    pi, exact = wide.stationary(method=method), wide.stationary(engine="dense")
    assert [pi.moment(1), pi.tail(7)] == close([right.moments[0], right.tail(7)])
    assert pi.phases(0) == list(range(wide.boundary.size))
    for call in (lambda own: own.level(0), lambda own: own.level(3), type(pi).phase_marginal):
        assert call(pi) == pytest.approx(call(exact), rel=1e-6, abs=1e-12)
    assert pi.expect(np.arange(wide.size)) == close(exact.expect(np.arange(wide.size)))


def test_rare_phases_that_drift_upwards():
    model = upward_drift(50, np.random.default_rng(2))
    right = Reference(model)
    pi = model.stationary(method="transform")
    assert [pi.moment(1), pi.moment(2)] == close(list(right.moments))


def jumps(n, phase):
    yield n + 3, 1 - phase, 0.1, "batch"
    yield max(n - 2, 0), phase, 0.2 + 0.2 * phase
    yield n + 1, phase, 0.05


def even(n, phase):
    """The phase counts with the level, so the levels recur only in pairs."""
    parity, other = phase
    yield n + 1, (1 - parity, other), 0.2, "batch"
    yield n - 1, (1 - parity, other + 1), 0.4 * (n > 0)
    yield n, (parity, other - 1), 0.39 * (other > 0)


@BOTH
@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_jumps_in_either_kind_of_time(method, time, tmp_path):
    chain, right = Chain.from_rules(jumps, (0, 0), time, repeats_from=2), Brute(jumps, (0, 0), 250)
    save(tmp_path / "chain.npz", chain)
    for pi in (own.stationary(method=method) for own in (chain, load(tmp_path / "chain.npz"))):
        assert pi.moment(2) == close(right.average(lambda n, _: n**2))
        assert pi.tail(31) == close(right.average(lambda n, _: n >= 31))
        assert pi.level(5) == close([float(right.probabilities[5, j]) for j in (0, 1)])
        assert [pi.rate("batch"), pi.throughput] == close([0.1, 0.35])


@BOTH
def test_levels_that_recur_in_pairs(method):
    pi = Chain.from_rules(even, (0, (0, 0)), repeats_from=1).stationary(method=method)
    assert [pi.moment(1), pi.tail(9), pi.expect(lambda phase: phase[0])] == close([1, 2**-9, 1 / 3])
    assert {parity for parity, _ in pi.phases(7)} == {1}


@BOTH
@pytest.mark.parametrize("arrival", [3, 190])
def test_many_levels_before_those_that_repeat(method, arrival):
    levels = [
        Level(down=n or None, up=arrival, repeat=math.inf if n == 200 else 1) for n in range(201)
    ]
    pi = Chain(levels, "continuous", normalize=True).stationary(method=method)
    waiting = poisson.pmf(200, arrival) / (1 - arrival / 200)
    waiting /= waiting + poisson.cdf(199, arrival)
    assert pi.moment(1) == close(arrival + waiting * arrival / (200 - arrival))


def test_levels_by_a_function_and_a_top():
    def level(n):
        return Level(down=n or None, up=40)

    pi = Chain(level, "continuous", normalize=True).stationary(method="states")
    assert [pi.moment(1), pi.tail(100)] == close([40, poisson.sf(99, 40)])
    full = QBD(down=2, local=-3, up=1).to_chain(top=70).stationary(method="states")
    assert [full.loss, full.tail(71), full.decay_rate] == close([2.0**-71, 0, 0])


def test_heavy_traffic_and_its_far_tail(monkeypatch):
    monkeypatch.setattr(points, "_LARGE", 0)
    pi = grids.line(2, 0.999, services=[1, 3]).chain().stationary()
    assert (pi.method, pi.moment(1), pi.tail(27_000)) == (
        "transform",
        close(999),
        close(0.999**27_000),
    )


@pytest.mark.parametrize("is_halved", [False, True])
def test_a_far_tail_with_many_poles_near_the_first(is_halved, monkeypatch):
    def coupled(room):
        def moves(n, k):
            yield n + 1, k, 0.97
            yield n - 1, np.minimum(k + 1, room), (n > 0) * (1 + 0.2 * (k == 0))
            yield n, k - 1, (k > 0) * (1 + 0.2 * (n == 0))

        return Chain.from_rules(moves, (0, 0), repeats_from=1, vectorized=True)

    monkeypatch.setattr(points, "_LARGE", 0 if is_halved else math.inf)
    value, error = coupled(2**40).stationary(method="transform").tail(760, with_error=True)
    assert abs(value - coupled(900).stationary(method="levels").tail(760)) <= error <= 1e-6 * value


def test_a_fixed_point_that_does_not_settle_is_refused(monkeypatch):
    monkeypatch.setattr(fixed_point, "_MOST_ITERATIONS", 3)
    with pytest.raises(ConvergenceError, match="do not settle in 3 iterations"):
        grids.line(2, 0.9).chain().stationary(method="transform")


@pytest.mark.parametrize("broken", [math.nan, math.inf])
def test_a_broken_solve_at_the_second_rule_does_not_pass_the_check(monkeypatch, broken):
    monkeypatch.setattr(fixed_point, "coefficients", lambda *_: broken)
    with pytest.raises(ConvergenceError):
        grids.line(2, 0.9).chain().stationary(method="transform")


def test_what_the_cut_loses_counts_for_the_level():
    """Customers come back from a light queue to one that is all but full."""
    pi = gallery.jackson(3000, (0.49999, 0), (1, 3), (1, 0.5)).stationary(method="transform")
    assert pi.moment(1) == close(49_999)


@BOTH
def test_a_very_wide_model(method):
    pi = gallery.jackson(60_000, (1, 0), (2, 1.5), (1, 0)).stationary(method=method)
    assert [pi.moment(1), pi.level(1)[3], len(pi.level(1))] == close([1, 2 / 81, 60_000])


@pytest.mark.parametrize(
    ("load", "services", "name", "method"),
    [
        *((0.6, [1, 0.3], "integer 1", method) for method in ("auto", "states", "transform")),
        (1.5, [1, 3], "the level", "auto"),
    ],
)
def test_an_unstable_counter(load, services, name, method):
    chain = Chain.from_rules(*grids.line(2, load, services=services)[:2], repeats_from=1)
    with pytest.raises(UnstableError, match=name):
        chain.stationary(method=method)


@BOTH
def test_blocks_with_no_single_distribution(method):
    with pytest.raises(UnstableError, match="drift 0 "):
        hard.modulated(
            hard.birth_death(np.ones(2), np.ones(2)), 2.0, np.array([1.0, 3])
        ).stationary(method=method)
    swap = np.eye(2)[::-1]
    levels = [Level(up=swap), Level(down=2 * swap, up=swap, repeat=math.inf)]
    with pytest.raises(SingularMatrixError, match="not unique"):
        Chain(levels, "continuous", normalize=True).stationary(method=method)


def test_a_slow_queue_is_not_blocked_at_the_tip_of_the_set(monkeypatch):
    sets, solve = [], solver.Solver.solve
    monkeypatch.setattr(
        solver.Solver, "solve", lambda *own, **named: sets.append(solve(*own, **named)) or sets[-1]
    )
    pi = grids.line(2, 0.985, 0, [1, 3]).chain().stationary(method="states")
    assert pi.moment(1) == pytest.approx(0.985 / 0.015, rel=1e-7)
    assert len(sets[-1]) < 60_000


def test_a_long_line_of_phases_is_not_listed_one_by_one(monkeypatch):
    calls, moves = [], BlockSpace.moves
    monkeypatch.setattr(BlockSpace, "moves", lambda *own: calls.append(0) or moves(*own))
    pi = gallery.jackson(6000, (0.995, 0), (1, 1), (1, 0)).stationary(method="transform")
    assert pi.moment(1) == pytest.approx(199, rel=1e-6)
    assert len(calls) < 500


def test_a_plane_is_not_listed_wave_by_wave(monkeypatch):
    calls, moves = [], RuleSpace.moves
    monkeypatch.setattr(RuleSpace, "moves", lambda *own: calls.append(0) or moves(*own))
    assert grids.line(2, 0.9).chain().stationary(method="states").moment(1) == close(9)
    assert len(calls) < 100


def test_a_rule_may_fail_beyond_the_states_that_it_reaches():
    services, weights = np.ones(41), 0.9 ** np.arange(41)

    def moves(n, k):
        yield n + 1, k, 0.9 * (n < 40)
        yield n - 1, k, services[n] * (n > 0)
        yield n, k + 1, 0.9
        yield n, k - 1, 1.0 * (k > 0)

    pi = Chain.from_rules(moves, (0, 0), vectorized=True).stationary(method="states")
    assert [pi.moment(1), pi.expect(float)] == close([np.average(range(41), weights=weights), 9])


def test_a_set_that_cannot_fit(monkeypatch):
    monkeypatch.setattr(solver, "memory_bytes", lambda: 20_000_000)
    with pytest.raises(TooLargeError, match=r"states matter.*spreads the most"):
        grids.line(5, 0.8).chain().stationary(method="states")


def test_a_set_that_fills_the_memory_serves_for_a_far_tail(monkeypatch):
    monkeypatch.setattr(solver.Solver, "room", lambda *_: 3 * 60_600)
    pi = grids.line(3, 0.9, 0.2).chain().stationary(method="transform")
    assert pi.tail(262) == close(0.9**262)


def test_a_set_that_nearly_fits_still_gives_the_mean(monkeypatch):
    grid = grids.line(3, 0.7)
    monkeypatch.setattr(solver.Solver, "room", lambda *_: 50_000)
    assert grid.chain().stationary(method="states").moment(1) == pytest.approx(7 / 3, rel=1e-6)


def test_memory_that_runs_out_on_the_way(monkeypatch):
    def failing(self, flood, *_, **__):
        raise MemoryError

    pi = grids.line(3, 0.7).chain().stationary(method="states")
    monkeypatch.setattr(solver.Solver, "solve", failing)
    with pytest.warns(AccuracyWarning):
        pi.tail(60)
    with pytest.raises(TooLargeError, match="does not fit"):
        grids.line(3, 0.7).chain().stationary(method="states")


def test_a_false_claim_that_levels_repeat():
    def moves(n, j):
        yield n + 1, j, 0.5 + 0.1 * (n == 25)
        yield n - 1, j + 1, n > 0
        yield n, j - 1, j > 0

    with pytest.raises(InvalidInputError, match=r"do not repeat.*level 25"):
        Chain.from_rules(moves, (0, 0), repeats_from=1).stationary(method="transform")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fast"}, "method must be one of"),
        ({"method": "states", "eps": 1e-9}, 'eps belongs to method="levels"'),
        ({"method": "transform"}, "levels that repeat without end"),
        ({"client": "tcp://"}, "must be a dask.distributed.Client"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InvalidInputError, match=message):
        QBD(down=2, local=-3, up=1).to_chain(top=5).stationary(**options)


def test_options_of_the_levels_choose_them():
    model = gallery.jackson(6000)
    assert [model.stationary(**own).method for own in ({}, {"eps": 1e-9})] == ["states", "levels"]


def test_no_hint_at_dense_arithmetic_that_cannot_fit(monkeypatch):
    line = hard.balanced(hard.birth_death(np.full(10, 0.1), np.ones(10)))
    moves = sp.kronsum(sp.kronsum(line, line), sp.kronsum(line, line))
    eye = sp.eye_array(10**4)
    model = QBD(down=2 * eye, local=moves - 3 * eye, up=eye)
    monkeypatch.setattr(_machine, "memory_bytes", lambda: 2 * 10**9)
    with pytest.raises(QbdError, match="low-rank") as refusal:
        model.solve()
    assert "use dense" not in str(refusal.value)
    assert model.stationary().moment(1) == close(1)


@BOTH
def test_progress_and_an_interrupt(method, capsys):
    is_armed = []

    def is_rare(phase):
        return phase[0] >= 22

    def moves(n, phase):
        if is_armed and is_armed.pop():
            raise KeyboardInterrupt
        return network(n, phase)

    pi = Chain.from_rules(moves, (0, (0, 0)), repeats_from=1, vectorized=True).stationary(
        method=method, progress=True
    )
    assert "states: " in capsys.readouterr().err
    is_armed.append(True)
    with pytest.raises(KeyboardInterrupt):
        pi.expect(is_rare)
    assert pi.expect(is_rare) == solved(method).expect(is_rare)


@pytest.mark.parametrize(("load", "method"), [(0.5, "states"), (0.95, "levels")])
def test_a_large_g_gives_way_to_few_likely_states(load, method, monkeypatch):
    monkeypatch.setattr(solution, "_LARGE_G", 0)
    pi = gallery.jackson(9000, (load, 0), (1, 1), (1, 0)).solve().stationary()
    assert pi.method == method
    assert pi.moment(1) == pytest.approx(load / (1 - load), 1e-11 if method == "states" else 1e-8)
    assert pi.tail(400) == close(load**400)
    assert pi.decay_rate == close(load)


def test_a_large_g_of_hierarchical_blocks_goes_by_levels(monkeypatch):
    monkeypatch.setattr(solution, "_LARGE_G", 0)
    model = gallery.jackson(3000, (0.2, 0), (1, 1), (1, 0))
    blocks = {name: HMatrix.from_sparse(getattr(model, name)) for name in ("down", "local", "up")}
    pi = QBD(**blocks, time="continuous").solve().stationary()
    assert (pi.method, pi.moment(1)) == ("levels", close(0.25))
