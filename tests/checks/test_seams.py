"""Models that are aimed at what a solve may leave out. The values are from closed forms,
elimination without subtraction, or a matrix exponential."""

import math
from concurrent.futures import ThreadPoolExecutor

import hard_models as hard
import numpy as np
import pytest
from brute import Brute
from queues import birth_death, close, rates
from scipy.special import poch

from qbdh2 import (
    QBD,
    AccuracyWarning,
    Chain,
    InvalidInputError,
    Level,
    OutOfRangeError,
    Stationary,
    UndeterminedError,
    UnstableError,
    gallery,
)
from qbdh2.engines import select
from qbdh2.models import unending

rules = Chain.from_rules


def wells(n, j):
    yield n + 1, j, 0.1 if j < 135 else 0.4
    yield n - 1, j, n > 0
    yield n, j + 1, (j < 269) * (0.5 if j < 135 else 1)
    yield n, j - 1, (j > 0) * (1 if j < 135 else 0.5)


def wells_as_blocks():
    low = np.arange(270) < 135
    moves = hard.birth_death(np.where(low, 0.5, 1), np.where(low, 1, 0.5))
    return hard.modulated(moves, 1.0, np.where(low, 0.1, 0.4))


@pytest.mark.parametrize(
    "stationary",
    [
        lambda: rules(wells, (0, 0), repeats_from=1).stationary(),
        lambda: wells_as_blocks().solve().stationary(),
        lambda: wells_as_blocks().to_chain(top=60).stationary(),
    ],
    ids=["rules", "blocks", "top"],
)
def test_two_wells(stationary):
    assert stationary().moment(1) == close(7 / 18, 1e-9)


def test_two_wells_beyond_dense_arithmetic_are_warned_of(monkeypatch):
    monkeypatch.setattr(select, "DENSE_REACH", 0)
    pi = rules(wells, (0, 0), repeats_from=1).stationary(method="levels")
    for call in (lambda: pi.moment(1), lambda: pi.level(0), lambda: pi.sojourn_time().sf(1)):
        with pytest.warns(AccuracyWarning):
            call()
    assert rules(wells, (0, 0), repeats_from=1).stationary().moment(1) == close(7 / 18, 1e-6)


def late(top, turns_slow):
    def moves(n, speed):
        yield n + 1, "slow" if turns_slow(n + 1) else speed, n < top
        yield n - 1, speed if n > 20 else "ok", (n > 0) * (4 if speed == "ok" else 0.5)

    return moves


@pytest.mark.parametrize("turns_slow", [lambda n: n >= 40, lambda n: n == 40, lambda n: n == 130])
def test_a_phase_that_first_appears_high_up(turns_slow):
    top = 300 + 300 * turns_slow(130)
    assert rules(late(top, turns_slow), (0, "ok")).stationary().moment(1) == close(top - 1, 1e-9)
    with pytest.raises(UnstableError):
        rules(late(math.inf, turns_slow), (0, "ok")).stationary()


def test_levels_that_gain_a_phase_high_up():
    def level(n):
        if n < 40:
            return Level(4 * (n > 0) or None, None, [[0, 1]] if n == 39 else 1)
        falls = [[4], [0.5]] if n == 40 else np.diag([4, 0.5])
        return Level(falls, None, np.eye(2) if n < 300 else None)

    assert rates(level).stationary().moment(1) == close(299, 1e-9)


def test_a_few_slow_levels_high_up():
    def speed(n):
        return 1e-30 if 40 <= n < 44 else 1

    logs = np.cumsum([0, *(math.log(speed(n) / 4 / speed(n + 1)) for n in range(200))])
    pi = birth_death(speed, lambda n: 4 * speed(n) * (n > 0)).stationary()
    assert pi.moment(1) == close(np.average(np.arange(201), weights=np.exp(logs)))


def test_a_phase_that_counts_with_the_level_is_no_second_range():
    pi = rules(lambda n, k: [(n + 1, k + 1, 5), (n - 1, k - 1, k)], (0, 0)).stationary()
    assert pi.moment(1) == close(5)


def test_a_phase_that_counts_the_servers_does_not_hide_them():
    def loss_system(n, busy):
        yield n + 1, busy + 1, 2 * (busy < 3)
        yield n - 1, busy - 1, busy

    time = rules(loss_system, (0, 0)).stationary().sojourn_time()
    assert time.mean() == close(1)
    with pytest.raises(UndeterminedError, match="several servers"):
        time.sf(3)


