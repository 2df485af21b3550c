"""Chains stated as rules."""

import math
import pickle

import gth
import numpy as np
import pytest
from queues import birth_death, close
from scipy.stats import poisson
from seeds import seeded

from qbdh2 import (
    AccuracyWarning,
    Chain,
    InvalidInputError,
    TooLargeError,
    UnstableError,
    gallery,
    load,
    save,
)
from qbdh2.models.rules import moves as limits


def by_elimination(moves, start, top):
    """The probability of each state, where no move passes `top`."""
    numbers, states, edges = {start: 0}, [start], []
    for i, state in enumerate(states):
        for level, phase, rate in moves(*state):
            if rate and level <= top:
                if (level, phase) not in numbers:
                    numbers[level, phase] = len(states)
                    states.append((level, phase))
                edges.append((i, numbers[level, phase], rate))
    q = np.zeros((len(states),) * 2)
    for i, j, rate in edges:
        q[i, j] += rate
    return dict(zip(states, gth.balance(q), strict=True))


@pytest.mark.parametrize(
    ("arrival", "patience", "waiting", "mean", "empty"),
    [
        (10, 0.5, 0.6196552308841, 11.03913212326, 3.770802648897e-5),
        (12, 0.5, 0.8503849479148, 14.34787132813, 3.79247680672e-6),
        (8, 0, 0.4091801507964, 9.636720603186, 2.765716856737e-4),
    ],
)
def test_erlang_a_and_c(arrival, patience, waiting, mean, empty):
    for first in (None, 10)[: 1 if patience else 2]:
        chain = birth_death(
            lambda n: arrival, lambda n: min(n, 10) + max(n - 10, 0) * patience, repeats_from=first
        )
        pi = chain.stationary()
        assert [pi.tail(10), pi.moment(1), pi.level(0)[0]] == close([waiting, mean, empty])
        assert (chain.top, pi.phases(3), pi.throughput) == (None, [None], close(arrival))


def test_ten_thousand_servers():
    servers, arrival = 10_000, 9900.0
    pi = birth_death(
        lambda n: arrival, lambda n: min(n, servers), repeats_from=servers
    ).stationary()
    blocked = poisson.pmf(servers, arrival) / poisson.cdf(servers, arrival)
    waiting = blocked / (1 - arrival / servers * (1 - blocked))
    assert [pi.tail(servers), pi.moment(1)] == close([waiting, arrival + 99 * waiting], 1e-9)
    assert pi.level(0)[0] == 0


def test_far_tails_move_the_cut():
    pi = birth_death(lambda n: 5, lambda n: n).stationary()
    assert [pi.tail(n) for n in (30, 120)] == close(poisson.sf([29, 119], 5), 1e-10)
    assert pi.level_for_tail(1e-100) == np.argmax(poisson.sf(np.arange(-1, 200), 5) <= 1e-100)
    assert pi.tail(10**9) == pi.level(10**9)[0] == pi.level_probabilities(10**4)[-1] == 0
    assert pi.moment(40) == close(poisson.pmf(np.arange(300), 5) @ np.arange(300.0) ** 40, 1e-10)


@pytest.mark.parametrize("top", [2000, math.inf])
def test_a_second_likely_range_far_above_the_first_is_found(top):
    def rise(n):
        return (0.5 if n < 150 or n > 600 else 2) * (n < top)

    logs = np.cumsum(np.log([1, *map(rise, range(1500))]))
    weights = np.exp(logs - logs.max())
    chain = birth_death(rise, lambda n: min(n, 1))
    assert chain.top == (None if math.isinf(top) else top)
    assert chain.stationary().moment(1) == close(weights @ np.arange(1501) / weights.sum())


def test_a_queue_that_is_cleared_from_any_level():
    pi = Chain.from_rules(lambda n, k: [(n + 1, k, 1), (0, k, 0.5)], (0, None)).stationary()
    assert [pi.moment(1), pi.tail(150)] == close([2, (2 / 3) ** 150])


def test_a_tail_that_decays_like_a_power():
    chain = birth_death(lambda n: 1, lambda n: n and 1 + 9 / n)
    value, error = chain.stationary().moment(1, with_error=True)
    assert abs(value - 1 / 7) <= error < 1e-10


def test_rules_that_make_no_sense_above_their_last_level():
    chain = birth_death(lambda n: (200 - n) * 0.001, lambda n: n)
    assert (chain.top, chain.stationary().moment(1)) == (200, close(200 * 0.001 / 1.001))


