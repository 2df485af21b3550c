"""Passages from any start to any target, and a customer's times where the route is by states."""

import math
import pickle

import grids
import numpy as np
import pytest
import transient as benchmark
from queues import Q1, birth_death, close, rates
from scipy import stats

from qbdh2 import (
    QBD,
    Chain,
    InvalidInputError,
    Level,
    TooLargeError,
    UndeterminedError,
    gallery,
)
from qbdh2.routes.time import customers, tagged

MM1 = QBD(down=2, local=-3, up=1)
STAGES = birth_death(lambda n: 2, lambda n: 0, repeats_from=0)


def near(value):
    return close(value, 1e-6)


def test_reference_values():
    assert MM1.passage_time((0, 0), 30).cdf(10) == near(6.0894204788e-13)
    assert gallery.service_level(1 / 3, 50, 48, 1, 0.5) == near(0.94301895475)
    case = next(iter(benchmark.SHORT.values()))
    assert case.ours() == case.chain().passage_time(case.start, 6).cdf(10) == near(0.29905967366)


@pytest.mark.parametrize("target", [25, lambda n, _: n == 25])
def test_an_erlang_time_as_scipy_has_it(target):
    time, right = STAGES.passage_time((0, None), target), stats.erlang(25, scale=0.5)
    t, p = [0.03, 1, 12, 100], [1e-30, 0.2, 0.9]
    assert (time.cdf(t), time.sf(t)) == (near(right.cdf(t)), near(right.sf(t)))
    assert (time.ppf(p), time.isf(p)) == (near(right.ppf(p)), near(right.isf(p)))
    assert [time.var(), time.std(), time.moment(3)] == near([6.25, 2.5, right.moment(3)])
    assert time.ppf([0, 1]).tolist() == [0, math.inf]
    assert (time.cdf(math.inf), time.cdf(0), time.cdf(-1)) == (near(1), 0, 0)
    for (value, error), truth in (
        (time.median(with_error=True), right.median()),
        (time.cdf(3, with_error=True), right.cdf(3)),
        (time.mean(with_error=True), 12.5),
    ):
        assert abs(value - truth) <= error < 1e-6 * truth


def test_steps_to_a_target_in_discrete_time():
    trials = Chain.from_rules(lambda n, k: [(n, k + 1, 0.3)], (0, 0), "discrete")
    time, right = trials.passage_time((0, 0), lambda _, k: k >= 4), stats.nbinom(4, 0.3, loc=4)
    assert time.cdf([3, 4, 20.5]) == near(right.cdf([3, 4, 20]))
    assert [time.moment(3), time.var()] == near([right.moment(3), right.var()])
    assert (time.median(), time.ppf(0.99)) == (right.median(), right.ppf(0.99))
    assert QBD(down=0, local=0, up=1).passage_time((0, 0), 9).std() == pytest.approx(0, abs=1e-6)


def test_a_start_on_both_sides_of_the_level_and_in_it():
    time = MM1.passage_time({(0, 0): 0.2, (3, 0): 0.3, (8, 0): 0.5}, 3)
    up, down = MM1.passage_time((0, 0), 3), MM1.passage_time((8, 0), 3)
    assert time.mean() == near(0.2 * 11 + 0.5 * 5)
    assert time.cdf([0, 2]) == near([0.3, 0.3 + 0.2 * up.cdf(2) + 0.5 * down.cdf(2)])
    assert (time.ppf(0.25), pickle.loads(pickle.dumps(time)).cdf(2)) == (0, time.cdf(2))


def test_a_jump_past_the_level_ends_the_passage():
    chain = Chain.from_rules(lambda n, k: [(n + 3, k + 1, 1)], (0, 0))
    assert chain.passage_time((0, 0), 7).cdf(2) == near(stats.erlang(3).cdf(2))


def test_a_passage_from_a_snapshot_and_a_vectorized_target():
    start = STAGES.transient((0, None)).at(3)
    time = STAGES.passage_time(start, lambda n, _: n >= 40, vectorized=True)
    assert time.cdf([0, 1]) == near(stats.poisson.sf(39, [6, 8]))


def test_the_chance_of_ever_getting_there():
    overloaded = QBD(down=1, local=-3, up=2)
    time = overloaded.passage_time((3, 0), lambda n, _: n == 0)
    assert (time.cdf(math.inf), time.sf(math.inf)) == (near(1 / 8), near(7 / 8))
    assert time.mean() == time.var() == time.median() == math.inf
    either = overloaded.passage_time((3, 0), lambda n, _: (n == 0) | (n >= 4e5), vectorized=True)
    assert either.cdf(math.inf) == near(1)
    never = MM1.to_chain(9).passage_time((0, 0), lambda n, _: False)
    assert (never.cdf([5, math.inf]).tolist(), never.mean()) == ([0, 0], math.inf)


def test_a_trap_behind_a_barrier_counts_in_the_mean():
    def trap(n, j):
        yield n, j + 1, (j < 399) * (0.6 if j < 100 else 1)
        yield n, j - 1, (j > 0) * (1 if j < 100 else 0.63)
        yield n + 1, j, 0.5
        yield n - 1, j, 2 * (n > 0) * (j < 100) + 0.5 * (n > 3) * n

    # The value is that of the route by levels, which sees every phase.
    time = Chain.from_rules(trap, (0, 0)).passage_time((3, 0), lambda n, _: n == 0)
    assert time.mean() == near(154312.85993124)


