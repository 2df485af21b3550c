"""SciPy's BLAS: its address for the core, and its threads."""

from __future__ import annotations

import ctypes
import os
import re
import threading
from typing import Any

from scipy.linalg import cython_blas
from threadpoolctl import ThreadpoolController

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


class _SingleThreaded:
    """The limit is process-wide, so the first user to come sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._users: dict[int, int] = {}
        self._libraries: list[Any] | None = None
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        thread = threading.get_ident()
        with self._lock:
            first = not self._users
            self._users[thread] = self._users.get(thread, 0) + 1
            if first:
                try:
                    self._limit()
                except BaseException:
                    self.__exit__()
                    raise

    def __exit__(self, *_: object) -> None:
        thread = threading.get_ident()
        with self._lock:
            self._users[thread] -= 1
            if not self._users[thread]:
                del self._users[thread]
                self._lift_if_unused()

    def _limit(self) -> None:
        if self._libraries is None:
            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        for library in self._libraries:
            threads = library.get_num_threads()
            if threads not in (None, 1):
                self._before.append((library, threads))
                library.set_num_threads(1)

    def _lift_if_unused(self) -> None:
        while self._before and not self._users:
            library, threads = self._before[-1]
            library.set_num_threads(threads)
            self._before.pop()

    def rescan(self) -> None:
        with self._lock:
            self._libraries = None
            if self._users:
                self._limit()

    def forget_other_threads(self) -> None:
        self._lock = threading.RLock()
        survivor = threading.get_ident()
        self._users = {thread: n for thread, n in self._users.items() if thread == survivor}


_limit = _SingleThreaded()
os.register_at_fork(after_in_child=_limit.forget_other_threads)


def single_threaded() -> _SingleThreaded:
    """Hold every loaded BLAS at one thread: ours are over subtrees, and give the same bits."""
    return _limit


def rescan() -> None:
    """Take in the BLAS libraries that were loaded since the first use."""
    _limit.rescan()
