"""The course by transform, made to take over early, against chains with exact answers."""

import gc
import weakref

import grids
import numpy as np
import pytest
from queues import close
from scipy.linalg import expm

from qbdh2 import QBD, Chain
from qbdh2.routes.time import snapshots, unlisted

LEVELS = np.arange(400)


@pytest.fixture(autouse=True)
def taken(monkeypatch):
    """For each time that the transform is offered a course, whether it took it."""
    found, attempts = [], unlisted.Unlisted.attempts

    def counted(self, times):
        found.append(bool(made := attempts(self, times)))
        return made

    monkeypatch.setattr(snapshots, "MANY_STATES", 0)
    monkeypatch.setattr(unlisted, "HANDICAP", 0)
    monkeypatch.setattr(unlisted.Unlisted, "attempts", counted)
    return found


def generator(rises, falls):
    rates = np.diag(np.broadcast_to(rises, 399), 1) + np.diag(np.broadcast_to(falls, 399), -1)
    return rates - np.diag(rates.sum(axis=1))


def test_two_queues_in_line_whose_phases_spread(taken, monkeypatch):
    followed = grids.line(2, 0.95).chain().transient((0, (0,)), rtol=1e-3)
    early, middle, late = followed.at([20, 200, 400])
    assert taken == [True]
    monkeypatch.setattr(snapshots._Follower, "__call__", None)
    step = expm(200 * generator(0.95, 1.0))
    right = step[0] @ step
    assert early.moment(1) == close(expm(20 * generator(0.95, 1.0))[0] @ LEVELS, 1e-6)
    assert middle.moment(1) == close(step[0] @ LEVELS, 1e-6)
    assert late.moment(2) == close(right @ LEVELS**2, 1e-6)
    assert late.tail(30) == close(right[30:].sum(), 1e-6)
    assert late.average(lambda n, _: n + 2, vectorized=True) == close(right @ LEVELS + 2, 1e-6)


def test_blocks_with_an_integral_a_rare_event_and_a_further_course(taken):
    queue, step = QBD(down=1, local=-1.98, up=0.98), expm(600 * generator(0.98, 1.0))
    followed, right = queue.transient((4, 0), rtol=1e-4), step[4]
    # The level gains 0.98 in each unit of time, and loses 1 unless it is 0.
    idle = right @ LEVELS - 4 + 0.02 * 600
    assert followed.accumulated(lambda n, _: n == 0, 600) == close(idle, 1e-6)
    found = followed.at(600)
    assert taken == [True, True]
    assert found.tail(230) == close(right[230:].sum(), 1e-6) and right[230:].sum() < 1e-11
    assert found.average(lambda n, _: LEVELS[n]) == close(right @ LEVELS, 1e-6)
    assert found.level_probabilities(9) == close(right[:9], 1e-6)
    later = right @ expm(5 * generator(0.98, 1.0))
    assert queue.transient(found).at(5).moment(1) == close(later @ LEVELS, 1e-6)


def test_discrete_time_with_levels_that_do_not_repeat(taken):
    def moves(n, k):
        return [(n + 1, k, 0.29), (n - 1, k, 0.1 * min(n, 3))]

    found = Chain.from_rules(moves, (0, 0), "discrete", repeats_from=3).transient((0, 0)).at(2000)
    step = np.eye(400) + generator(0.29, 0.1 * np.minimum(LEVELS[1:], 3))
    assert found.moment(1) == close(np.linalg.matrix_power(step, 2000)[0] @ LEVELS, 1e-6)
    assert taken[0]
    gc.disable()
    try:
        attempt = weakref.ref(found._ladder.route.attempt(snapshots.Rung(0)))
        del found
        assert attempt() is None
    finally:
        gc.enable()


def test_a_cycle_of_phases_is_not_averaged_away():
    def moves(n, k):
        return [(n + 1, k, 0.049), (n - 1, k, 0.05 * (n > 0)), (n, (k + 1) % 40, 1)]

    found = Chain.from_rules(moves, (0, 0), repeats_from=1).transient((0, 0)).at(800)
    right = np.exp(800 * np.expm1(2j * np.pi * np.arange(40) / 40)).mean().real
    assert found.expect(lambda k: k == 0) == close(right, 1e-6)
    assert right != close(1 / 40, 1e-5)


def test_a_false_claim_that_the_levels_repeat_is_not_relied_on(taken):
    def moves(n, others):
        yield n + 1, others, 1.0 * (n < 70)
        yield n - 1, others, 1.0 * (n > 0)
        yield n, others + 1, 1e-3
        yield n, others - 1, 1.0 * (others > 0)

    found = Chain.from_rules(moves, (0, 0), repeats_from=1).transient((0, 0)).at(600)
    right = expm(600 * generator(1.0 * (LEVELS[:-1] < 70), 1.0))[0]
    assert found.moment(1) == close(right @ LEVELS, 1e-6)
    assert taken and not any(taken)
