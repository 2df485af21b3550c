"""The H2Lib engine, operation by operation, against dense algebra."""

import gc
import os
import runpy
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from qbdh2.engines import h2lib
from qbdh2.engines.h2lib import H2LibEngine
from qbdh2.errors import (
    EngineUnavailableError,
    InvalidInputError,
    OutOfRangeError,
    SingularMatrixError,
)
from qbdh2.native.packed import Leaf, Packed, regions
from qbdh2.native.tree import Tree

REASON = h2lib.unavailable_reason()
needs_h2lib = pytest.mark.skipif(REASON is not None, reason=REASON or "")

# (size, leaf size). In (17, 8), (33, 4) and (67, 16) a leaf lies beside a block that splits.
SHAPES = [(1, 1), (1, 8), (2, 1), (3, 1), (7, 1), (9, 9), (9, 2**40), (17, 8), (33, 4), (67, 16)]
BANDS = [0, 1, 3, 100]


def to_tree(dense, leaf_size):
    """An exact tree, in which each block keeps only the span of its nonzero rows and columns."""
    table, values = [], []
    for rows, cols in regions(len(dense), leaf_size):
        block = dense[rows.start : rows.stop, cols.start : cols.stop]
        if rows == cols:
            values.append(block.ravel())
        elif block.any():
            i, j = block.nonzero()
            u = block[i.min() : i.max() + 1, j.min() : j.max() + 1]
            height, width = u.shape
            table.append((width, rows[i.min()], height, cols[j.min()], width))
            values += [u.ravel(), np.eye(width).ravel()]
        else:
            table.append((0, rows.start, 0, cols.start, 0))
    table = np.array(table, dtype=np.int64).reshape(-1, 5)
    return Tree.unpack(Packed(len(dense), leaf_size, table, np.concatenate(values)))


def load(engine, dense):
    return engine.load(to_tree(np.asarray(dense, dtype=float), engine.leaf_size))


def to_dense(engine, a):
    packed = engine.store(a).pack()
    packed.check()
    dense = np.zeros((packed.size, packed.size))
    for block in packed.blocks():
        if isinstance(block, Leaf):
            dense[np.ix_(*block.region)] = block.entries
        else:
            rows = slice(block.row_start, block.row_start + len(block.u))
            cols = slice(block.col_start, block.col_start + len(block.v))
            dense[rows, cols] = block.u @ block.v.T
    return dense


def banded(size, band, seed):
    entries = np.random.default_rng(seed).uniform(-1, 1, (size, size))
    return np.triu(np.tril(entries, band), -band)


def dominant(size, band, seed):
    a = banded(size, band, seed)
    return a + np.diag(1 + np.abs(a).sum(axis=1))


def assert_close(actual, expected, tolerance=1e-13):
    assert actual.shape == expected.shape
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


def settled_count():
    """The live objects, less those that only the traceback of an earlier test holds."""
    gc.collect()
    return h2lib.live_objects()


@pytest.fixture(params=SHAPES, ids=str)
def engine(request, capfd):
    size, leaf_size = request.param
    yield H2LibEngine(size, 1e-15, leaf_size)
    # BLAS and LAPACK report a bad argument only by printing.
    assert tuple(capfd.readouterr()) == ("", "")


