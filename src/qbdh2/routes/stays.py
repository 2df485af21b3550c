"""The laws of a customer's time, one for each attempt at the stationary distribution."""

from __future__ import annotations

from ..errors import QbdError
from .law import Law
from .levels.attempt import LevelAttempt
from .levels.times.stay import Stay
from .protocol import Attempt, Route, Rung
from .time.tagged import Tagged


class StayRoute:
    def __init__(self, stationary: Route[Attempt], servers: int, progress: bool) -> None:
        self._stationary, self._options = stationary, (servers, progress)
        self._made: dict[Rung, Law] = {}
        self.name, self.efforts = stationary.name, stationary.efforts
        self.has_cut = stationary.has_cut

    def attempt(self, rung: Rung) -> Law | QbdError | None:
        if (made := self._stationary.attempt(rung)) is None or isinstance(made, QbdError):
            return made
        if rung not in self._made:
            law = Stay(made, *self._options) if isinstance(made, LevelAttempt) else None
            self._made[rung] = law or Tagged(made, *self._options)
        return self._made[rung]
