"""The laws of a customer's time, one for each attempt at the stationary distribution."""

from __future__ import annotations

from typing import Any

from ..errors import OutOfRangeError, QbdError
from .law import Law
from .levels.attempt import LevelAttempt
from .levels.times.stay import Stay
from .little import Little
from .protocol import Attempt, Evidence, Route, Rung


class _Mean(Little):
    def moment(self, k: int) -> Evidence:
        return self._little if k == 1 else self.positive

    @property
    def positive(self) -> Any:
        raise OutOfRangeError('only method="levels" gives more than the mean')


class StayRoute:
    def __init__(self, stationary: Route[Attempt], servers: int) -> None:
        self._stationary, self._servers = stationary, servers
        self._made: dict[Rung, Any] = {}
        self.name, self.efforts = stationary.name, stationary.efforts
        self.has_cut = stationary.has_cut

    def attempt(self, rung: Rung) -> Law | QbdError | None:
        if (made := self._stationary.attempt(rung)) is None or isinstance(made, QbdError):
            return made
        law = (
            Stay(made, self._servers)
            if isinstance(made, LevelAttempt)
            else _Mean(made, self._servers)
        )
        return self._made.setdefault(rung, law)  # type: ignore[no-any-return]