@needs_h2lib
@pytest.mark.parametrize("band", BANDS)
class TestAgainstDense:
    def test_round_trip_and_measures(self, engine, band):
        a = banded(engine.size, band, 0)
        loaded = load(engine, a)
        assert_close(to_dense(engine, loaded), a, 1e-16)
        assert engine.norm(loaded) == pytest.approx(np.abs(a).sum(axis=1).max(), rel=1e-14)
        splits = engine.size > engine.leaf_size
        assert engine.rank(loaded) == splits * min(band, (engine.size + 1) // 2)

    def test_combine(self, engine, band):
        a, b, c = (
            banded(engine.size, band, 0),
            banded(engine.size, 2, 1),
            dominant(engine.size, 0, 2),
        )
        x, y, z = (load(engine, each) for each in (a, b, c))
        for terms, expected in [
            ([], 0 * a),
            ([(0.0, x, y)], 0 * a),
            ([(-2.5, x, None)], -2.5 * a),
            ([(2.0, x, None), (-3.0, y, None), (1.0, z, None)], 2 * a - 3 * b + c),
            ([(-0.5, x, x)], -0.5 * a @ a),
            ([(2.0, x, y), (0.5, x, None), (-3.0, z, x)], 2 * a @ b + 0.5 * a - 3 * c @ a),
        ]:
            assert_close(to_dense(engine, engine.combine(terms)), expected)
        assert_close(to_dense(engine, x), a, 1e-16)

    @pytest.mark.parametrize("other_band", [0, 2, 100])
    def test_divide(self, engine, band, other_band):
        a, b = dominant(engine.size, band, 0), banded(engine.size, other_band, 1)
        x, y = load(engine, a), load(engine, b)
        quotient = engine.divide(engine.factor(x), y, -2.0)
        assert_close(to_dense(engine, quotient), -2 * np.linalg.solve(a, b))
        assert_close(to_dense(engine, x), a, 1e-16)
        assert_close(to_dense(engine, y), b, 1e-16)

    @pytest.mark.parametrize("count", [0, 1, 3])
    def test_apply_and_solve(self, engine, band, count):
        a = dominant(engine.size, band, 0)
        x = np.random.default_rng(1).normal(size=(engine.size, count))
        before, loaded = x.copy(), load(engine, a)
        assert_close(engine.apply(loaded, x), a @ x)
        assert_close(engine.solve(engine.factor(loaded), x), np.linalg.solve(a, x))
        assert np.array_equal(x, before)

    def test_add_to_diagonal(self, engine, band):
        a, values = banded(engine.size, band, 0), np.arange(2.0 * engine.size)[::2]
        loaded = load(engine, a)
        engine.add_to_diagonal(loaded, values)
        assert_close(to_dense(engine, loaded), a + np.diag(values))


@needs_h2lib
class TestFailures:
    @pytest.mark.parametrize("where", [0, 0.5, 1])
    def test_zero_pivot_raises_and_leaks_nothing(self, engine, where):
        a = dominant(engine.size, 1, 0)
        row = int(where * (engine.size - 1))
        a[:, row] = a[row] = 0
        loaded = load(engine, a)
        before = settled_count()
        with pytest.raises(SingularMatrixError):
            engine.factor(loaded)
        assert h2lib.live_objects() == before
        assert_close(to_dense(engine, engine.combine([(1.0, loaded, loaded)])), a @ a)

    @pytest.mark.parametrize("leaf_size", [1, 2])
    @pytest.mark.parametrize("pivot", [0.0, 1e-18])
    def test_a_matrix_that_needs_pivoting_is_refused(self, leaf_size, pivot):
        engine = H2LibEngine(2, 1e-12, leaf_size)
        with pytest.raises(SingularMatrixError, match="pivoting"):
            engine.factor(load(engine, [[pivot, 1], [1, 1]]))

    def test_overflow_raises_and_leaks_nothing(self, engine):
        a = dominant(engine.size, 2, 0)
        huge, factors = load(engine, 1e200 * a), engine.factor(load(engine, 1e-200 * a))
        vector = np.full((engine.size, 1), 1e200)
        before = settled_count()
        for operation, *arguments in [
            (engine.combine, [(1.0, huge, huge)]),
            (engine.combine, [(1e200, huge, None)]),
            (engine.combine, [(1.0, huge, None), (1e200, huge, None)]),
            (engine.combine, [(np.nan, huge, None)]),
            (engine.combine, [(np.inf, huge, huge)]),
            (engine.divide, factors, huge),
            (engine.apply, huge, vector),
            (engine.apply, huge, np.nan * vector),
            (engine.solve, factors, vector),
            (engine.add_to_diagonal, huge, np.full(engine.size, np.inf)),
        ]:
            with pytest.raises(OutOfRangeError):
                operation(*arguments)
            assert h2lib.live_objects() == before

    def test_overflow_off_the_diagonal_is_not_truncated_away(self):
        engine = H2LibEngine(8, 1e-12, 4)
        a = np.eye(8)
        a[:4, 4:] = 4e307
        loaded = load(engine, a)
        for terms in [[(1.0, loaded, None)] * 2, [(1e9, loaded, loaded)]]:
            with pytest.raises(OutOfRangeError):
                engine.combine(terms)

    def test_a_failed_allocation_raises_and_leaks_nothing(self):
        engine = H2LibEngine(2**30, 1e-12, 2**29)
        before = settled_count()
        with pytest.raises(MemoryError):
            engine.combine([])
        assert h2lib.live_objects() == before

    @pytest.mark.parametrize(
        "arguments", [(0, 0.1, 4), (2**31, 0.1, 4), (4, np.nan, 4), (4, -1.0, 4), (4, 0.1, 0)]
    )
    def test_bad_settings(self, arguments):
        with pytest.raises(InvalidInputError):
            H2LibEngine(*arguments)

    def test_operands_that_do_not_fit(self):
        engine = H2LibEngine(8, 1e-12, 2)
        a = load(engine, np.eye(8))
        for operation, *arguments in [
            (engine.load, to_tree(np.eye(9), 2)),
            (engine.load, to_tree(np.eye(8), 4)),
            (engine.apply, a, np.ones((7, 1))),
            (engine.add_to_diagonal, a, np.ones(7)),
            (H2LibEngine(8, 1e-12, 2).factor, a),
        ]:
            with pytest.raises(InvalidInputError):
                operation(*arguments)


def inverse_squared(eps=1e-14, scale=1.0):
    engine = H2LibEngine(67, eps, 8)
    factors = engine.factor(load(engine, scale * dominant(67, 6, 0)))
    inverse = engine.divide(factors, load(engine, np.eye(67)))
    result = engine.combine([(1.0, inverse, inverse)])
    return to_dense(engine, result), engine.rank(result)


@needs_h2lib
class TestWholeComputations:
    def test_truncation_is_relative(self):
        exact, full_rank = inverse_squared()
        rough, rank = inverse_squared(eps=1e-4)
        assert_close(rough, exact, 1e-4)
        assert rank < full_rank
        assert inverse_squared(eps=1e-4, scale=2.0**100)[1] == rank

    def test_everything_is_freed_and_timed(self):
        objects, seconds = settled_count(), h2lib.seconds_inside()
        inverse_squared()
        assert h2lib.live_objects() == objects
        assert h2lib.seconds_inside() > seconds

    def test_threads_agree_while_others_fail(self):
        def work(index):
            if index % 3 == 0:
                with pytest.raises(SingularMatrixError):
                    inverse_squared(scale=0.0)
            return inverse_squared()[0]

        before = settled_count()
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(work, range(24)))
        for result in results:
            assert_close(result, results[0])
        assert h2lib.live_objects() == before

    @pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
    def test_fork_while_another_thread_computes(self):
        engine = H2LibEngine(200, 1e-14, 8)
        a, done = load(engine, dominant(200, 20, 0)), threading.Event()

        def work():
            while not done.is_set():
                engine.combine([(1.0, a, a)])

        with engine.running(), ThreadPoolExecutor(1) as pool:
            future = pool.submit(work)
            try:
                time.sleep(0.05)
                child = os.fork()
                if child == 0:
                    try:
                        signal.signal(signal.SIGALRM, signal.SIG_DFL)
                        signal.alarm(60)
                        engine.factor(a)
                        os._exit(0)
                    finally:
                        os._exit(1)
            finally:
                done.set()
            future.result()
        assert os.waitpid(child, 0)[1] == 0


