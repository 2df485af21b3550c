"""How the core is called: arrays as pointers, statuses as errors, threads and Ctrl-C."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core import ffi, lib
from .._types import Floats
from ..errors import HighRankError, OutOfRangeError, SingularMatrixError
from . import blas
from .pool import current_pool

# Calls above this many operations run beside the main thread, which stays free for Ctrl-C.
_LONG_CALL = 1e9
# Below this size no product is large enough for BLAS to start threads.
_UNTHREADED_SIZE = 48

_DOUBLES, _INTEGERS = ffi.typeof("double[]"), ffi.typeof("int64_t[]")
_CONTROL = ffi.typeof("qh_control *")


_FAILURES: dict[int, tuple[type[Exception], str]] = {
    lib.QH_NO_MEMORY: (MemoryError, "out of memory in qbdh2's core"),
    lib.QH_SINGULAR: (SingularMatrixError, "the matrix or one of its diagonal blocks is singular"),
    lib.QH_NOT_FINITE: (
        OutOfRangeError,
        "the result overflows double precision; rescale the input",
    ),
    lib.QH_HIGH_RANK: (HighRankError, "an off-diagonal block does not have low rank"),
}


def doubles(array: Floats | None) -> Any:
    if array is None:
        return ffi.NULL
    return ffi.from_buffer(_DOUBLES, np.ascontiguousarray(array, np.float64))


def integers(array: Any) -> Any:
    if array is None:
        return ffi.NULL
    return ffi.from_buffer(_INTEGERS, np.ascontiguousarray(array, np.int64))


def small_integers(array: Any) -> Any:
    return ffi.from_buffer("int32_t[]", np.ascontiguousarray(array, np.int32))


def pointer(array: Any) -> Any:
    """To a contiguous array of any type, which the caller must keep alive."""
    return ffi.cast("void *", ffi.from_buffer(array))


def pointing(struct: Any, owner: object, names: Iterable[str]) -> Any:
    """The struct, for one call, with its fields of these names set to the owner's arrays.

    A pointer that was kept would dangle if Ctrl-C came while its array was being replaced.
    """
    for name in names:
        setattr(struct, name, pointer(getattr(owner, name)))
    return struct


def check(status: int) -> None:
    if status:
        kind, message = _FAILURES[status]
        raise kind(message)


def _run_beside(function: Any, control: Any, arguments: tuple[Any, ...], owners: object) -> int:
    statuses: list[int] = []
    finished = threading.Event()

    def work(_owners: object) -> None:
        # The thread holds the operands, so a second Ctrl-C cannot free them under it.
        statuses.append(function(control, *arguments))
        finished.set()

    thread = threading.Thread(target=work, args=(owners,))
    try:
        thread.start()
        while not finished.wait(0.1):
            pass
    except RuntimeError:  # no thread to be had
        return int(function(control, *arguments))
    except BaseException:
        lib.qh_cancel(control)
        raise
    finally:
        if thread.is_alive():
            thread.join()
    return statuses[0]


def call(
    function: Any,
    arguments: tuple[Any, ...],
    size: int,
    cost: float,
    workers: int = 1,
    owners: object = None,
) -> None:
    if size <= _UNTHREADED_SIZE and cost < _LONG_CALL:
        return check(function(ffi.new(_CONTROL), *arguments))
    pool = current_pool.get()
    control = ffi.new(_CONTROL, (workers, 0, pool.pointer if pool else ffi.NULL))
    with blas.single_threaded():
        if cost > _LONG_CALL and threading.current_thread() is threading.main_thread():
            return check(_run_beside(function, control, arguments, (owners, pool)))
        return check(function(control, *arguments))
