"""Threads of Python's that take a share in each other's calls to the core. See qh_pool."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar

from .._core import ffi, lib


class Pool:
    def __init__(self) -> None:
        if not (made := lib.qh_new_pool()):
            raise MemoryError("out of memory in qbdh2's core")
        self.pointer = ffi.gc(made, lib.qh_destroy_pool)

    def help_until(self, is_done: Callable[[], bool]) -> None:
        """That is asked again after each `wake`."""
        turn = 0
        while not is_done():
            turn = lib.qh_help(self.pointer, turn)

    def wake(self) -> None:
        lib.qh_end_turn(self.pointer)


# While it is set, this thread's calls start no threads of their own.
current_pool: ContextVar[Pool | None] = ContextVar("pool", default=None)
