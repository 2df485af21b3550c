"""Means of functions of the state, and lists of states."""

import math

import hard_models as hard
import numpy as np
import pytest
from queues import birth_death, close

from qbdh2 import QBD, AccuracyWarning, Chain, InvalidInputError, OutOfRangeError, gallery

HALF_LOADED = {
    "blocks": lambda: QBD(down=2, local=-3, up=1).solve().stationary(),
    "dense": lambda: QBD(down=2, local=-3, up=1).to_chain().stationary(engine="dense"),
    "cut": lambda: birth_death(lambda n: 1, lambda n: 2 * (n > 0)).stationary(),
    "truncated": lambda: gallery.jackson(100, (1, 0), (2, 3), (1, 0)).solve().stationary(),
}


@pytest.mark.parametrize("name", HALF_LOADED)
@pytest.mark.parametrize(
    ("f", "right"),
    [
        (lambda n, _: n**2, 3),
        (lambda n, _: n >= 200, 0.5**200),
        (lambda n, _: n == 701, 0.5**702),
        (lambda n, _: (n == 20) | (n == 25), 0.5**21 + 0.5**26),
        (lambda n, _: n % 2, 1 / 3),
        (lambda n, _: (-1.0) ** n, 1 / 3),
        (lambda n, _: 1.8**n, 5),
        (lambda n, _: 1 + 1e40 * (n > 120), 1 + 1e40 * 0.5**121),
        (lambda n, _: 0 * n, 0),
    ],
)
def test_functions_of_a_geometric_level(f, right, name):
    pi = HALF_LOADED[name]()
    value, error = pi.average(f, with_error=True)
    assert abs(value - right) <= error + 1e-15 * right <= 2e-6 * right + 1e-290
    assert pi.average(f, vectorized=True) == close(right, 1e-9)


@pytest.mark.parametrize("name", ["blocks", "dense", "cut"])
@pytest.mark.parametrize(
    "f",
    [
        lambda n, _: 2**n,
        lambda n, _: math.exp(n),
        lambda n, _: (-2.0) ** n,
        lambda n, _: 1 + 1e-30 * 2.05**n,
        lambda n, _: 1 + 3.0 ** (n - 300),
    ],
)
def test_a_mean_that_diverges(f, name):
    with pytest.raises(OutOfRangeError, match="diverges"):
        HALF_LOADED[name]().average(f)


def test_a_mean_that_diverges_in_truncated_arithmetic():
    with pytest.raises(OutOfRangeError, match="diverges"):
        HALF_LOADED["truncated"]().average(lambda n, _: np.exp(n), vectorized=True)


def test_a_mean_that_converges_too_slowly_for_doubles_is_warned_of():
    with pytest.warns(AccuracyWarning, match="average"):
        HALF_LOADED["blocks"]().average(lambda n, _: 1.985**n)


def test_an_f_that_overflows_only_where_it_no_longer_matters():
    pi = gallery.erlang_a(3, 4, 1, 1).stationary()
    assert pi.average(lambda n, _: 25.0**n) == close(math.exp(96), 1e-9)
    with pytest.raises(OutOfRangeError):
        pi.average(lambda n, _: math.inf if n == 12 else 1)


@pytest.mark.long
def test_a_large_network():
    pi = gallery.jackson(2600).solve().stationary()
    assert pi.average(lambda n, j: n * j, vectorized=True) == close(25, 1e-9)
    assert pi.average(lambda n, j: (n > 20) & (j > 250), True) == close((5 / 6) ** 272, 1e-6)
    states = pi.probabilities()
    assert [states[3, 7], sum(states.values())] == close([(5 / 6) ** 10 / 36, 1], 1e-9)


def test_a_vectorized_f_gets_labels_of_any_kind():
    def moves(n, phase):
        other = ("on", 3) if phase[0] == "off" else ("off", 0)
        return [(n + 1, phase, 1), (n - 1, phase, 2 * (n > 0)), (n, other, 1)]

    pi = Chain.from_rules(moves, (0, ("on", 3)), repeats_from=1).stationary()
    assert pi.average(lambda n, phase: n * (phase[0] == "on") * phase[1], True) == close(1.5)


def test_heavy_traffic():
    pi = QBD(down=1, local=-1.99999, up=0.99999).solve().stationary()
    assert pi.average(lambda n, _: np.maximum(n - 10, 0), True) == close(0.99999**11 / 1e-5, 1e-8)


def test_a_rare_outage_that_truncation_loses():
    pi = hard.outage(120, peak=5e6, recovery=1e3).solve().stationary()
    assert pi.average(lambda n, j: j == 119, True) == close(1e-9 / (1e-9 + 1e3), 1e-6)


@pytest.mark.parametrize(
    ("f", "vectorized", "message"),
    [
        (3, False, "must be a function"),
        (lambda n, k: "many", False, r"real numbers.*\(level 0, phase 0\)"),
        (lambda n, k: math.nan if n == 3 else 1, False, r"nan for \(level 3"),
        (lambda n, k: max(n, 3), True, "np.where"),
        (lambda n, k: n - np.min(n), True, "depend on the other states"),
        (lambda n, k: n**18, True, "overflow"),
    ],
)
def test_bad_functions(f, vectorized, message):
    with pytest.raises(InvalidInputError, match=message):
        HALF_LOADED["blocks"]().average(f, vectorized)


def test_an_exception_from_f_names_the_state():
    with pytest.raises(ZeroDivisionError, match=r"f for \(level 2, phase 0\)"):
        HALF_LOADED["blocks"]().average(lambda n, _: 1 / (n - 2))
