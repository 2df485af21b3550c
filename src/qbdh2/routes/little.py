"""A customer's mean time, which any attempt at the stationary distribution gives."""

from __future__ import annotations

from .._lazy import lazy
from ..errors import OutOfRangeError, UndeterminedError
from .protocol import Attempt, Evidence
from .rewards import THROUGHPUT, Reward


class Little:
    """Until it is among the first `servers`, or for 0 of them until it leaves."""

    is_discrete = False

    def __init__(self, attempt: Attempt, servers: int) -> None:
        self._attempt, self._servers = attempt, servers

    @lazy
    def _throughput(self) -> Evidence:
        if (found := self._attempt.evidence(THROUGHPUT)) == Evidence(0.0, 0.0):
            raise UndeterminedError("no customer is ever admitted, so none has a time")
        if not found.value:
            raise OutOfRangeError("the arrivals are too rare to be seen")
        return found

    @lazy
    def _little(self) -> Evidence:
        """The mean, by Little's law."""
        servers, rate = self._servers, self._throughput
        count = self._attempt.evidence(Reward(1, servers + bool(servers), origin=servers))
        mean = max(count.value, 0) / rate.value
        return Evidence(mean, mean).plus_errors(count, 1 / rate.value).plus_relative_errors(rate)
