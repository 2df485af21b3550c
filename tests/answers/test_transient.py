"""The chain at a time: snapshots, integrals, and the starts that they take."""

import doctest
import math
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import grids
import numpy as np
import pytest
from queues import Q1, birth_death, close, random_chain
from reference import whole_generator
from scipy.linalg import expm
from scipy.stats import binom, poisson

from qbdh2 import (
    QBD,
    AccuracyWarning,
    Chain,
    InvalidInputError,
    Level,
    Snapshot,
    TooLargeError,
    gallery,
)
from qbdh2.answers import transient
from qbdh2.routes.time import truncation

MM1 = QBD(down=2, local=-3, up=1)
EMPTY = (0, None)


def near(value):
    return close(value, 1e-6)


def infinite_servers(arrival, service=1.0):
    return birth_death(lambda n: arrival, lambda n: service * n)


@pytest.mark.parametrize("seed", range(1, 9))
def test_random_blocks_match_a_dense_exponential(seed):
    levels, expanded = random_chain(seed)
    chain, (q, starts) = Chain(levels), whole_generator(expanded)
    q, is_discrete = q - np.diag(q.sum(axis=1)), chain.time == "discrete"
    times, of_states = [700, 0, 3], np.arange(len(expanded)).repeat(np.diff(starts))
    for t, at in zip(times, chain.transient((0, 0)).at(times), strict=True):
        right = (np.linalg.matrix_power(q + np.eye(len(q)), t) if is_discrete else expm(q * t))[0]
        assert (at.t, at.moment(2)) == (t, near(right @ of_states**2))
        assert at.level(0) == pytest.approx(right[: starts[1]], rel=1e-6, abs=1e-12)
        masses = np.bincount(of_states, right, 5)[:5]
        assert at.level_probabilities(5) == pytest.approx(masses, rel=1e-6, abs=1e-12)


def test_every_question_of_a_snapshot():
    model, top, t = QBD(**Q1), 60, 0.7
    levels = [{k: np.array(Q1[name], float) for k, name in enumerate(Q1, -1)} for _ in range(top)]
    levels[0][0] = levels[0][0] + levels[0].pop(-1)
    del levels[-1][1]
    q = whole_generator(levels)[0]
    right = expm((q - np.diag(q.sum(axis=1))) * t)[[1, 8]].T @ [0.25, 0.75]
    at, right = model.transient({(0, 1): 0.25, (2, 2): 0.75}).at(t), right.reshape(top, 3)
    assert at.phases() == at.phases(4) == [0, 1, 2]
    assert at.phase_marginal() == near(right.sum(axis=0))
    assert at.expect([1, 0, 5]) == near(right.sum(axis=0) @ [1, 0, 5])
    assert at.tail(7) == near(right[7:].sum())
    assert at.average(lambda n, k: n * (k == 1), True) == near(np.arange(top) @ right[:, 1])
    assert at.probabilities()[3, 2] == near(right[3, 2])
    value, error = at.moment(1, with_error=True)
    assert abs(value - np.arange(top) @ right.sum(axis=1)) <= error < 1e-6 * value


def test_infinitely_many_servers_over_any_horizon():
    times = np.array([0, 1e-9, 0.3, 4, 1e4, 1e40])
    found = infinite_servers(40).transient((100, None)).at(times)
    assert [at.moment(1) for at in found] == near(40 + 60 * np.exp(-times))


@pytest.mark.parametrize(("t", "level"), [(2, 20), (2, 62), (1e6, 68)])
def test_small_chances_keep_their_digits(t, level):
    right = poisson.sf(level - 1, -3 * math.expm1(-t))
    assert infinite_servers(3).transient(EMPTY).at(t).tail(level) == near(right)


def test_an_early_time_of_a_curve_has_its_own_small_chances():
    times = [0.01, 0.02, 1, 1e9]
    found = infinite_servers(3).transient(EMPTY).at(times)
    assert [at.tail(20) for at in found] == near(poisson.sf(19, -3 * np.expm1(-np.array(times))))


def test_an_unstable_chain_and_a_far_start():
    at = birth_death(lambda n: 3, lambda n: 0).transient(EMPTY).at(700)
    assert (at.moment(1), at.tail(2400)) == (near(2100), near(poisson.sf(2399, 2100)))
    assert MM1.transient((10**12, 0)).at(50).average(lambda n, _: 10**12 - n) == near(50)
    assert birth_death(lambda n: n + 1, lambda n: 0).transient(EMPTY).at(3).moment(1) == near(
        math.expm1(3)
    )


