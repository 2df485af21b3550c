"""The core under failing allocations, interrupts, threads and processes."""

import gc
import hashlib
import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_info, threadpool_limits

from qbdh2 import QBD, HMatrix, InvalidInputError, TooLargeError, gallery
from qbdh2.native import blas
from qbdh2.native import tree as native


def fingerprint(size=700, workers=None, engine="hodlr"):
    solution = gallery.jackson(size).solve(workers=workers, engine=engine)
    assert (solution.method == "contour") == (engine == "auto")
    numbers = [solution.residual, solution.error_estimate, solution.stationary().moment(2)]
    return hashlib.sha256(solution.G.toarray().tobytes() + np.array(numbers).tobytes()).hexdigest()


def blas_threads():
    return [library["num_threads"] for library in threadpool_info()]


@pytest.fixture
def no_leak():
    """Native memory must go without the help of the cycle collector."""
    gc.collect()
    before = native.live_allocations()
    gc.disable()
    yield
    left = native.live_allocations()
    gc.enable()
    assert left == before


@pytest.mark.parametrize(("size", "engine"), [(1500, "hodlr"), (300, "dense"), (1100, "auto")])
def test_any_number_of_workers_gives_the_same_bits(size, engine):
    assert len({fingerprint(size, workers, engine) for workers in (1, 2, 3, 16)}) == 1


def test_concurrent_threads_give_the_same_bits():
    before = blas_threads()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(fingerprint, [700] * 4)) == {fingerprint()}
    assert blas_threads() == before


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_worker_processes_give_the_same_bits(method):
    cases = [(700, 2, "hodlr"), (300, 2, "dense")]
    expected = [fingerprint(*case) for case in cases]
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        assert list(pool.map(fingerprint, *zip(*cases, strict=True), timeout=300)) == expected


def test_solves_leave_nothing_allocated(no_leak):
    model = gallery.jackson(40)
    for k in range(200):
        solution = model.solve(engine="hodlr", leaf_size=8, shift=k % 2 == 0)
        assert solution.stationary().tail(1) == pytest.approx(5 / 6, abs=0.05)
    assert solution.R.rank > 0


def operations():
    size, rng = 450, np.random.default_rng(0)
    points = np.arange(size)
    smooth = 1 / (1 + np.abs(points[:, None] - points)) + np.eye(size)
    a = HMatrix.from_dense(smooth, leaf_size=60)
    p, link = rng.random((size, 2)), rng.random((size, 2, 2)) / 2
    model = gallery.jackson(12)
    return {
        "dense": lambda: HMatrix.from_dense(smooth, leaf_size=60),
        "sparse": lambda: HMatrix.from_sparse(sp.eye_array(size, k=3), leaf_size=60),
        "generators": lambda: HMatrix.from_quasiseparable(points, (p, link, p), leaf_size=60),
        "product": lambda: a @ a.T,
        "inverse": lambda: a.inv(),
        "repartition": lambda: a + HMatrix.identity(size, leaf_size=120),
        "unpack": lambda: native.Tree.unpack(a._tree.pack()),
        "vectors": lambda: (a @ smooth, a.norm(1), a.toarray()),
        "contour": lambda: model.solve(method="contour", leaf_size=4, eps=1e-4).R,
        "arrays": lambda: model.solve().stationary().tail(3),
        "solve": lambda: model.solve(leaf_size=6, eps=1e-4).stationary().decay_rate,
    }


@pytest.mark.parametrize("name", list(operations()))
def test_every_failed_allocation_is_a_memory_error(name, no_leak):
    operation = operations()[name]
    before, attempt = native.live_allocations(), 0
    try:
        for tries in count(1):
            # Under the sanitizer each scratch request allocates, so there are too many to try all.
            attempt += 1 if tries < 400 else tries // 4
            native.fail_allocation(attempt)
            try:
                operation()
                break
            except MemoryError:
                pass
            assert native.live_allocations() == before
    finally:
        native.fail_allocation(0)
    assert attempt > 3


def test_what_cannot_fit_is_refused_at_once():
    size = 600_000
    identity = HMatrix.identity(size, leaf_size=8)
    eye = sp.eye_array(size)
    for request in (
        identity.toarray,
        lambda: identity[:, :],
        lambda: HMatrix.identity(2**31),
        lambda: HMatrix.identity(size, leaf_size=size),
        lambda: HMatrix.from_sparse(sp.coo_array((2**40, 2**40))),
        lambda: HMatrix.from_dense(np.broadcast_to(1.0, (size, size))),
        lambda: gallery.jackson(10**12),
        lambda: QBD(down=2 * eye, local=-3 * eye, up=eye).solve(engine="dense"),
    ):
        with pytest.raises(TooLargeError):
            request()


def test_indices_whose_products_pass_two_to_the_31():
    size = 300_000
    u, v = np.arange(1.0, size + 1), np.arange(size, 0.0, -1)
    a = HMatrix.from_lowrank(u, v, leaf_size=8)
    rows = np.array([size - 1, 0, size - 2, 70_000])
    cols = np.array([0, size - 1, size - 1, 250_000])
    assert np.array_equal(a[rows, cols], u[rows] * v[cols])
    assert (a @ a)[rows, cols] == pytest.approx(u[rows] * (u @ v) * v[cols], rel=1e-9)


def scattered(size):
    rng = np.random.default_rng(0)
    moves = sp.csr_array(
        (np.full(3 * size, 0.1), (np.arange(3 * size) // 3, rng.integers(size, size=3 * size))),
        shape=(size, size),
    )
    return QBD(down=0.5 * sp.eye_array(size), local=moves, up=0.2 * sp.eye_array(size))


def test_sparse_input_without_structure():
    small = scattered(400).solve()
    assert (small.engine, small.converged) == ("dense", True)
    large = scattered(60_000)
    for request in (large.solve, lambda: HMatrix.from_sparse(large.local), lambda: large.drift):
        with pytest.raises(InvalidInputError, match="no low-rank structure"):
            request()


@pytest.mark.parametrize(
    ("size", "engine"), [(30_000, "hodlr"), (2000, "dense"), (100_000, "auto")]
)
def test_an_interrupt_leaves_everything_as_it_was(ctrl_c, size, engine):
    model = gallery.random_banded(size)
    gc.collect()
    allocations, threads = native.live_allocations(), threading.active_count()

    def interrupt_once_running():
        while native.live_allocations() < allocations + 10:
            time.sleep(0.01)
        time.sleep(0.3)
        ctrl_c()

    with threadpool_limits(2):
        before = blas_threads()
        sender = threading.Thread(target=interrupt_once_running)
        sender.start()
        with pytest.raises(KeyboardInterrupt):
            model.solve(steps=None if engine == "auto" else 40, engine=engine)
        sender.join()
        assert blas_threads() == before
    gc.collect()
    assert (native.live_allocations(), threading.active_count()) == (allocations, threads)
    assert QBD(down=2, local=-3, up=1).solve().R[0, 0] == pytest.approx(0.5)


def test_subnormal_numbers_survive_in_the_caller():
    gallery.jackson(300).solve()
    assert (np.array([5e-324]) * 2)[0] > 0


def test_a_blas_of_64_bit_integers_is_refused():
    with pytest.raises(ImportError, match="32-bit"):
        blas.check_signature("void (char *, char *, int64_t *, int64_t *)")
