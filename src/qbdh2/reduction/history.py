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


# The bars that are open, the newest last.
_BARS: list[Any] = []


@contextmanager
def _bar(title: str, unit: str, total: int | None = None) -> Iterator[Any]:
    """One shows at a time: it takes the line of any other of ours, and is erased in the end."""
    from tqdm.auto import tqdm

    line = next((abs(own.pos) for own in _BARS[-1:] if not own.disable), None)
    with tqdm(total=total, desc=title, unit=unit, leave=False, position=line) as bar:
        _BARS.append(bar)
        try:
            yield bar
            bar.refresh()
        finally:
            _BARS[:] = [own for own in _BARS if own is not bar]


@contextmanager
def progress_bar(shown: bool, title: str, unit: str) -> Iterator[Callable[..., object]]:
    """Yields a function to call after each piece of work, with the number of pieces still known."""
    if not shown:
        yield lambda *_: None
        return
    with _bar(title, unit) as bar:

        def tick(left: int, done: int = 1) -> None:
            bar.total = bar.n + done + left
            bar.update(done)

        yield tick


class Recorder:
    def __init__(
        self, progress: bool, total: int | None = None, title: str = "cyclic reduction"
    ) -> None:
        self.history: list[StepRecord] = []
        self._showing = _bar(title, "step", total) if progress else None
        self._bar: Any = None
        self._since = time.perf_counter()

    def __enter__(self) -> Recorder:
        if self._showing is not None:
            self._bar, self._since = self._showing.__enter__(), time.perf_counter()
        return self

    def __exit__(self, *failure: Any) -> None:
        if self._showing is not None:
            self._showing.__exit__(*failure)

    def record(self, down_norm: float, up_norm: float, rank: int) -> None:
        before, self._since = self._since, time.perf_counter()
        step = len(self.history) + 1
        self.history.append(StepRecord(step, down_norm, up_norm, rank, self._since - before))
        if self._bar is not None:
            status = f"down {down_norm:.1e}, up {up_norm:.1e}, rank {rank}"
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update()
