"""What we do to the process that hosts us: its BLAS threads, and the limits of its container."""

import ctypes
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl
from threadpoolctl import ThreadpoolController, threadpool_limits

from qbdh2 import HMatrix, _machine, gallery
from qbdh2.native import blas, calls

GB = 2**30


def blas_threads():
    libraries = ThreadpoolController().select(internal_api="openblas").lib_controllers
    return {library.num_threads for library in libraries}


@pytest.fixture
def threaded():
    """OpenBLAS at three threads, with threadpoolctl knowing of no thread that set them."""
    libraries = ThreadpoolController().select(internal_api="openblas").lib_controllers
    if {library.threading_layer for library in libraries} != {"pthreads"}:
        pytest.skip("needs an OpenBLAS with one pool of threads for the process")
    counts = [blas._count_of_process(library) for library in libraries]
    before = [count.get() for count in counts]
    for count in counts:
        count.set(3)
    blas.rescan()
    yield
    for count, threads in zip(counts, before, strict=True):
        count.set(threads)


@pytest.fixture
def elsewhere():
    """Calls a function in one other thread, which stays alive between calls."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result(60)


def threads_inside(limit):
    with limit():
        return blas_threads()


def test_limits_work_in_other_threads_after_a_solve(threaded, elsewhere):
    gallery.jackson(60).solve()
    assert elsewhere(threads_inside, blas.single_threaded) == {1}
    assert elsewhere(threads_inside, lambda: threadpool_limits(2)) == {2}
    assert threads_inside(lambda: threadpool_limits(2)) == {2}
    assert blas_threads() == {3}


def test_the_limit_holds_under_that_of_another_thread(threaded, elsewhere):
    with threadpool_limits(2):
        assert elsewhere(threads_inside, blas.single_threaded) == {1}
        assert blas_threads() == {2}
    assert blas_threads() == {3}


def test_the_last_of_overlapping_users_lifts_the_limit(threaded, elsewhere):
    limit = blas.single_threaded()
    with limit:
        elsewhere(limit.__enter__)
    during = blas_threads()
    elsewhere(limit.__exit__)
    assert (during, blas_threads()) == ({1}, {3})


def test_nesting_and_rescanning_keep_the_limit(threaded):
    with blas.single_threaded():
        with blas.single_threaded():
            blas.rescan()
        assert blas_threads() == {1}
    assert blas_threads() == {3}


def test_a_limit_that_ends_during_ours_is_not_brought_back(threaded, elsewhere):
    limit = blas.single_threaded()
    with threadpool_limits(2):
        elsewhere(limit.__enter__)
    elsewhere(limit.__exit__)
    assert blas_threads() == {3}


def test_an_interrupted_scan_leaves_no_trace(threaded, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(threadpoolctl, "ThreadpoolController", interrupt)
        with pytest.raises(KeyboardInterrupt):
            threads_inside(blas.single_threaded)
    assert (threads_inside(blas.single_threaded), blas_threads()) == ({1}, {3})


def threads_inside_and_after():
    return threads_inside(blas.single_threaded), blas_threads()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_threads_that_it_lacks(threaded, elsewhere):
    elsewhere(blas.single_threaded().__enter__)
    try:
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(threads_inside_and_after).get(60) == ({1}, {3})
    finally:
        elsewhere(blas.single_threaded().__exit__)


def library_with_a_count_for_each_thread(api):
    """A stand-in for MKL or an OpenMP build, and its counts. As in MKL, 0 means the default."""
    counts = {}

    def get():
        return counts.get(threading.get_ident(), 0)

    def exchange(threads):
        before, counts[threading.get_ident()] = get(), threads
        return before

    setter = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(exchange)
    symbols = {
        "mkl": {"MKL_Set_Num_Threads_Local": setter},
        "openblas": {
            "omp_set_num_threads": setter,
            "omp_get_max_threads": ctypes.CFUNCTYPE(ctypes.c_int)(get),
        },
    }
    dynlib = SimpleNamespace(**symbols[api])
    return SimpleNamespace(internal_api=api, threading_layer="openmp", dynlib=dynlib), get


def check_counts_of_threads(api):
    """Run in a process of its own, since the core never forgets a library."""
    library, threads = library_with_a_count_for_each_thread(api)
    found = SimpleNamespace(lib_controllers=[library])
    threadpoolctl.ThreadpoolController = lambda: SimpleNamespace(select=lambda **_: found)
    limit = blas.single_threaded()
    with ThreadPoolExecutor(1) as pool:
        with limit:
            assert (threads(), pool.submit(threads).result()) == (1, 0)
            pool.submit(limit.__enter__).result()
            blas.rescan()
        assert (threads(), pool.submit(threads).result()) == (0, 1)
        pool.submit(limit.__exit__).result()
        assert pool.submit(threads).result() == 0

    seen, both_came = {}, threading.Event()
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)
    real_dgemm = prototype(blas.dgemm_address())

    @prototype
    def dgemm(*arguments):
        seen[threading.get_ident()] = threads()
        if len(seen) > 1 or not both_came.wait(30):
            both_came.set()
        real_dgemm(*arguments)

    a = HMatrix.from_dense(np.eye(600), leaf_size=600)._tree
    address = ctypes.cast(dgemm, ctypes.c_void_p).value
    calls.lib.qh_initialize(calls.ffi.cast("void *", address), 0)
    calls._LONG_CALL = 0  # so that neither thread is the one that entered the limit
    assert np.array_equal(a.apply(np.ones((600, 600)), workers=2), np.ones((600, 600)))
    assert list(seen.values()) == [1, 1]
    assert threading.get_ident() not in seen
    assert threads() == 0


def run_python(code):
    setup = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
    command = [sys.executable, "-c", setup + code]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


@pytest.mark.parametrize("api", ["mkl", "openblas"])
def test_counts_of_each_thread_reach_the_workers(api):
    run_python(f"import test_host; test_host.check_counts_of_threads({api!r})")


def test_a_solve_needs_no_posix_calls_and_an_import_no_threadpoolctl():
    printed = run_python(
        "import os, concurrent.futures.thread, scipy.io, scipy.sparse.linalg\n"
        "sys.modules.pop('threadpoolctl', None)  # scipy.io imports it\n"
        "for name in 'register_at_fork', 'sysconf', 'sched_getaffinity':\n"
        "    vars(os).pop(name, None)\n"
        "from qbdh2 import gallery\n"
        "print('threadpoolctl' in sys.modules)\n"
        "print(gallery.jackson(200).solve().stationary().moment(1))\n"
    )
    assert printed[0] == "False"
    assert float(printed[1]) == pytest.approx(5)


def test_the_memory_of_windows(monkeypatch):
    def fill(status):
        assert (ctypes.sizeof(status), ctypes.c_uint32.from_buffer(status).value) == (64, 64)
        ctypes.c_uint64.from_buffer(status, 8).value = 16 * GB
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(_machine, "sys", SimpleNamespace(platform="win32"))
    assert _machine._physical_memory() == 16 * GB


def mount(top, place, kind="cgroup2", options="rw,nsdelegate"):
    return f"30 23 0:26 {top} {place} rw,nosuid shared:4 - {kind} cgroup {options}\n"


def version_1(top):
    return "".join(
        mount(top, f"/cg/{names}", "cgroup", f"rw,{names}")
        for names in ("cpuset", "cpu,cpuacct", "memory")
    )


UNLIMITED = (_machine.MAX_SIZE, 2**62)

# /proc/self/cgroup, /proc/self/mountinfo, the files under /cg, and the cores and bytes allowed.
TREES = {
    "a container under v2": (
        "0::/",
        mount("/", "/cg"),
        {"cpu.max": "150000 100000", "memory.max": GB},
        (2, GB),
    ),
    "nested groups under v2": (
        "0::/slurm/job/step",
        mount("/", "/cg"),
        {
            "slurm/cpu.max": "300000 100000",
            "slurm/memory.max": 8 * GB,
            "slurm/job/cpu.max": "800000 100000",
            "slurm/job/memory.max": 2 * GB,
            "slurm/job/step/cpu.max": "max 100000",
            "slurm/job/step/memory.max": "max",
            "slurm/another_job/memory.max": GB,
        },
        (3, 2 * GB),
    ),
    "nested groups under v1, beside an empty v2": (
        "5:memory:/job/step\n4:cpu,cpuacct:/share\n3:cpuset:/other\n0::/",
        version_1("/") + mount("/", "/cg/unified"),
        {
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/share/cpu.cfs_quota_us": 20000,
            "cpu,cpuacct/share/cpu.cfs_period_us": 50000,
            "memory/job/memory.limit_in_bytes": 3 * GB,
            "memory/job/step/memory.limit_in_bytes": 9223372036854771712,
            "memory/share/memory.limit_in_bytes": GB,
        },
        (1, 3 * GB),
    ),
    "a container under v1, which sees its own subtree": (
        "5:memory:/docker/abc/inner\n4:cpu,cpuacct:/docker/abc",
        version_1("/docker/abc"),
        {
            "cpu,cpuacct/cpu.cfs_quota_us": 400000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 4 * GB,
            "memory/inner/memory.limit_in_bytes": GB,
        },
        (4, GB),
    ),
    "a limit under v1 on a group that the container cannot see": (
        "5:memory:/pod/abc",
        version_1("/pod/abc"),
        {
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/memory.stat": f"rss 7\nhierarchical_memory_limit {GB}\ntotal_rss 7",
        },
        (_machine.MAX_SIZE, GB),
    ),
    "throttling under v2": (
        "0::/user/job",
        mount("/", "/cg"),
        {
            "user/memory.max": "max",
            "user/memory.high": GB,
            "user/job/memory.max": 2 * GB,
            "user/job/memory.high": "max",
        },
        (_machine.MAX_SIZE, GB),
    ),
    "a group named from outside the container": (
        "0::/../outside",
        mount("/", "/cg/inside"),
        {"inside/memory.max": 2 * GB, "outside/memory.max": GB},
        (_machine.MAX_SIZE, 2 * GB),
    ),
    "names with spaces and colons": (
        "0::/a:b c",
        mount("/", r"/cg/my\040groups"),
        {"my groups/a:b c/memory.max": GB},
        (_machine.MAX_SIZE, GB),
    ),
    "no limits": ("0::/", mount("/", "/cg"), {"cpu.max": "max 100000"}, UNLIMITED),
    "nonsense": (
        "what\n0::/",
        "1 2 - cgroup2\n" + mount("/", "/cg"),
        {"cpu.max": "5 0", "memory.max": "1.5G"},
        UNLIMITED,
    ),
}


@pytest.mark.skipif(sys.platform == "win32", reason="these are not names of files there")
@pytest.mark.parametrize("name", TREES)
def test_limits_of_control_groups(name, tmp_path):
    groups, mounts, limits, expected = TREES[name]
    files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for path, text in (files | {f"cg/{path}": text for path, text in limits.items()}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    assert (_machine._core_quota(tmp_path), _machine._memory_quota(tmp_path)) == expected


def test_a_system_without_control_groups(tmp_path):
    assert (_machine._core_quota(tmp_path), _machine._memory_quota(tmp_path)) == UNLIMITED


def test_quotas_bound_what_we_use(monkeypatch):
    monkeypatch.setattr(_machine, "_core_quota", lambda: 1)
    monkeypatch.setattr(_machine, "_memory_quota", lambda: 12345)
    assert (_machine.usable_cores(), _machine.memory_bytes.__wrapped__()) == (1, 12345)