def random_rule(seed):
    rng = np.random.default_rng(seed)
    names = [("idle", 0), ("busy", 1), ("busy", 2), "away", None][: rng.integers(1, 6)]
    first, scale = int(rng.integers(0, 6)), int(rng.choice([1, 1, 2]))
    tables = []
    for _ in range(first + 1):
        table = {}
        for i, name in enumerate(names):
            pick = [names[k] for k in rng.integers(len(names), size=3)]
            steps = scale * np.array([rng.integers(1, 3), -rng.integers(1, 4), -1])
            table[name] = [
                *zip(steps.tolist(), pick, rng.uniform(0.5, 1, 3) * [0.05, 0.3, 0.3], strict=True),
                (0, names[i - 1], 0.2),
            ]
        tables.append(table)

    def moves(n, phase):
        return [(max(n + step, 0), new, rate) for step, new, rate in tables[min(n, first)][phase]]

    return moves, (0, names[0]), first + 3 * scale


@seeded(15, 30)
def test_random_rules_match_dense_elimination(seed):
    moves, start, first = random_rule(seed)
    right = by_elimination(moves, start, 130)
    time = "discrete" if seed % 2 else "continuous"
    for repeats_from in (first, None):
        pi = Chain.from_rules(moves, start, time, repeats_from).stationary()
        assert pi.moment(2) == close(sum(p * n**2 for (n, _), p in right.items()), 1e-10)
        assert pi.tail(9) == close(sum(p for (n, _), p in right.items() if n >= 9), 1e-10)
        for level in (0, 1, 6, 13):
            found = {k: p for k, p in zip(pi.phases(level), pi.level(level), strict=True) if p}
            assert found == close({k: p for (n, k), p in right.items() if n == level}, 1e-10)
        marginal = [sum(p for (_, k), p in right.items() if k == name) for name in pi.phases()]
        assert pi.phase_marginal() == close(marginal, 1e-10)
        assert pi.expect(lambda phase: phase == start[1]) == close(
            marginal[pi.phases().index(start[1])]
        )


def test_a_chain_that_stays_above_level_zero():
    def moves(n, phase):
        yield n + 1, phase, 1
        yield max(n - 1, 700), phase, 2

    for first in (None, 701):
        pi = Chain.from_rules(moves, (700, "on"), repeats_from=first).stationary()
        assert (pi.moment(1), pi.phases(3), pi.level(3).size) == (close(701), [], 0)


def test_service_that_waits_for_a_threshold():
    def moves(n, on):
        yield n + 1, on or n + 1 == 200, 1
        if on:
            yield n - 1, n > 1, 2

    assert Chain.from_rules(moves, (0, False)).stationary().moment(1) == close(1 + 199 / 2)


def test_phases_listed_mode_first_are_no_obstacle():
    def moves(n, phase):
        mode, count = phase
        yield n + 1, phase, 1
        yield n - 1, (mode, min(count + 1, 1499)), 2 * (n > 0)
        yield n, (mode, count - 1), 3 * (count > 0)
        yield n, ("ab"[mode == "a"], count), 0.5

    pi = Chain.from_rules(moves, (0, ("a", 0)), repeats_from=1).stationary()
    assert [pi.moment(1), pi.expect(lambda phase: phase[1])] == close([1, 0.5], 1e-9)
    assert pi.level(2)[pi.phases(2).index(("b", 3))] == close(0.125 * 0.5 * 2 / 81, 1e-9)


def test_the_gallerys_breakdowns():
    """With one server this is the queue of White and Christie."""
    pi = gallery.breakdowns(1, 0.5, 1, 0.1, 0.4).stationary()
    load = 0.5 / 0.8
    assert pi.moment(1) == close(load / (1 - load) * (1 + 0.1 / (0.1 + 0.4) ** 2))
    assert gallery.breakdowns().stationary().expect(lambda k: k) == close(4 / 1.1)


def test_the_gallerys_retrial_queue():
    assert gallery.retrial().stationary().moment(2) == close(11.5)
    assert gallery.retrial(5, 3, 1, 0.2).stationary().expect(lambda busy: busy) == close(3)


def test_the_gallerys_priority_queue():
    pi = gallery.priority(100, (0.3, 0.4), (1, 1)).stationary()
    assert [pi.expect(lambda k: k), pi.moment(1)] == close([3 / 7, 7 / 3 - 3 / 7], 1e-10)


def test_the_gallerys_phase_type_queue():
    erlang = ([1, 0], [[-4, 4], [0, -4]])
    assert gallery.ph_ph_c((1, -1), erlang).stationary().moment(1) == close(0.875)
    # Two stages of one rate are exponential.
    disguised = ([0.3, 0.7], [[-1.5, 0.5], [2, -3]])
    pi = gallery.ph_ph_c(([0.5, 0.5], -8 * np.eye(2)), disguised, servers=10).stationary()
    assert [pi.tail(10), pi.moment(1)] == close([0.4091801507964, 9.636720603186])
    with pytest.raises(InvalidInputError, match=r"service\[0\] sums to 0.5"):
        gallery.ph_ph_c((1, -1), (0.5, -2))


