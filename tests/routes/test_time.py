"""The three methods of a course, each by itself, and the lumping of a customer's phases."""

import math

import numpy as np
import pytest
import stress_time
from queues import close
from scipy.sparse import csr_array, eye_array, kron

from qbdh2 import Chain
from qbdh2.routes.time import costs, course
from qbdh2.routes.time.lumping import classes_of

METHODS = {"uniformized": "of_uniformization", "squared": "of_squaring", "projected": "of_arnoldi"}


@pytest.fixture(params=METHODS)
def calls(request, monkeypatch):
    """The method is made to seem free, and its calls are counted."""
    made, method = [], getattr(course, request.param)
    monkeypatch.setattr(costs, METHODS[request.param], lambda *_: 1e-9)
    monkeypatch.setattr(course, "plan_within", lambda *a, plan=course.plan_within: plan(*a[:3]))
    monkeypatch.setattr(course, request.param, lambda *a: made.append(1) or method(*a))
    return made


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_each_method_gives_snapshots_integrals_and_passages(calls, time):
    size, times, is_discrete = 150, [0, 1, 450, 1024, 2500], time == "discrete"
    rates = np.diag(np.full(size - 1, 0.3), 1) + np.diag(np.full(size - 1, 0.4), -1)

    def moves(n, k):
        return [(n + 1, k, 0.3), (n - 1, k, 0.4 * (n > 0))]

    chain, levels = Chain.from_rules(moves, (0, 0), time, repeats_from=1), np.arange(size)
    right = [stress_time.exponential(rates, t, is_discrete)[2].astype(float) for t in (450, 2500)]
    found = chain.transient((2, 0)).at(times)
    assert [found[k].moment(1) for k in (2, 4)] == close(right @ levels, 1e-6)
    # The level gains 0.3 in each unit of time, and loses 0.4 unless it is 0.
    idle = chain.transient((2, 0)).accumulated(lambda n, _: n == 0, times)
    assert idle[[2, 4]] == close((right @ levels - 2 + 0.1 * np.array([450, 2500])) / 0.4, 1e-6)
    stopped = rates[:31, :31] * (levels[:31, np.newaxis] < 30)
    ended = [float(stress_time.exponential(stopped, t, is_discrete)[2, 30]) for t in times]
    assert chain.passage_time((2, 0), 30).cdf(times) == close(ended, 1e-6)
    assert calls


def test_a_fast_cycle_beside_slow_levels_is_not_averaged_away():
    def moves(n, k):
        return [(n + 1, k, 1e-3), (n - 1, k, 1e-4 * n), (n, (k + 1) % 120, 1)]

    at, ring = Chain.from_rules(moves, (0, 0)).transient((0, 0)).at(7000), np.arange(120)
    right = np.exp(7000 * np.expm1(2j * math.pi * ring / 120)).mean().real
    assert at.expect(lambda k: k == 0) == close(right, 1e-6)
    assert right != close(1 / 120, 1e-5)


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 6, 8, 12, 19])
def test_the_stress_family(seed):
    kind = stress_time.KINDS[seed % len(stress_time.KINDS)]
    assert set(stress_time.verdicts(seed, kind).values()) == {"right"}


def test_phases_that_a_customer_cannot_tell_apart():
    stages, others = eye_array(3, k=1), csr_array(np.random.default_rng(0).random((40, 40)))
    stay = csr_array(kron(stages, eye_array(40)) + kron(eye_array(3), others))
    fall = csr_array(kron(eye_array(3, k=-2), eye_array(40)))
    classes = classes_of(stay, fall).reshape(3, 40)
    assert (classes == classes[:, :1]).all() and len(set(classes[:, 0])) == 3
    faster = csr_array(fall * np.linspace(1, 1 + 1e-8, 120)[:, np.newaxis])
    assert len(set(classes_of(stay, faster))) == 120
