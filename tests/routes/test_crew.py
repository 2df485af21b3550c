"""The threads of the route by transform: the same bits, and a clean end to any failure."""

import threading

import grids
import pytest

from qbdh2.routes.transform import points
from qbdh2.routes.transform.crew import Crew
from qbdh2.routes.transform.pencil import Pencil

LARGE = 10**9


def test_threads_give_the_same_bits_and_end_with_the_call():
    def answers(workers):
        pi = grids.line(3, 0.75, 0.2).chain().stationary(method="transform", workers=workers)
        return pi.moment(1), pi.tail(96)

    before = threading.active_count()
    assert answers(1) == answers(2) == answers(7) == pytest.approx((3, 0.75**96), rel=1e-6, abs=0)
    assert threading.active_count() == before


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
