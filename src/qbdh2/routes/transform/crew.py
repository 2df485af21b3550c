"""Threads that share the eliminations and solves at several points."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import TypeVar

import numpy as np

from ..._lazy import lazy
from ...native import blas

Result = TypeVar("Result")

# Below this many numbers, a thread costs more than a task.
_THREADED = 50_000


class Crew:
    """The calling thread, which alone ticks and sees Ctrl-C, and its helpers.

    They last as long as the outermost `with`, since a new thread is slow to find a free core.
    """

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.tick: Callable[[], object] = int
        self._depth = 0
        self._waiting: list[Callable[[], object]] = []

    @lazy
    def _helpers(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.workers - 1)

    def __enter__(self) -> None:
        self._depth += 1

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._waiting = []
            if helpers := vars(self).pop("_helpers", None):
                helpers.shutdown()

    def meanwhile(self, task: Callable[[], Result]) -> Callable[[], Result]:
        """The calling thread does it while helpers begin the next map, or else on demand."""
        self._waiting.append(once := cache(task))
        return once

    def threads_for(self, k: int, count: int) -> int:
        """The last tasks of a map get those that would have none of their own."""
        last = count % self.workers
        return self.workers // last if k >= count - last else 1

    def map(
        self, task: Callable[[int], Result], count: int, size: int, *, in_turn: bool = False
    ) -> list[Result]:
        """For each number below the count. A task goes through about `size` numbers."""
        numbers, results, errors = deque(range(count)), dict[int, Result](), np.geterr()

        def work(tick: Callable[[], object]) -> None:
            try:
                with blas.single_threaded(), np.errstate(**errors):
                    for k in _taken(numbers):
                        results[k] = task(k)
                        tick()
            finally:
                numbers.clear()  # a failure ends the work of the others

        helpers = min(self.workers, count) - 1 if size > _THREADED and not in_turn else 0
        waiting, self._waiting = self._waiting, []
        with self:
            try:
                shares = [self._helpers.submit(work, int) for _ in range(helpers)]
                for own in waiting if shares else ():
                    with suppress(Exception):  # it is raised again if the result is wanted
                        own()
                work(self.tick)
            finally:
                numbers.clear()
            for share in shares:
                share.result()
        return [results[k] for k in range(count)]


def _taken(numbers: deque[int]) -> Iterator[int]:
    """Those that no other thread takes first."""
    with suppress(IndexError):
        while True:
            yield numbers.popleft()
