"""Threads that share the eliminations and solves at several points."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np

from ...native import blas
from ...native.pool import Pool, current_pool

Result = TypeVar("Result")

# Below this many numbers, a thread costs more than a task.
_THREADED = 50_000
# As in the core, since OpenBLAS has buffers for a limited number of callers.
_MOST_THREADS = 128


class _Map(Generic[Result]):
    """Each task goes to the first thread that is free."""

    def __init__(self, task: Callable[[int], Result], count: int) -> None:
        self._task, self.count, self._errors = task, count, np.geterr()
        self._numbers, self._results = deque(range(count)), dict[int, Result]()
        self._failure: BaseException | None = None

    def _taken(self) -> Iterator[int]:
        with suppress(IndexError):
            while True:
                yield self._numbers.popleft()

    def work(self, tick: Callable[[], object]) -> None:
        with blas.single_threaded(), np.errstate(**self._errors):
            for k in self._taken():
                self._results[k] = self._task(k)
                tick()

    def work_as_helper(self) -> None:
        try:
            self.work(int)
        except BaseException as error:
            self.give_up()
            self._failure = error

    def give_up(self) -> None:
        self._numbers.clear()

    def is_done(self) -> bool:
        return self._failure is not None or len(self._results) == self.count

    def results(self) -> list[Result]:
        if self._failure is not None:
            raise self._failure
        return [self._results[k] for k in range(self.count)]


class _Helpers:
    """One that has no task of its own takes a share in the others' calls to the core."""

    def __init__(self) -> None:
        self.pool, self._is_closed = Pool(), False
        self._threads, self._invitations = list[threading.Thread](), deque[_Map[Any]]()

    def grow_to(self, count: int) -> None:
        with suppress(RuntimeError):  # no thread to be had
            while len(self._threads) < count:
                (thread := threading.Thread(target=self._serve, daemon=True)).start()
                self._threads.append(thread)

    def _serve(self) -> None:
        current_pool.set(self.pool)
        self.pool.help_until(self._is_dismissed)

    def _is_dismissed(self) -> bool:
        """After it has worked on any map that it is invited to."""
        with suppress(IndexError):
            while True:
                (own := self._invitations.popleft()).work_as_helper()
                if own.is_done():
                    self.pool.wake()
        return self._is_closed

    def invite(self, own: _Map[Any]) -> None:
        self._invitations.extend([own] * min(own.count, len(self._threads)))
        self.pool.wake()

    def close(self) -> None:
        self._is_closed = True
        self.pool.wake()
        for thread in self._threads:
            thread.join()


class Crew:
    """The calling thread, which alone ticks and sees Ctrl-C, and its helpers.

    They last as long as the outermost `with`, since a new thread is slow to find a free core.
    """

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.tick: Callable[[], object] = int
        self._depth = 0
        self._waiting: list[Callable[[], object]] = []
        self._helpers: _Helpers | None = None

    def __enter__(self) -> None:
        self._depth += 1

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            helpers, self._helpers, self._waiting = self._helpers, None, []
            if helpers:
                current_pool.set(None)
                helpers.close()

    def meanwhile(self, task: Callable[[], Result]) -> Callable[[], Result]:
        """The calling thread does it while helpers begin the next map, or else on demand."""
        self._waiting.append(once := cache(task))
        return once

    def map(
        self, task: Callable[[int], Result], count: int, size: int, *, in_turn: bool = False
    ) -> list[Result]:
        """For each number below the count. A task goes through about `size` numbers."""
        own, waiting, self._waiting = _Map(task, count), self._waiting, []
        with self:
            helpers = self._helpers_for(count * (size // _THREADED))
            try:
                if helpers and not in_turn:
                    helpers.invite(own)
                    for side_task in waiting:
                        with suppress(Exception):  # it is raised again if the result is wanted
                            side_task()
                own.work(self.tick)
            finally:
                own.give_up()
            if helpers:
                helpers.pool.help_until(own.is_done)
        return own.results()

    def _helpers_for(self, shares: int) -> _Helpers | None:
        if (threads := min(self.workers, shares, _MOST_THREADS)) > 1:
            self._helpers = self._helpers or _Helpers()
            current_pool.set(self._helpers.pool)
            self._helpers.grow_to(threads - 1)
        return self._helpers
