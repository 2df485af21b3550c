"""The sparse solves at the points of a rule, on the workers of a Dask cluster."""

from __future__ import annotations

import time
from asyncio import CancelledError
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from ..._types import Floats
from ...errors import InvalidInputError, MissingDependencyError, QbdError
from ..law import Complexes
from .crew import Crew
from .pencil import Pencil
from .points import LocalPoints, Rule, Sources

# Factors that were lost are made again up to this many times.
_TRIES = 3
# Seconds to wait for a worker where there is none, and between two looks at them.
_PATIENCE, _LOOK = 10.0, 0.5


def checked_client(client: Any) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise MissingDependencyError(
            "client= needs Dask", 'pip install "dask[distributed]"'
        ) from None
    if not isinstance(client, Client):
        raise InvalidInputError(
            f"client must be a dask.distributed.Client, not a {type(client).__name__}"
        )
    if client.status != "running":
        raise InvalidInputError(f"client is {client.status}, but must be running")
    return client


def _threads(client: Any) -> dict[str, int]:
    """Of each worker, by its address."""
    deadline = time.monotonic() + _PATIENCE
    while not (threads := client.status == "running" and client.nthreads()):
        if client.status != "running" or time.monotonic() > deadline:
            raise QbdError("the Dask cluster has no workers", "start some, or leave out client=")
        time.sleep(_LOOK)
    return dict(sorted(threads.items()))


def memory_of(client: Any) -> float:
    """What the workers may use together, or 0 if they do not say."""
    limits = client.run(
        lambda dask_worker: dask_worker.memory_manager.memory_limit or 0, on_error="ignore"
    )
    return float(len(limits) * min(limits.values(), default=0))


class SpreadPoints:
    """Each worker gets an equal share of the points. A lost share is spread over the others."""

    def __init__(self, client: Any, pencil: Pencil, rule: Rule, kept: bool) -> None:
        self._client, self._pencil, self._rule, self._kept = client, pencil, rule, kept
        self._shares: list[tuple[str, Any]] = []

    def _spread(self) -> None:
        client, threads = self._client, _threads(self._client)
        parts = np.array_split(np.arange(len(self._rule.log_z)), len(threads))
        for (address, count), part in zip(threads.items(), parts, strict=True):
            if len(part):
                rule = Rule(self._rule.log_z[part], self._rule.weights[part])
                (pencil,) = client.scatter(
                    [self._pencil], workers=[address], hash=False, timeout=_PATIENCE
                )
                share = client.submit(
                    LocalPoints,
                    pencil,
                    rule,
                    Crew(count),
                    self._kept,
                    workers=[address],
                    pure=False,
                )
                self._shares.append((address, share))

    def _each(self, method: Callable[[LocalPoints, Sources], Any], sources: Sources) -> list[Any]:
        wait = import_module("distributed").wait
        for turn in range(_TRIES):
            try:
                if not self._shares:
                    self._spread()
                client, tasks = self._client, []
                for address, share in self._shares:
                    (sent,) = client.scatter(
                        [sources], workers=[address], hash=False, timeout=_PATIENCE
                    )
                    tasks.append(client.submit(method, share, sent, workers=[address], pure=False))
                while True:
                    try:
                        wait(tasks, _LOOK)
                        return list(client.gather(tasks))
                    except TimeoutError:
                        if not {address for address, _ in self._shares} <= _threads(client).keys():
                            raise ConnectionError("a worker has gone") from None
            except QbdError:
                raise
            except (Exception, CancelledError) as error:
                self._shares = []
                if turn + 1 == _TRIES:
                    raise QbdError(
                        f"the Dask cluster failed {_TRIES} times, at last with {error!r}",
                        "see the workers' logs; they may have run out of memory",
                    ) from error
        raise AssertionError

    def values(self, sources: Sources) -> Complexes:
        return np.concatenate(self._each(LocalPoints.values, sources))

    def lowest_tiers(self, sources: Sources) -> Floats:
        return np.asarray(np.sum(self._each(LocalPoints.lowest_tiers, sources), axis=0))
