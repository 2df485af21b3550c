"""A bound on the threads of SciPy's `mmread`, which would start one for each CPU of the host."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.io


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    # threadpoolctl sees only libraries that are loaded, and SciPy loads this one on first use.
    scipy.io.mminfo(io.BytesIO(b"%%MatrixMarket matrix array real general\n1 1\n0\n"))
    return ThreadpoolController().select(internal_api="scipy_mmio")


@contextmanager
def reading_threads(most: int) -> Iterator[None]:
    """A tighter bound that is already in force stays. To SciPy, 0 means no bound."""
    bounds = [library["num_threads"] or most for library in _controller().info()]
    with _controller().limit(limits=min([most, *bounds])):
        yield
