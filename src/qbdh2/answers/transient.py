"""The chain at a time, as users see it: arguments checked, and doubt told."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _gate
from .._gate import DEFAULT_EPS
from .._lazy import Guard
from .._types import Floats
from ..checks.error import Estimate, estimate
from ..checks.ladder import NOISE, Answer, Ladder, Opening, first_open, quiet_arithmetic
from ..errors import InvalidInputError, Remedy
from ..markov.description import Description
from ..markov.naming import brief, counted
from ..markov.rows import CONTINUOUS, DISCRETE
from ..routes.protocol import Attempt, Evidence, Rung
from ..routes.time.route import SMALLEST
from ..routes.time.snapshots import SnapshotAttempt, snapshots
from ..routes.time.start import Process, Start
from .distribution import Distribution, OfState
from .entries import Vectors
from .smallest import allowance
from .warning import warn_of

# A snapshot keeps so many of those before it, to go back to for a rarer event. Then it keeps only
# its start, as of this cut.
_MOST_GENERATIONS, _KEPT_CUT = 50, 3


class Snapshot(Distribution):
    """The distribution of the state at one time, from `Transient.at`.

    It has these members of `Stationary`: `level`, `level_probabilities`, `tail`, `moment`,
    `expect`, `average`, `rate`, `probabilities`, `phases`, `phase_marginal` and `rtol`. It can be
    the start of any chain with the same states.

    A number is within `rtol` of the truth, relatively and down to 1e-60, or its call gives an
    `AccuracyWarning`. An entry of a vector may instead be within 1e-12.
    """

    _t: float
    _listed: Ladder[Attempt]
    _again: Callable[[], Snapshot]
    _generation: int

    def __init__(self) -> None:
        raise InvalidInputError("a Snapshot comes from model.transient(start).at(t)")

    def __reduce__(self) -> tuple[Any, ...]:
        return self._again, ()

    @property
    def t(self) -> float:
        """The time since the start, or the number of steps."""
        return self._t

    def _checked(
        self, number: str, question: Callable[[Attempt], Evidence], with_error: Any = False
    ) -> Answer[None]:
        def judged(attempt: Attempt) -> Evidence:
            if (found := question(attempt)).size >= SMALLEST:
                return found
            allowed = allowance(self.rtol * found.size, estimate(found).error, self.rtol * SMALLEST)
            return found._replace(size=float(allowed) / self.rtol)

        return super()._checked(number, judged, with_error)

    def _told(self, number: str, answer: Answer[Any], with_error: Any = False) -> Any:
        found = answer.estimate
        if not with_error and found.error > self.rtol * max(found.size, SMALLEST):
            cause = "it depends on events too rare to be resolved over so long a time"
            if 2 * found.of_cut >= found.error:
                cause = (
                    "it depends on further states, and they are too many, or the rule has changed"
                )
            elif 2 * found.of_phases >= found.error and self._generation:
                cause = "it depends on events too rare to be resolved, now or in the start"
            warn_of(f"{number} at time {self._t:g}", found, self.rtol, cause, Remedy.LOOSER)
        return (found.value, found.error) if with_error else found.value

    def __repr__(self) -> str:
        return f"<Snapshot at time {self._t:g}, to rtol {self.rtol:g}>"


class _Integral(Snapshot):
    """The mean time in each state up to a time."""

    def _told(self, number: str, answer: Answer[Any], with_error: Any = False) -> Any:
        return super()._told(f"accumulated({number.partition('(')[2]}", answer, with_error)


class SnapshotStart:
    """A snapshot as the start of another course, which gets it at that course's own rung."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot: Snapshot | None = snapshot
        self.generation = snapshot._generation + 1  # noqa: SLF001
        self._known: dict[Rung, Start] = {}
        if self.generation > _MOST_GENERATIONS:
            start = self(Rung(_KEPT_CUT))
            self._snapshot, self.generation, self._known = None, 1, {Rung(0): _final(start)}

    def __call__(self, rung: Rung) -> Start:
        if self._snapshot is None:
            return self._known[Rung(0)]
        if rung not in self._known:
            ladder = self._snapshot._listed  # noqa: SLF001
            with ladder.working():
                is_there = not rung.cut or ladder.route.has_cut(rung.cut)
                made = ladder.route.attempt(rung) if is_there else None
                if isinstance(made, SnapshotAttempt):
                    self._known[rung] = made.as_start()
                elif rung.effort:
                    self._known[rung] = self(Rung(rung.cut))
                else:
                    self._known[rung] = _final(self(Rung(rung.cut - 1)))
        return self._known[rung]


def _final(start: Start) -> Start:
    """With errors that no rung can mend."""
    relative, *others = start.doubt
    return start._replace(doubt=type(start.doubt)(relative, unsettled=sum(others)))