def n_policy(n, server):
    yield n + 1, "on" if n + 1 >= 200 else server, 1
    yield n - 1, "on" if n > 1 else "off", 2 * (server == "on")


def test_a_cycle_through_the_levels():
    time = rules(n_policy, (0, "off"), repeats_from=200).passage_time((0, "off"), 205)
    assert time.sf(8080) == close(0.52726015823, 1e-7)


def test_a_trap_among_the_phases():
    def trap(n, j):
        yield n + 1, j, 0.5 * (n < 5)
        yield n - 1, j, 2 * (n > 0 and j < 100)
        yield n, j + 1, (j < 699) * (0.6 if j < 100 else 1)
        yield n, j - 1, (j > 0) * (1 if j < 100 else 0.8)

    assert rules(trap, (0, 0)).passage_time((3, 0), 0).mean() == close(9_479_701.75, 1e-8)


@pytest.mark.parametrize("top", [math.inf, 9000])
def test_states_that_the_start_cannot_reach_do_not_count(top):
    def wear(n, state):
        yield n + 1, state, n < top
        yield (n - 1, state, 2 if state == "ok" else 0.9) if n else (0, "worn", 0.01)

    chain = rules(wear, (0, "ok"), repeats_from=1 if top == math.inf else None)
    assert chain.passage_time((5, "ok"), 0).mean() == close(5)
    if top == math.inf:
        assert chain.passage_time((5, "worn"), 0).mean() == math.inf


def test_times_under_a_tail_that_falls_like_a_power(monkeypatch):
    def time():
        chain = birth_death(lambda n: (n + 1) / (n + 13), lambda n: n > 0)
        return chain.stationary().sojourn_time()

    # An arrival that makes n customers stays for an Erlang time of n stages.
    n = np.arange(1.0, 10_000)
    shares = np.cumprod(n / (n + 12))
    assert time().moment(5) == close(shares @ poch(n, 5) / shares.sum(), 1e-6)
    monkeypatch.setattr(unending, "MOST_LEVELS", 1000)
    with pytest.warns(AccuracyWarning, match="beyond the limit"):
        time().moment(10)


def test_a_throughput_through_the_rarest_phase():
    def overflow(n, j):
        yield (n, j + 1, 0.5) if j < 269 else (n + 1, j, 0.5)
        yield n, j - 1, j > 0
        yield n - 1, j, n > 0

    assert rules(overflow, (0, 0), repeats_from=1).stationary().throughput == close(0.5**271)


def test_a_wait_that_is_all_but_impossible():
    pi = birth_death(lambda n: 20 * (n < 300), lambda n: min(n, 100)).stationary()
    waiting = 20**100 / math.factorial(100) * math.exp(-20) / 0.8
    assert pi.waiting_time(100).moment(2) == close(2 * waiting / 80**2, 1e-9)


def test_passages_at_the_end_of_double_precision():
    time = QBD(down=1, local=-1.5, up=0.5).passage_time((0, 0), 520)
    assert time.isf(0.5) == close(2.0**522 * math.log(2), 1e-6)
    with pytest.raises(OutOfRangeError, match="moment 1 of the passage time"):
        QBD(down=2, local=-3, up=1).passage_time((0, 0), 1030).mean()


@pytest.mark.parametrize(("phases", "top"), [(300, 20), (2, 900), (70, 3000)])
def test_a_buffer_that_one_level_ends_does_not_repeat(phases, top):
    def buffer(n, j):
        yield n + 1, j, n != top
        yield n - 1, j, 1.05 * (n > 0)
        yield n, (j + 1) % phases, 1

    with pytest.raises(InvalidInputError, match=f"do not repeat.*level {top},"):
        rules(buffer, (0, 0), repeats_from=1)


def test_the_attempt_of_least_relative_error_is_chosen():
    def tandem(n, j):
        yield n + 1, j, 0.03
        yield n - 1, min(j + 1, 649), n > 0
        yield n, j + 1, 0.07 * (j < 649)
        yield n, j - 1, 0.1 * (j > 0)

    right = birth_death(lambda n: 0.03, lambda n: n > 0).passage_time((0, None), 20).mean()
    assert right == close(3.048e30, 1e-3)
    time = rules(tandem, (0, 0), repeats_from=1).passage_time((0, 649), 20)
    assert time.mean() == close(right, 1e-9)


