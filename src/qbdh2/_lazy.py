"""What is filled in on first use, and the lock that lets threads share it."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property as lazy
else:

    class lazy:
        """`cached_property` without the lock that, before Python 3.12, all instances share.

        That lock would serialise solves in different threads, and stay held across a fork.
        """

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute = compute
            self.__doc__ = compute.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


class Guard:
    """A reentrant lock. A copy, and the same object after a fork, start out free."""

    def __init__(self) -> None:
        self._locks = {os.getpid(): threading.RLock()}

    def __reduce__(self) -> tuple[type[Guard], tuple[()]]:
        return Guard, ()

    @property
    def lock(self) -> threading.RLock:
        return self._locks.get(pid := os.getpid()) or self._locks.setdefault(pid, threading.RLock())


__all__ = ["Guard", "lazy"]
