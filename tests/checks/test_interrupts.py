"""Ctrl-C at each place where an object is being changed, and then the same question again."""

import dis
import math
import sys
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path

import pytest

import qbdh2
from qbdh2 import QBD, Chain

PACKAGE = Path(qbdh2.__file__).parent
# What lists states, phases and moves, and keeps them from one question to the next.
TABLES = ("native/listing", "native/states", "states/blocks", "rules/plain", "markov/labels")
TIME = 3.0
# Of the second of two stations in a row, each with a server for every customer.
MEAN = 1 - (1 + TIME) * math.exp(-TIME)


def stations(n, waiting):
    yield n, waiting + 1, 1.0
    yield n + 1, waiting - 1, 1.0 * waiting
    yield n - 1, waiting, 1.0 * n


def in_a_row(vectorized):
    chain = Chain.from_rules(stations, (0, 0), vectorized=vectorized)
    return lambda: chain.transient((0, 0))


def arrivals_alone():
    return QBD(down=0, local=-1, up=1).transient((0, 0))


def tandem(n, waiting):
    yield n + 1, waiting, 0.25
    yield n - 1, waiting + 1, 1.0 * (n > 0)
    yield n, waiting - 1, 1.0 * (waiting > 0)


def solved(method):
    chain = Chain.from_rules(tandem, (0, 0), repeats_from=1, vectorized=True)
    return lambda: chain.stationary(method=method)


def mean_then(followed):
    return followed.at(TIME).moment(1)


def rare_phases(pi):
    return pi.expect(lambda waiting: waiting >= 35)


CASES = {
    "vectorized": (lambda: in_a_row(vectorized=True), mean_then, MEAN),
    "plain": (lambda: in_a_row(vectorized=False), mean_then, MEAN),
    "blocks": (lambda: arrivals_alone, mean_then, TIME),
    "states": (lambda: solved("states"), rare_phases, 0.25**35),
    "transform": (lambda: solved("transform"), rare_phases, 0.25**35),
}


@cache
def changes_an_object(code, files):
    path = Path(code.co_filename)
    if not path.is_relative_to(PACKAGE) or code.co_name == "__init__":
        return False
    # An interrupt as the hold on BLAS is lifted leaves it on, which would upset other tests.
    if path.stem == "blas" or not any(name in path.as_posix() for name in files):
        return False
    stores = {step.opname for step in dis.get_instructions(code)} & {"STORE_ATTR", "STORE_SUBSCR"}
    return bool(stores or {"append", "setattr", "setdefault"} & set(code.co_names))


def visits(question, files, interrupt_at=None):
    """Python sees Ctrl-C as a function of its own begins, and as one in C returns."""
    counts = Counter()

    def visit(frame, event, _):
        frame = frame.f_back if event == "call" else frame
        if event in ("call", "c_return") and frame and changes_an_object(frame.f_code, files):
            counts[place := (frame.f_code.co_name, frame.f_lineno, event)] += 1
            if (place, counts[place]) == interrupt_at:
                raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        sys.setprofile(visit)
        try:
            question()
        finally:
            sys.setprofile(None)
    return counts


@pytest.mark.parametrize(
    ("case", "files"),
    [
        *(pytest.param(case, TABLES, id=case) for case in ("vectorized", "plain", "blocks")),
        *(pytest.param(case, ("",), id=f"{case}-all", marks=pytest.mark.long) for case in CASES),
    ],
)
# One within a generator that is being closed is dropped by Python.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_interrupt_changes_no_later_answer(case, files):
    model, ask, right = CASES[case]
    make = model()

    def asked_again(interrupt_at):
        subject = make()
        counts = visits(lambda: ask(subject), files, interrupt_at)
        assert ask(subject) == pytest.approx(right, rel=subject.rtol, abs=0), interrupt_at
        return counts

    counts = asked_again(None)
    assert len(counts) > 10
    for place, count in counts.items():
        for turn in {1, count}:
            asked_again((place, turn))
