"""Time and memory at ten times the size, memory over many solves, and the wait after Ctrl-C."""

from __future__ import annotations

import os
import signal
import threading
import time

from common import STEPS, in_new_process, markdown, memory_bytes, parser, setting, timed

from qbdh2 import gallery


def one_solve(size: int) -> tuple[float, int, int]:
    """Seconds, the peak memory that the solve adds, and G.nbytes."""
    model = gallery.random_banded(size)
    before = memory_bytes("VmRSS")
    seconds, solution = timed(lambda: model.solve(eps=1e-12, steps=STEPS, workers=1))
    return seconds, memory_bytes() - before, solution.G.nbytes


def repeated_solves(size: int) -> list[int]:
    model, resident = gallery.jackson(size), []
    for _ in range(200):
        model.solve().stationary()
        resident.append(memory_bytes("VmRSS"))
    return resident


def interrupt_delay(size: int, engine: str, after: float) -> float:
    model, sent = gallery.random_banded(size), []

    def interrupt() -> None:
        sent.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(after, interrupt).start()
    try:
        while True:
            model.solve(steps=STEPS, engine=engine)
    except KeyboardInterrupt:
        return time.perf_counter() - sent[0]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    sizes = (200, 2000) if quick else (12_800, 128_000)
    small, large, again = (in_new_process(one_solve, size) for size in (*sizes, sizes[0]))
    small = min(small, again)
    rows = [
        (
            f"m = {size:,}",
            f"{seconds:.2f} s; peak {peak / 1e6:.0f} MB, {peak / g:.1f} times G.nbytes",
        )
        for size, (seconds, peak, g) in zip(sizes, (small, large), strict=True)
    ]
    rows.append(("Ratio of the times", f"{large[0] / small[0]:.1f}"))
    size = 20 if quick else 1000
    resident = in_new_process(repeated_solves, size)
    after = ", ".join(f"{resident[k - 1] / 1e6:.1f}" for k in (20, 100, 200))
    rows.append((f"Resident after 20, 100 and 200 solves, m = {size:,}", f"{after} MB"))
    for size, engine in [(500, "hodlr")] if quick else [(500_000, "hodlr"), (6000, "dense")]:
        delay = in_new_process(interrupt_delay, size, engine, 0.1 if quick else 12.0)
        rows.append((f"Ctrl-C, {engine} engine, m = {size:,}", f"{delay:.2f} s"))
    print(markdown(["Measure", "Result"], rows))
    print(setting())


if __name__ == "__main__":
    main()
