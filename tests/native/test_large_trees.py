"""Trees that fill slabs, operands that are given up, and dense products with zeros."""

import sys
from pathlib import Path

import numpy as np
import pytest
from common import memory_bytes

from qbdh2.native import tree as native
from qbdh2.native.tree import Tree, long_computation

EPS = 1e-14


def smooth(size, shift):
    points = np.arange(size)
    return 1 / (1 + np.abs(points[:, None] - points + shift)) + 20 * np.eye(size)


def large_tree(megabytes):
    size = 2048 * megabytes
    return Tree.from_diagonal(np.arange(1.0, size + 1), 64)


@pytest.mark.parametrize("workers", [1, 3])
def test_operands_that_are_given_up_leave_the_bits_alone(workers):
    a, b = smooth(450, 0.3), smooth(450, -0.6)

    def quotient(last_use):
        left, right, term = (Tree.from_dense(own, 30, EPS) for own in (a, b, a))
        factors = last_use(left).factor(EPS, workers)
        terms = [(1.0, factors, last_use(right)), (2.0, last_use(term), None)]
        total = Tree.combine(terms, EPS, workers)
        return last_use(total).scaled(transpose=True, workers=workers).to_dense()

    found = quotient(Tree.given_up)
    assert np.array_equal(found, quotient(lambda tree: tree))
    assert np.abs(found.T - np.linalg.solve(a, b) - 2 * a).max() < 1e-11


def test_an_operand_that_is_given_up_is_freed_by_its_use():
    tree = Tree.from_dense(smooth(200, 0.3), 30, EPS).given_up()
    before = native.live_allocations()
    copy = tree.scaled()
    # Only the table of its nodes is left.
    assert native.live_allocations() == before + 1
    assert np.abs(copy.to_dense() - smooth(200, 0.3)).max() < 1e-12


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the allocator decides")
def test_the_memory_of_large_trees_goes_back_to_the_system():
    before, allocations = memory_bytes("VmRSS"), native.live_allocations()
    with long_computation():
        first = large_tree(100)
        second = first.given_up().scaled(np.full(first.size, 2.0))
        assert np.array_equal(second.diagonal(), 2 * np.arange(1.0, first.size + 1))
        del first, second
    assert native.live_allocations() == allocations
    if "libasan" not in Path("/proc/self/maps").read_text():
        assert memory_bytes("VmRSS") < before + 30e6


def test_a_slab_that_cannot_be_had_is_a_memory_error():
    tree = large_tree(18)
    before = native.live_allocations()
    copy = tree.scaled()
    last = native.live_allocations() - before
    del copy
    try:
        for attempt in range(last - 3, last + 1):
            native.fail_allocation(attempt)
            with pytest.raises(MemoryError), long_computation():
                tree.scaled()
            assert native.live_allocations() == before
    finally:
        native.fail_allocation(0)


@pytest.mark.parametrize("share", [0, 0.3, 0.8, 1])
def test_dense_products_with_rows_and_columns_of_zeros(share):
    size, rng = 150, np.random.default_rng(0)
    a, b = (
        rng.standard_normal((size, size)) * np.outer(*(rng.random((2, size)) < share))
        for _ in range(2)
    )
    left, right = (Tree.from_dense(own, size, EPS) for own in (a, b))
    found = Tree.combine([(1.0, right, None), (-2.0, left, right)], EPS).to_dense()
    assert np.abs(found - (b - 2 * a @ b)).max() < 1e-12