@pytest.mark.parametrize("vectorized", [False, True])
def test_counters_without_end(vectorized):
    def tandem(n, second):
        yield n + 1, second, 6.0, "in"
        yield n - 1, second + 1, 1.0 * n
        yield n, second - 1, 1.0 * second, "out"

    followed = Chain.from_rules(tandem, (0, 0), vectorized=vectorized).transient((0, 0))
    at, second = followed.at(2), 6 * (1 - 3 * math.exp(-2))
    assert at.expect(lambda k: k) == at.rate("out") == near(second)
    assert at.phase_marginal()[at.phases().index(5)] == near(poisson.pmf(5, second))
    assert followed.accumulated("out", 2) == near(12 - second - at.moment(1))


def test_a_rare_way_to_a_fast_growth_counts_in_the_mean():
    def moves(n, is_wild):
        yield n + 1, is_wild, 2e3 if is_wild else 1
        yield n - 1, is_wild, n * (not is_wild)
        yield n, True, 9e-10

    at = Chain.from_rules(moves, (0, False)).transient((0, False)).at(1)
    assert at.moment(1) == near(-math.expm1(-1) + 9e-10 * 2e3 / 2)


def test_steps_in_discrete_time():
    walk = QBD(down=0.5, local=0, up=0.5).transient((500, 0))
    at = walk.at(100)
    assert at.level_probabilities(601)[400::2] == pytest.approx(binom.pmf(range(101), 100, 0.5))
    assert (at.tail(600), at.tail(601), at.level(501)[0]) == (near(0.5**100), 0, 0)
    assert walk.accumulated(lambda n, _: n, [0, 1, 100]) == near([0, 500, 50_000])
    clock = Chain.from_rules(lambda n, k: [(n, (k + 1) % 7, 1)], (0, 0), "discrete")
    assert clock.transient((0, 0)).at(10**15).probabilities() == {(0, 10**15 % 7): 1}


def test_availability_during_a_mission():
    def moves(n, is_up):
        yield n, not is_up, *((1e-7, "failure") if is_up else (1e2, "repair"))

    followed, t = Chain.from_rules(moves, (0, True)).transient((0, True)), np.array([1e-3, 1, 1e9])
    total = 1e2 + 1e-7
    down = 1e-7 / total * (t + np.expm1(-total * t) / total)
    assert followed.accumulated(lambda _, is_up: not is_up, t) == near(down)
    assert followed.accumulated("failure", 1e9, with_error=True)[0] == near(1e-7 * (1e9 - down[2]))


def test_a_long_day_of_changing_rates():
    now, mean = EMPTY, 0.0
    for k in range(70):
        arrival = 5 + 4 * math.sin(k)
        now = infinite_servers(arrival).transient(now).at(0.5)
        mean = arrival + (mean - arrival) * math.exp(-0.5)
    assert (now.moment(1), now.tail(30)) == (near(mean), near(poisson.sf(29, mean)))


def test_a_rare_event_goes_back_through_the_earlier_snapshots():
    now = infinite_servers(2).transient(EMPTY).at(30)
    for _ in range(3):
        now = infinite_servers(0.1, 0.01).transient(now).at(1)
    assert now.tail(50) == near(poisson.sf(49, 10 - 8 * math.exp(-0.03)))


def test_a_rule_whose_variables_have_changed_is_not_asked_again():
    arrival = [1.0]
    at = birth_death(lambda n: arrival[0], lambda n: 0).transient(EMPTY).at(150)
    arrival[0] = 3.0
    assert at.moment(1) == near(150)
    with pytest.warns(AccuracyWarning, match=r"tail\(390\) at time 150.*rule has changed"):
        at.tail(390)


def test_a_stationary_start_stays_as_it_is():
    for method in ("levels", "states"):
        pi = (chain := gallery.retrial(2)).stationary(method=method)
        assert chain.transient(pi).at(3).tail(4) == near(pi.tail(4))


def test_a_start_in_states_that_the_new_rule_does_not_reach_by_itself():
    def centre(places):
        return birth_death(lambda n: 9 * (n < places), lambda n: n)

    before, fewer = centre(30).stationary(), centre(0)
    assert fewer.top == 0
    assert fewer.transient(before).at(1).moment(1) == near(before.moment(1) / math.e)
    with pytest.raises(InvalidInputError, match="start is in level 4, but the last level is 3"):
        MM1.to_chain(3).transient(MM1.stationary())


def test_levels_that_a_function_gives():
    chain = Chain(lambda n: Level(n or None, -n - 2, 2))
    assert chain.transient((7, 0)).at(1).moment(1) == near(2 + 5 / math.e)
    with pytest.raises(InvalidInputError, match="level 7 has no phase 1"):
        chain.transient((7, 1))