def test_a_missing_extension_names_the_remedy(monkeypatch):
    monkeypatch.setattr(h2lib, "_cause", "qbdh2 was installed without H2Lib")
    with pytest.raises(EngineUnavailableError, match="H2LIB_DIR"):
        H2LibEngine(4, 1e-12, 2)


@pytest.mark.skipif(sys.platform != "linux", reason="the builder refuses the platform first")
@pytest.mark.parametrize(
    ("header", "library", "message"),
    [
        (False, None, "no harith2.h"),
        (True, None, "no libh2.a"),
        (True, b"", "not a complete static library"),
        (True, b"!<arch>\nzgemm_\0dgemm_\0", "complex numbers"),
        (True, b"!<arch>\nsgemm_\0", "single precision"),
        (True, b"!<arch>\n", "without BLAS"),
    ],
)
def test_the_builder_refuses_unsuitable_folders(tmp_path, monkeypatch, header, library, message):
    if header:
        (tmp_path / "harith2.h").touch()
    if library is not None:
        (tmp_path / "libh2.a").write_bytes(library)
    monkeypatch.setenv("H2LIB_DIR", str(tmp_path))
    with pytest.raises(SystemExit, match=message):
        runpy.run_path(str(Path(__file__).parents[2] / "cbuild" / "build_h2lib.py"))