def test_the_chance_of_no_wait_needs_no_discipline():
    for method in ("levels", "states"):
        pi = gallery.erlang_a().stationary(method=method)
        wait = pi.waiting_time(10)
        assert (wait.sf(0), wait.cdf(0)) == (near(pi.tail(10)), near(1 - pi.tail(10)))
        assert (wait.median(), pi.sojourn_time().cdf(0)) == (0, 0)
        with pytest.raises(UndeterminedError, match=r"abandonment.*passage_time.*seen_by"):
            wait.cdf(0.1)


def test_a_service_level_without_abandonment_is_erlangs():
    right = 1 - 0.4091801507964 * np.exp([0, -0.6])
    assert gallery.service_level([0, 0.3], abandonment=0) == near(right)
    found = gallery.erlang_a(abandonment=0).transient((12, None)).at(0)
    assert gallery.service_level(0.3, abandonment=0, found=found) == near(stats.erlang(3).cdf(3))


COX = ([1, 0, 0], [[-3, 2, 0], [0, -1.5, 1], [0, 0, -1]])
BATCHES = {1: 0.2, 4: 0.1}
QUEUES = {
    "blocks": (lambda: QBD(**Q1), 1),
    "finite": (lambda: QBD(**Q1).to_chain(6), 2),
    "servers": (lambda: gallery.ph_ph_c(([1, 0], [[-3, 3], [0, -3]]), COX, 3), 3),
    "batches": (lambda: rates([Level(jumps=BATCHES), Level(1, jumps=BATCHES, repeat=math.inf)]), 2),
}


def summary(time):
    return [time.moment(2), time.std(), *time.sf(time.mean() * np.array([0, 1, 4])), time.isf(0.01)]


@pytest.mark.parametrize(
    ("name", "method"), [*((name, "states") for name in QUEUES), ("servers", "transform")]
)
def test_the_other_routes_give_the_times_of_that_by_levels(name, method):
    make, servers = QUEUES[name]
    ours, right = (make().stationary(method=own) for own in (method, "levels"))
    wait = summary(right.waiting_time(servers))
    assert summary(ours.waiting_time(servers)) == near(wait)
    assert summary(ours.busy_period()) == near(summary(right.busy_period()))
    if name == "servers":
        with pytest.raises(UndeterminedError, match="Little's law"):
            ours.sojourn_time().cdf(1)
    else:
        assert summary(ours.sojourn_time()) == near(summary(right.sojourn_time()))


@pytest.mark.parametrize("name", QUEUES)
def test_a_tagged_customer_from_rows_of_probabilities(name, monkeypatch):
    make, servers = QUEUES[name]
    pi = make().stationary(method="levels")
    right = summary(pi.waiting_time(servers))
    monkeypatch.setattr("qbdh2.routes.stays.Stay", tagged.Tagged)
    assert summary(pi.waiting_time(servers)) == near(right)


def test_the_first_of_three_queues_without_limits():
    pi = gallery.network([0.4, 0, 0], [1, 1, 1], np.eye(3, k=1)).stationary()
    assert (pi.method, pi.expect(lambda others: others[1])) == ("states", near(2 / 3))
    sojourn, busy = pi.sojourn_time(), pi.busy_period()
    assert [sojourn.sf(3), sojourn.moment(2)] == near([math.exp(-1.8), 2 / 0.36])
    assert busy.cdf(2) == near(QBD(down=1, local=-1.4, up=0.4).passage_time((1, 0), 0).cdf(2))
    assert busy.moment(2) == near(2 / 0.6**3)


def test_later_arrivals_that_matter_and_too_many_phases(monkeypatch):
    def moves(n, k):
        return [(n + 1, k, 1), (n - 1, k, (n > 0) * (2 + k)), (n, 1 - k, 1 + (n > 3))]

    with pytest.raises(UndeterminedError, match="later arrivals"):
        Chain.from_rules(moves, (0, 0)).stationary(method="states").sojourn_time().cdf(1)
    monkeypatch.setattr(customers, "_MOST_STATES", 1000)
    with pytest.raises(TooLargeError, match="phases that matter"):
        grids.coupled(0.3).chain().stationary().sojourn_time().cdf(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MM1.passage_time((0, 0), (3, 0)), "a level, or a function"),
        (lambda: MM1.passage_time((0, 0), 2.5), "target must be an integer"),
        (lambda: MM1.passage_time((0, 0), lambda n, _: 2 * n).cdf(1), "true or false, but gives 2"),
        (lambda: MM1.passage_time((0, 0), lambda n, _: None).cdf(1), "gives None"),
        (lambda: MM1.passage_time((0, 0), 3).ppf(-0.1), "p holds -0.1"),
        (lambda: MM1.passage_time((0, 0), 3).cdf(1, with_error=1), "with_error must be"),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises(InvalidInputError, match=message):
        call()
