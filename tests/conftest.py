import os
import signal

import pytest

from qbdh2.engines import h2lib
from qbdh2.native import tree as native


@pytest.fixture(params=["dense", "hodlr", "h2lib"])
def solve(request):
    """Solve a model on each engine in turn, with leaves small enough to split even tiny blocks."""
    if request.param == "h2lib" and (reason := h2lib.unavailable_reason()):
        pytest.skip(reason)

    def run(model, **options):
        leaf_size = 1 if model.size < 8 else 4 if model.size < 100 else 32
        return model.solve(engine=request.param, leaf_size=leaf_size, **options)

    return run


@pytest.fixture(params=native.KERNELS)
def kernels(request):
    """Each set of inner loops in turn, as far as the processor has them."""
    wanted = native.KERNELS.index(request.param)
    try:
        if native.select_kernels(allow_avx2=wanted > 0, allow_avx512=wanted > 1) != wanted:
            pytest.skip(f"this processor has no {request.param}")
        yield
    finally:
        native.select_kernels(allow_avx2=True)


@pytest.fixture
def ctrl_c():
    """A test run in the background inherits an ignored SIGINT."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, handler)
