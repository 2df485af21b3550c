"""Sparse elimination and the multigrid, against dense algebra and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp

from qbdh2.native.fronts import Factors, plan_within
from qbdh2.native.multigrid import SparseChain
from qbdh2.sparse import balance
from qbdh2.sparse.balance import Balancer


def lattice(side, dimension, rise):
    line = sp.diags_array([np.ones(side - 1), np.full(side - 1, rise)], offsets=[-1, 1])
    rates = line
    for _ in range(dimension - 1):
        rates = sp.kronsum(rates, line)
    return sp.csr_array(rates)


def patterns():
    rng = np.random.default_rng(0)
    hub = sp.lil_array(lattice(17, 2, 1))
    hub[0, 1:] = hub[1:, 0] = 1
    yield "one state", sp.csr_array((1, 1))
    yield "grid", lattice(7, 3, 1)
    yield "hub", hub
    yield "apart", sp.block_diag([lattice(30, 1, 1), sp.csr_array((3, 3)), lattice(5, 2, 1)])
    order = rng.permutation(120)
    ring = sp.diags_array([np.ones(120 - abs(k)) for k in (-119, -2, 1)], offsets=[-119, -2, 1])
    yield "shuffled ring", sp.csr_array(ring)[order][:, order]
    yield "lines", sp.block_diag([lattice(30, 1, 1), sp.csr_array((2, 2)), lattice(3, 2, 1)])
    yield "random", sp.csr_array((rng.random((90, 90)) < 0.04) & ~np.eye(90, dtype=bool))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("pattern", [pytest.param(own, id=name) for name, own in patterns()])
def test_solves_match_dense_algebra(pattern, is_complex, kernels):
    rng, (rows, cols), size = np.random.default_rng(1), pattern.nonzero(), pattern.shape[0]
    turn = np.exp(0.1j * rng.normal(size=len(rows))) if is_complex else 1
    rates = rng.random(len(rows)) * turn
    sums = rng.random(size) + 0.3j * is_complex if is_complex else rng.random(size)
    matrix = -sp.csr_array((rates, (rows, cols)), (size, size)).toarray()
    matrix += np.diag(sums - matrix.sum(axis=1))
    factors, b = Factors(plan_within(size, rows, cols), rates, sums), rng.normal(size=size)
    assert factors.solve(b, from_left=False) == pytest.approx(np.linalg.solve(matrix, b), abs=1e-11)
    left = np.linalg.solve(matrix.T, b)
    assert factors.solve(b, from_left=True) == pytest.approx(left, abs=1e-11)
    if is_complex:
        factors.halve()
        assert factors.solve(b, from_left=True) == pytest.approx(left, abs=1e-5)


@pytest.mark.parametrize("turn", [1, np.exp(0.1j)])
@pytest.mark.parametrize("has_hub", [False, True])
def test_solves_that_threads_share(has_hub, turn):
    pattern = sp.block_diag([lattice(130, 2, 1), lattice(90, 2, 1), lattice(9, 1, 1)], "lil")
    if has_hub:
        pattern[0, 1::9] = pattern[1::9, 0] = 1
    rng, (rows, cols), size = np.random.default_rng(1), pattern.nonzero(), pattern.shape[0]
    rates, sums, b = rng.random(len(rows)) * turn, rng.random(size) / 100, rng.random(size)
    beside = sp.csr_array((rates, (rows, cols)), (size, size))
    matrix = sp.diags_array(beside.sum(axis=1) + sums) - beside
    one, three = (Factors(plan_within(size, rows, cols), rates, sums, own) for own in (1, 3))
    for from_left in (False, True):
        x = one.solve(b, from_left=from_left)
        assert np.abs((x @ matrix if from_left else matrix @ x) - b).max() < 1e-9
        assert np.array_equal(x, three.solve(b, from_left=from_left))


def test_a_plan_that_costs_too_much():
    assert plan_within(1000, *lattice(10, 3, 1).nonzero(), operations=1e5) is None


@pytest.mark.parametrize("by_cycles", [False, True])
def test_rare_states_are_right_within_their_bounds(by_cycles, monkeypatch):
    if by_cycles:
        monkeypatch.setattr(balance, "_plan", lambda *_: None)
    chain, rates = SparseChain.of(lattice(16, 3, 0.05))
    right = rates * 0.05 ** np.indices((16,) * 3).sum(axis=0).ravel()
    found = Balancer(1).balance(chain, np.ones(chain.size), 1e-9)
    found = Balancer(1).sharpened(chain, found, 1e-9, everywhere=True)
    assert found.errors.max() <= 1e-9
    assert (abs(found.visits * right.max() / right - 1) <= 2 * found.errors.max()).all()


@pytest.mark.parametrize(("side", "dimension"), [(190, 2), (33, 3)])
def test_any_number_of_workers_gives_the_same_bits(side, dimension):
    chain = SparseChain.of(lattice(side, dimension, 0.9))[0]
    one, three = (Balancer(count).balance(chain, np.ones(chain.size), None) for count in (1, 3))
    assert one.is_eliminated == (dimension == 2)
    assert np.array_equal(one.visits, three.visits)