@pytest.mark.parametrize(
    ("move", "message"),
    [
        ((3, "b", -1.0), r"\(level 2, phase 'a'\) has the move \(3, 'b', -1.0\).*negative"),
        ((-1, "a", 1), r"\(level 2, phase 'a'\).*\(-1, 'a', 1\).*below level 0"),
        ((1, "a", math.nan), "finite real number"),
        ((1, "a", "fast"), "finite real number"),
        ((1.5, "a", 1), "must be an integer"),
        ((1, ["a"], 1), "hashable"),
        ((1, 1), r"must be \(new_level, new_phase, rate\)"),
    ],
)
def test_a_bad_move_is_named(move, message):
    with pytest.raises(InvalidInputError, match=message):
        Chain.from_rules(lambda n, phase: [move if n == 2 else (n + 1, phase, 1)], (0, "a"))


def two_classes(n, phase):
    if phase == "start":
        return [(0, "left", 1), (0, "right", 1)]
    return [(n + 1, phase, 1), (n - 1, phase, 2 * (n > 0))]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: birth_death(lambda n: 1, lambda n: min(n, 4), repeats_from=3), "level 4, phase"),
        (lambda: birth_death(lambda n: 1, lambda n: 2 * (n > 0), repeats_from=0), "do not repeat"),
        (
            lambda: birth_death(lambda n: n < 1e5, lambda n: 2 * (n > 0), repeats_from=1),
            "do not repeat",
        ),
        (
            lambda: birth_death(lambda n: 1 + (n == 77), lambda n: 3 * (n > 0), repeats_from=1),
            "level 77",
        ),
        (lambda: birth_death(lambda n: 1, lambda n: 2, repeats_from=0), "below level 0"),
        (
            lambda: birth_death(lambda n: 0.6, lambda n: 0.6 * (n > 0), time="discrete"),
            "add up to 1.2",
        ),
        (lambda: Chain.from_rules(two_classes, (0, "start"), repeats_from=1), "2 closed.*'left'"),
        (lambda: Chain.from_rules(two_classes, (0, "start")).stationary(), "2 closed.*'right'"),
        (lambda: Chain.from_rules(lambda n, k: None, (0, 0)), "returned None"),
        (lambda: Chain.from_rules(two_classes, 0), "start must be"),
        (lambda: Chain.from_rules([], (0, 0)), "moves must be a function"),
        (lambda: Chain.from_rules(two_classes, (0, 0), time=None), "time must be"),
    ],
)
def test_bad_rules(make, message):
    with pytest.raises(InvalidInputError, match=message):
        make()


@pytest.mark.parametrize("first", [None, 0, 1])
def test_phases_without_end(first, monkeypatch):
    monkeypatch.setattr(limits, "MOST_PHASES", 2000)

    def tandem(n, second):
        return [(n + 1, second, 1), (max(n - 1, 0), second + 1, 2)]

    chain = Chain.from_rules(
        lambda n, k: tandem(n, k) if first != 0 else [(n, k + 1, 1)], (0, 0), repeats_from=first
    )
    with pytest.raises(TooLargeError, match="limit of 2,000 phases"):
        chain.stationary(method="levels")
    with pytest.raises(UnstableError, match="integer 1 of the phase drifts upwards"):
        chain.stationary()


@pytest.mark.parametrize("first", [None, 1])
@pytest.mark.parametrize("arrival", [1, 1.5])
def test_unstable_rules(arrival, first):
    with pytest.raises(UnstableError, match="drift"):
        birth_death(lambda n: arrival, lambda n: min(n, 1), repeats_from=first).stationary()


def single_server(n, phase):
    return [(n + 1, phase, 1), (n - 1, phase, 2 * (n > 0))]


def test_rules_without_end_are_pickled_as_rules_and_saved_as_explored(tmp_path):
    chain = Chain.from_rules(single_server, (0, None))
    assert pickle.loads(pickle.dumps(chain)).stationary().tail(300) == close(0.5**300)
    save(tmp_path / "chain.npz", chain)
    unpicklable = birth_death(lambda n: 1, lambda n: 2 * (n > 0))
    for copy in (load(tmp_path / "chain.npz"), pickle.loads(pickle.dumps(unpicklable))):
        pi = copy.stationary()
        assert (copy.top, pi.moment(1), pi.tail(120)) == (None, close(1), close(0.5**120))
        with pytest.warns(AccuracyWarning, match="beyond those that were saved"):
            pi.tail(300)
    assert pickle.loads(pickle.dumps(unpicklable.stationary())).moment(1) == close(1)
