"""What a run records of each step, and shows while it goes."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple


class StepRecord(NamedTuple):
    """One step: the inf-norms of the reduced down and up, the largest rank met, and the time."""

    step: int
    down_norm: float
    up_norm: float
    rank: int
    seconds: float


@contextmanager
def progress_bar(shown: bool, title: str, unit: str) -> Iterator[Callable[..., object]]:
    """Yields a function to call after each piece of work, with the number of pieces still known."""
    if not shown:
        yield lambda *_: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=title, unit=unit) as bar:

        def tick(left: int, done: int = 1) -> None:
            bar.total = bar.n + done + left
            bar.update(done)

        yield tick


class Recorder:
    def __init__(
        self, progress: bool, total: int | None = None, title: str = "cyclic reduction"
    ) -> None:
        self.history: list[StepRecord] = []
        self._bar: Any = None
        if progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=total, desc=title, unit="step")
        self._since = time.perf_counter()

    def __enter__(self) -> Recorder:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def record(self, down_norm: float, up_norm: float, rank: int) -> None:
        before, self._since = self._since, time.perf_counter()
        step = len(self.history) + 1
        self.history.append(StepRecord(step, down_norm, up_norm, rank, self._since - before))
        if self._bar is not None:
            status = f"down {down_norm:.1e}, up {up_norm:.1e}, rank {rank}"
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update()
