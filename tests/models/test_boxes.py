"""Vectorized rules whose states fill a box, against the same rules asked state by state."""

import numpy as np
import pytest
from queues import close

from qbdh2 import Chain, InvalidInputError
from qbdh2.models.rules import source

FULL = 45


def tandem(n, phase):
    second, stage = phase
    yield n + 1 * (n < FULL), phase, 3.0, "arrives"
    yield n, (second, 1), 0.2 * (n > 0) * (stage == 0)
    yield n - 1, (second + 1, 0), (3.8 + 0.2 * stage) * (n > 0) * (second < 20), "served"
    yield n, (second - 1, stage), 4.0 * (second > 0)


def impatient(n, k):
    """Its rates differ from level to level, and the phase is never positive."""
    yield n + 2, k, 0.2 * (n < 80)
    yield n - 1, k, 0.5 * n / 90
    yield n, k - 1, 0.1 * (k > -30)
    yield n, k + 1, 0.005 * -k


def shared_room(n, k):
    """Its rates are negative in half of the box."""
    yield n + 1, k, 0.5 * (60 - n - k)
    yield n, k + 1, 0.4 * (60 - n - k)
    yield n - 1, k, 1.0 * n
    yield n, k - 1, 1.0 * k


def blocked_entry(n, k):
    """The phase is bounded only through the level."""
    yield n + 1, k, 1.0 * (n + k < 30)
    yield n - 1, k + 1, 1.1 * (n > 0)
    yield n, k - 1, 1.2 * (k > 0)


def by_table(n, k):
    """It fails beyond its ends, and never visits the lowest levels."""
    yield n + 1, k, np.r_[np.ones(70), 0][n]
    yield n - 1, k, 1.1 * (n > 10)
    yield n, k + 1, np.r_[np.ones(9), 0][k]
    yield n, k - 1, 1.0 * (k > 0)


def late_annex(n, k):
    """The phases reach further on the last level than any line from the start shows."""
    yield n + 1, k, 1.0 * (n < 70)
    yield n - 1, k, 1.0 * (n > 0)
    yield n, k + 1, 1.0 * (k < 5 + 3 * (n == 70))
    yield n, k - 1, 1.0 * (k > 0)


@pytest.fixture
def boxed(monkeypatch):
    """Whether each attempt at a box has served."""
    outcomes, attempt = [], source.listing_of_box

    def watched(explorer):
        outcomes.append((listing := attempt(explorer)) is not None)
        return listing

    monkeypatch.setattr(source, "listing_of_box", watched)
    return outcomes


@pytest.mark.parametrize(
    ("rule", "start", "time", "fills_a_box"),
    [
        (tandem, (0, (0, 0)), "continuous", True),
        (impatient, (40, -7), "discrete", True),
        (shared_room, (0, 0), "continuous", True),
        (blocked_entry, (0, 0), "continuous", True),
        (by_table, (20, 0), "continuous", True),
        (late_annex, (0, 0), "continuous", False),
    ],
)
def test_the_chain_is_that_of_the_plain_rule(rule, start, time, fills_a_box, boxed):
    plain, quick = (Chain.from_rules(rule, start, time, vectorized=own) for own in (False, True))
    assert boxed == [fills_a_box]
    assert repr(quick) == repr(plain)
    right, pi = (chain.stationary(method="levels") for chain in (plain, quick))
    for level in range(plain.top + 1):
        assert pi.phases(level) == right.phases(level)
    assert pi.level_probabilities(plain.top) == close(right.level_probabilities(plain.top))
    assert pi.phase_marginal() == close(right.phase_marginal())
    if rule is tandem:
        assert [*map(pi.rate, ("arrives", "served"))] == close(
            [*map(right.rate, ("arrives", "served"))]
        )


def test_a_fault_that_the_chain_reaches_is_named(boxed):
    def moves(n, k):
        yield n + 1, k, 1.0 * (n < 70)
        yield n - 1, k, 1.0 * (n > 0)
        yield n, 1 - k, np.where((n == 61) & (k == 1), -1, 1)

    with pytest.raises(InvalidInputError, match=r"level 61, phase 1.*negative"):
        Chain.from_rules(moves, (0, 0), vectorized=True)
    assert boxed == [False]


def test_two_ends_are_two_closed_classes(boxed):
    def ruin(n, k):
        for step in (1, -1):
            yield n + step, k, 1.0 * ((n > 0) & (n < 100))

    with pytest.raises(InvalidInputError, match=r"2 closed classes.*level 0,.*level 100,"):
        Chain.from_rules(ruin, (50, 0), vectorized=True).stationary()
    assert boxed == [True]


def test_a_rule_that_looks_at_its_whole_array_is_refused():
    def moves(n, k):
        yield n + 1, k, 1.0 * (n < 200)
        yield n - 1, k, (n > 0) * (1 + (n > 100).any())
        yield n, 1 - k, 1

    with pytest.raises(InvalidInputError, match="depend on the other states"):
        Chain.from_rules(moves, (0, 0), vectorized=True)