def test_several_absorbing_states():
    ruin = Chain.from_rules(lambda n, k: [(n + 1, k, 1), (n - 1, k, 1)] * (0 < n < 10), (3, 0))
    assert ruin.transient((3, 0)).at(1e6).tail(10) == near(0.3)
    assert ruin.passage_time((3, 0), 10).cdf(math.inf) == near(0.3)
    with pytest.raises(InvalidInputError, match="2 closed classes"):
        ruin.stationary()


def test_two_queues_in_heavy_traffic():
    """The first is M/M/1, whose own states are few."""
    alone = QBD(down=1, local=-1.99, up=0.99).transient((0, 0)).at(600)
    both = grids.line(2, 0.99).chain().transient((0, (0,))).at(600)
    assert (both.moment(1), both.tail(80)) == (near(alone.moment(1)), near(alone.tail(80)))


def test_too_many_states_are_refused(monkeypatch):
    monkeypatch.setattr(truncation, "_MOST", 2000)
    with pytest.raises(TooLargeError, match="limit of 2,000 states"):
        QBD(down=1, local=-3, up=2).transient((0, 0)).at(5e3)


def test_threads_and_pickles_give_the_same_bits():
    def tails(at, order):
        with ThreadPoolExecutor(3) as threads:
            return dict(zip(order, threads.map(at.tail, order), strict=True))

    first, order = MM1.transient(MM1.transient((3, 0)).at(2)).at(5), [90, 2, 40, 150, 9]
    assert tails(first, order) == tails(pickle.loads(pickle.dumps(first)), order[::-1])


def test_a_stable_queue_at_any_horizon():
    found = MM1.transient((5, 0)).at([1e40, 1e300])
    assert [own.moment(1) for own in found] == near([1, 1])
    assert found[1].tail(30) == near(2.0**-30)


@pytest.mark.parametrize("method", ["levels", "states"])
@pytest.mark.parametrize("progress", [False, True])
def test_a_wait_shows_progress_if_its_solve_did(capsys, method, progress):
    wait = MM1.stationary(method=method, progress=progress).waiting_time(1)
    wait.mean()
    for question, right in ((lambda: wait.sf(2), math.exp(-2) / 2), (lambda: wait.moment(2), 1)):
        capsys.readouterr()
        assert question() == near(right)
        assert bool(capsys.readouterr().err) == progress


def test_progress_is_shown(capsys):
    MM1.transient((0, 0), progress=True).at(100)
    assert "1000/1000" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_stops_a_long_call_and_leaves_the_object_usable(ctrl_c):
    followed = grids.line(3, 0.99).chain().transient((0, (0, 0)))
    timer = threading.Timer(0.3, ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        followed.at(2000)
    alone = QBD(down=1, local=-1.99, up=0.99).transient((0, 0))
    assert followed.at(5).moment(1) == near(alone.at(5).moment(1))


def test_the_docstrings():
    assert tuple(doctest.testmod(transient)) == (0, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MM1.transient(0), "start must be .*a dict"),
        (lambda: MM1.transient((-1, 0)), "start must be"),
        (lambda: MM1.transient((0, "up")), "no phase 'up'; its phases are 0 to 0"),
        (lambda: MM1.transient({(0, 0): 0.5}), "add up to 0.5"),
        (lambda: MM1.transient({}), "add up to 0"),
        (lambda: MM1.transient({(0, 0): 2, (1, 0): -1}), "negative probability -1"),
        (lambda: MM1.transient({(0, 0): math.nan}), "is nan"),
        (lambda: MM1.transient({3: 1.0}), "start must be"),
        (lambda: MM1.transient((0, 0), rtol=2), "rtol must be"),
        (lambda: gallery.breakdowns().transient((0, 9)), "no phase 9, as the rule fails"),
        (lambda: grids.line(3, 0.5).chain().transient((0, 1)), r"phases like \(0, 0\)"),
        (lambda: MM1.transient((0, 0)).at(-1), "cannot be negative"),
        (lambda: MM1.transient((0, 0)).at(math.inf), r"stationary\(\)"),
        (lambda: MM1.transient((0, 0)).at([1, math.nan]), r"t\[1\] is nan"),
        (lambda: MM1.transient((0, 0)).at([[1]]), "a list of them"),
        (lambda: MM1.transient((0, 0)).at("noon"), "real numbers"),
        (lambda: QBD(down=0.5, local=0, up=0.5).transient((0, 0)).at(1.5), "counts steps"),
        (lambda: MM1.transient((0, 0)).accumulated(3, 1), "f must be a function"),
        (lambda: gallery.erlang_a().transient(EMPTY).accumulated("x", 1), "'abandoned'"),
        (Snapshot, "comes from model.transient"),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises(InvalidInputError, match=message):
        call()
