"""The threads of the route by transform: the same bits, and a clean end to any failure."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grids
import numpy as np
import pytest
import scipy.sparse as sp

from qbdh2 import SingularMatrixError
from qbdh2.native.fronts import Factors, plan_within
from qbdh2.native.tree import live_allocations
from qbdh2.routes.states.scouts import Scouts
from qbdh2.routes.transform import integration, points
from qbdh2.routes.transform.crew import Crew
from qbdh2.routes.transform.pencil import Pencil

LARGE, TASKS = 10**9, Path("/proc/self/task")


def test_threads_give_the_same_bits_and_end_with_the_call():
    def answers(workers):
        pi = grids.line(3, 0.75, 0.2).chain().stationary(method="transform", workers=workers)
        return pi.moment(1), pi.tail(96)

    before = threading.active_count()
    assert answers(1) == answers(2) == answers(7) == pytest.approx((3, 0.75**96), rel=1e-6, abs=0)
    assert threading.active_count() == before


@pytest.mark.parametrize("gain", [integration._USUAL_GAIN, 12])
def test_scouts_beside_the_check_change_no_bit(monkeypatch, gain):
    """The higher gain forecasts too few points, so a check fails after the scouts have gone."""
    scouted, beyond = [], Scouts.beyond

    def answers(workers):
        scouted.clear()
        pi = grids.line(3, 0.7, 0.2).chain().stationary(method="transform", workers=workers)
        return pi.moment(1, with_error=True), len(scouted)

    monkeypatch.setattr(integration, "_USUAL_GAIN", gain)
    monkeypatch.setattr(Scouts, "beyond", lambda *own: scouted.append(0) or beyond(*own))
    (mean, error), trips = alone = answers(1)
    assert answers(2) == alone
    assert abs(mean - 7 / 3) <= error <= 1e-6 * mean
    assert (trips > 1) == (gain == 12)


def test_points_are_eliminated_one_by_one_where_memory_is_short(monkeypatch):
    threads, factored = set(), Pencil.factored

    def watched(pencil, log_z, *others):
        if isinstance(log_z, complex):
            threads.add(threading.get_ident())
        return factored(pencil, log_z, *others)

    def mean(workers):
        return grids.line(3, 0.7).chain().stationary(method="transform", workers=workers).moment(1)

    monkeypatch.setattr(points, "_LARGE", 0)
    monkeypatch.setattr(points, "memory_bytes", lambda: 1)
    monkeypatch.setattr(Pencil, "factored", watched)
    assert mean(3) == mean(1) == pytest.approx(7 / 3, rel=1e-6)
    assert threads == {threading.get_ident()}


def test_the_caller_works_beside_its_helpers():
    crew, both = Crew(2), threading.Barrier(2, timeout=60)

    def meet(*_):
        both.wait()
        return threading.get_ident()

    assert len(set(crew.map(meet, 2, LARGE))) == 2
    caller = crew.meanwhile(meet)
    assert crew.map(lambda k: k or meet() * 0, 3, LARGE) == [0, 1, 2]
    assert caller() == threading.get_ident()


@pytest.mark.parametrize("workers", [1, 3])
def test_a_task_on_the_side_fails_only_where_it_is_wanted(workers):
    crew = Crew(workers)
    result = crew.meanwhile(lambda: 1 / 0)
    assert crew.map(str, 2, LARGE) == ["0", "1"]
    with pytest.raises(ZeroDivisionError):
        result()


@pytest.mark.parametrize("on_helper", [False, True])
def test_a_failure_on_any_thread_ends_the_work(on_helper):
    crew, begun, before = Crew(2), [], threading.active_count()
    both, caller = threading.Barrier(2, timeout=60), threading.get_ident()

    def task(k):
        begun.append(k)
        if k < 2:
            both.wait()
            if (threading.get_ident() != caller) == on_helper:
                raise KeyboardInterrupt
        threading.Event().wait(0.001)

    with pytest.raises(KeyboardInterrupt):
        crew.map(task, 100_000, LARGE)
    assert len(begun) < 100_000
    assert threading.active_count() == before


def eliminations(crew, singular=None):
    """Of grids, the first far the largest, so that the others' threads come to help with it."""
    sides = 120, 40, 60, 30

    def solved(k):
        line = sp.diags_array([np.ones(sides[k] - 1)] * 2, offsets=[-1, 1])
        (rows, cols), size = sp.kronsum(line, line).nonzero(), sides[k] ** 2
        rates, sums = np.ones(len(rows)), np.full(size, 0.5)
        if k == singular:
            rates[rows == size // 7], sums[size // 7] = 0, 0
        factors = Factors(plan_within(size, rows, cols), rates, sums, crew.workers)
        return factors.solve(np.ones(size), from_left=False)

    return np.concatenate(crew.map(solved, len(sides), LARGE))


@pytest.mark.parametrize("workers", [2, 3, 6])
def test_any_number_of_workers_share_the_calls_of_a_map(workers):
    gc.collect()
    allocations, alone = live_allocations(), eliminations(Crew(1))
    assert alone == pytest.approx(2, rel=1e-13)
    with (crew := Crew(workers)):
        assert np.array_equal(eliminations(crew), alone)
        with pytest.raises(SingularMatrixError):
            eliminations(crew, singular=0)
        assert np.array_equal(eliminations(crew), alone)
    assert live_allocations() == allocations


@pytest.mark.skipif(not TASKS.exists(), reason="it counts the threads that Linux lists")
def test_the_calls_of_a_crew_start_no_threads_of_their_own():
    seen, is_over = set(), threading.Event()

    def watch():
        while not is_over.wait(0.001):
            seen.update(TASKS.iterdir())

    with ThreadPoolExecutor(1) as watcher, (crew := Crew(3)):
        crew.map(str, 3, LARGE)
        watcher.submit(watch)
        before = set(TASKS.iterdir())
        try:
            eliminations(crew)
        finally:
            is_over.set()
    assert seen
    assert seen <= before


def test_a_crew_works_alone_if_no_thread_is_to_be_had(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert eliminations(Crew(3)) == pytest.approx(2, rel=1e-13)


def test_ctrl_c_in_a_task_on_the_side_ends_the_map():
    def interrupt():
        raise KeyboardInterrupt

    crew, begun = Crew(2), []
    crew.meanwhile(interrupt)
    with pytest.raises(KeyboardInterrupt):
        crew.map(lambda k: begun.append(threading.Event().wait(0.001)), 100_000, LARGE)
    assert len(begun) < 100_000