@pytest.mark.parametrize("rests", [True, False])
def test_a_long_passage_of_a_walk_that_never_stays_put(rests):
    def walk(n, k):
        return [(n + 1, k, 0.35), (max(n - 1, 0), k, 0.65)] if n or rests else [(1, k, 1)]

    time = rules(walk, (0, 0), "discrete", 1).passage_time((0, 0), 20)
    brute = Brute(walk, (0, 0), 20)
    right = brute.passage((0, 0), 20, discrete=True).sf
    assert time.sf([1e6, 1e6 + 1]) == close([right(1e6), right(1e6 + 1)], 1e-7)
    assert not rests or time.sf(1e6) == close(0.559147043, 1e-7)


def test_a_passage_down_an_overloaded_queue_that_is_not_said_to_repeat():
    time = birth_death(lambda n: 2, lambda n: n > 0).passage_time((1, None), 0)
    assert time.sf([1, 300]) == close(
        QBD(down=1, local=-3, up=2).passage_time((1, 0), 0).sf([1, 300]), 1e-7
    )
    assert time.mean() == math.inf


@pytest.mark.parametrize("level", range(7))
def test_a_chain_with_one_absorbing_state(level):
    def moves(n, j):
        if (n, j) != (level, 1):
            yield from [(n + 1, j, 3 * (n < 6)), (n - 1, j, n > 0), (n, 1 - j, 1)]

    pi = rules(moves, (0, 0)).stationary()
    assert (pi.level(level).tolist(), pi.moment(1)) == ([0, 1], close(level))


def test_a_model_is_not_a_solution():
    for model in (gallery.jackson(3), gallery.retrial()):
        with pytest.raises(InvalidInputError, match=r"solve\(\)"):
            Stationary(model)


def test_a_far_passage_by_batches():
    def batches(n, k):
        return [(n + 3, k, 2), (max(n - 3, 0), k, 1)]

    time = rules(batches, (0, 0), repeats_from=3).passage_time((0, 0), 900_000)
    assert time.mean() == close(299_999, 1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gallery.jackson(20).solve().stationary().sojourn_time().sf,
        lambda: gallery.retrial(3).stationary().busy_period().sf,
        lambda: gallery.retrial(3).stationary().tail,
        lambda: gallery.jackson(150).solve().stationary().tail,
        lambda: lambda n, chain=gallery.retrial(2): chain.stationary().tail(n),  # noqa: B008
    ],
    ids=["sojourn", "busy period", "cuts", "truncated", "one chain"],
)
def test_threads_get_the_bits_of_one(make):
    arguments = [1 + 37 * k % 256 for k in range(16)]
    with ThreadPoolExecutor(4) as threads:
        shared = list(threads.map(make(), arguments))
    assert shared == list(map(make(), arguments[::-1]))[::-1]


@pytest.mark.parametrize("slow_at_start", [False, True])
@pytest.mark.parametrize(("first", "width"), [(31, 1), (32, 1), (32, 70), (34, 70), (50, 1)])
def test_a_slow_mode_that_begins_near_the_first_cut(first, width, slow_at_start):
    def moves(n, phase, width=width):
        slow, j = phase
        yield n + 1, ((slow and n > 5) or n == first, j), 1
        yield n - 1, (slow and n > 20, j), (n > 0) * (0.25 if slow and n < 75 else 4)
        yield n, (slow, (j + 1) % width), 1

    start = (0, (slow_at_start, 0))
    right = Brute(lambda n, phase: moves(n, phase, 1), (0, (False, 0)), 140).average(lambda n, _: n)
    assert rules(moves, start).stationary().moment(1) == close(right, 1e-6)


@pytest.mark.parametrize(("phases", "top"), [(1, 2000), (100, 1500)])
def test_an_overloaded_buffer_that_one_level_ends_does_not_repeat(phases, top):
    def buffer(n, j):
        yield n + 1, j, 2 * (n != top)
        yield n - 1, j, n > 0
        yield n, (j + 1) % phases, 1

    with pytest.raises(InvalidInputError, match=f"do not repeat.*level {top},"):
        rules(buffer, (0, 0), repeats_from=1)


def test_an_overloaded_finite_buffer_is_tested_up_to_its_top():
    def buffer(n, j):
        yield n + 1, j, 2 * (n < 9000)
        yield n - 1, j, (n > 0) + (n == 8995)

    with pytest.raises(InvalidInputError, match=r"do not repeat.*level 8995,"):
        rules(buffer, (0, 0), repeats_from=1, repeats_until=8999)
