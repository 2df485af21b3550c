"""SciPy's BLAS: its address for the core, and its threads."""

from __future__ import annotations

import ctypes
import os
import re
import threading
from typing import Any, NamedTuple

from scipy.linalg import cython_blas

from .._core import ffi, lib

_DGEMM_SIGNATURE = (
    "void (char *, char *, int *, int *, int *, double *, double *, int *, double *, int *, "
    "double *, double *, int *)"
)


def dgemm_address() -> int:
    capsule = cython_blas.__pyx_capi__["dgemm"]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    name = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    check_signature(name.decode())
    return int(get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name))


def check_signature(signature: str) -> None:
    if re.sub(r"__pyx_t_\w+_d\b", "double", signature) != _DGEMM_SIGNATURE:
        raise ImportError(
            "qbdh2 needs a SciPy whose cython_blas takes 32-bit integers, as those on PyPI do, "
            f"but this one declares dgemm as {signature}"
        )


class _Count(NamedTuple):
    """The functions that read and write one library's number of threads."""

    get: Any
    set: Any


def _function(library: Any, name: str, result: Any = ctypes.c_int) -> Any:
    """It keeps the GIL, which under contention takes milliseconds to get back."""
    address = ctypes.cast(getattr(library.dynlib, name), ctypes.c_void_p).value
    return ctypes.PYFUNCTYPE(result)(address or 0)


def _count_of_thread(library: Any) -> _Count | None:
    """The calling thread's own count, if there is one. Without `get`, `set` returns the old one."""
    if library.internal_api == "mkl":
        return _Count(None, _function(library, "MKL_Set_Num_Threads_Local"))
    openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    if openmp and hasattr(library.dynlib, "omp_set_num_threads"):
        get = _function(library, "omp_get_max_threads")
        return _Count(get, _function(library, "omp_set_num_threads", None))
    return None


def _count_of_process(library: Any) -> _Count:
    if library.internal_api == "openblas":
        # Not through threadpoolctl 3.8, which obeys only the first thread that sets this count.
        for name in library.check_symbols:
            if hasattr(library.dynlib, name):
                setter = _function(library, name.replace("_get_", "_set_"), None)
                return _Count(_function(library, name), setter)
    return _Count(library.get_num_threads, library.set_num_threads)


def _scan() -> tuple[list[_Count], list[_Count]]:
    """The counts of the process, and those of each thread, which the core is told of."""
    from threadpoolctl import ThreadpoolController

    shared, private = [], []
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        if count := _count_of_thread(library):
            private.append(count)
            addresses = (ctypes.cast(function, ctypes.c_void_p).value or 0 for function in count)
            lib.qh_hold_blas_threads(*(ffi.cast("void *", address) for address in addresses))
        else:
            shared.append(_count_of_process(library))
    return shared, private


class _SingleThreaded:
    """Each thread limits its own counts. Those of the process are limited by the first thread
    to come, and lifted by the last to go."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._depths: dict[int, int] = {}
        self._counts: tuple[list[_Count], list[_Count]] | None = None
        self._shared_before: list[tuple[_Count, int]] = []
        self._private_before: dict[int, list[tuple[_Count, int]]] = {}

    def __enter__(self) -> None:
        thread = threading.get_ident()
        if thread in self._depths:
            self._depths[thread] += 1
            return
        try:
            with self._lock:
                self._depths[thread] = 1
                self._limit(thread, shared_too=len(self._depths) == 1)
        except BaseException:
            self._lift(thread)
            raise

    def __exit__(self, *_: object) -> None:
        thread = threading.get_ident()
        if self._depths[thread] > 1:
            self._depths[thread] -= 1
        else:
            self._lift(thread)

    def _limit(self, thread: int, shared_too: bool) -> None:
        if self._counts is None:
            self._counts, shared_too = _scan(), True
        shared, private = self._counts
        if private and thread in self._depths:
            before = self._private_before.setdefault(thread, [])
            for count in private:
                before.append((count, count.get() if count.get else count.set(1)))
                count.set(1)
        for count in shared if shared_too else ():
            threads = count.get()
            if threads not in (1, None):
                self._shared_before.append((count, threads))
                count.set(1)

    def _lift(self, thread: int) -> None:
        with self._lock:
            self._depths.pop(thread, None)
            while self._shared_before and not self._depths:
                count, threads = self._shared_before[-1]
                if count.get() == 1:  # or else the user has set another meanwhile, which stands
                    count.set(threads)
                self._shared_before.pop()
        if self._private_before:
            for count, threads in reversed(self._private_before.pop(thread, ())):
                count.set(threads)

    def rescan(self) -> None:
        with self._lock:
            self._counts = None
            if self._depths:
                self._limit(threading.get_ident(), shared_too=True)

    def forget_other_threads(self) -> None:
        self._lock = threading.RLock()
        for thread in self._depths.keys() | self._private_before.keys():
            if thread != threading.get_ident():
                self._depths.pop(thread, None)
                self._private_before.pop(thread, None)


_limit = _SingleThreaded()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.forget_other_threads)


def single_threaded() -> _SingleThreaded:
    """Hold every loaded BLAS at one thread: ours are over subtrees, and give the same bits."""
    return _limit


def rescan() -> None:
    """Take in the BLAS libraries that were loaded since the first use."""
    _limit.rescan()