class Transient:
    """A chain that is followed from a start, as `model.transient(start)` gives it.

    Examples
    --------
    >>> from qbdh2 import QBD
    >>> queue = QBD(down=2, local=-3, up=1).transient((5, 0))
    >>> [round(snapshot.moment(1), 3) for snapshot in queue.at([1, 10])]
    [4.012, 1.19]
    """

    def __init__(
        self,
        process: Process,
        whole: Description | None,
        rtol: float,
        generation: int,
        again: Callable[[], Transient],
    ) -> None:
        """`whole` describes the chain, if all of it is known. `again` repeats the user's call."""
        self._process, self._whole, self._rtol = process, whole, rtol
        self._generation, self._again, self._guard = generation, again, Guard()
        start = process.start(Rung(0))
        self._origin = counted(len(start.levels), "state")
        if len(start.levels) == 1:
            self._origin = (
                f"the state {brief((int(start.levels[0]), start.labels[start.places[0]]))}"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return self._again, ()

    @property
    def rtol(self) -> float:
        """The relative tolerance of every number."""
        return self._rtol

    def _times(self, t: ArrayLike) -> Floats:
        if np.ndim(t) == 0 and t == np.inf:
            raise InvalidInputError("t must be finite", "stationary() gives the long run")
        times = _gate.real_array(t, "t")
        if times.ndim > 1:
            raise InvalidInputError(
                f"t must be a time or a list of them, not of shape {times.shape}"
            )
        if (times < 0).any():
            raise InvalidInputError(f"t holds {times.min():g}, but cannot be negative")
        if self._process.is_discrete and (broken := times[times % 1 > 0]).size:
            raise InvalidInputError(f"t holds {broken[0]:g}, but in discrete time it counts steps")
        return times

    def _snapshots(self, times: Floats, *, is_cumulative: bool = False) -> list[Snapshot]:
        distinct, places = np.unique(times.ravel(), return_inverse=True)
        with self._guard.lock, quiet_arithmetic():
            routes = snapshots(self._process, self._rtol, distinct, is_cumulative=is_cumulative)
        found = []
        for own, time in zip(routes, distinct.tolist(), strict=True):
            makers = [
                partial(Ladder, route, self._rtol, self._rtol, 0, self._guard) for route in own
            ]
            ladder = first_open(openings := [Opening[Attempt](make) for make in makers])
            found.append(snapshot := object.__new__(_Integral if is_cumulative else Snapshot))
            vars(snapshot).update(
                _ladder=ladder, _listed=openings[-1](), _whole=self._whole, _t=time
            )
            vars(snapshot).update(_again=partial(self.at, time), _generation=self._generation)
            vars(snapshot).update(_vectors=Vectors(self._rtol, NOISE * DEFAULT_EPS))
        if found:
            # Whatever is wrong with the chain shows here, and not at the first number.
            ladder.climb(lambda _: (None, Estimate(1.0, 1.0)))
        return [found[place] for place in places.tolist()]

    @overload
    def at(self, t: float) -> Snapshot: ...
    @overload
    def at(self, t: ArrayLike) -> list[Snapshot]: ...
    def at(self, t: ArrayLike) -> Snapshot | list[Snapshot]:
        """The distribution of the state at a time.

        Parameters
        ----------
        t : float or array_like
            The time since the start, or in discrete time the number of steps. Many times in one
            call cost little more than the last of them alone.

        Returns
        -------
        Snapshot or list of Snapshot
            A list, in the order of the times, if `t` is an array.
        """
        found = self._snapshots(times := self._times(t))
        return found if times.ndim else found[0]

    def accumulated(
        self, f: OfState | str, t: ArrayLike, vectorized: bool = False, *, with_error: bool = False
    ) -> Any:
        """The mean integral of f from 0 to t, or the mean number of some moves by then.

        Parameters
        ----------
        f : callable or str
            A function of (level, phase), or the name of a move.
        t : float or array_like
            In discrete time the sum is over the states from which the first t steps are made.
        vectorized : bool
            Whether f takes arrays, as a vectorized rule does.
        with_error : bool
            Also return an estimate from above of the absolute error, and never warn.

        Returns
        -------
        float or ndarray
            With the shape of `t`; or a pair of such, with the errors.
        """
        with_error, times = _gate.flag(with_error, "with_error"), self._times(t)
        found = []
        for own in self._snapshots(times, is_cumulative=True):
            options: Any = {"with_error": with_error}
            found.append(
                own.rate(f, **options)
                if isinstance(f, str)
                else own.average(f, vectorized, **options)
            )
        if not times.ndim:
            return found[0]
        return tuple(np.reshape(found, (-1, 2)).T) if with_error else np.array(found)

    def __repr__(self) -> str:
        time = DISCRETE if self._process.is_discrete else CONTINUOUS
        return f"<Transient from {self._origin}, in {time} time, to rtol {self._rtol:g}>"
