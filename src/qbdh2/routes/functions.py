"""A user's function of the state, called on whole levels or on listed states."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._lazy import lazy
from .._types import Floats, Indices
from ..errors import InvalidInputError
from ..markov.description import Description, Stretch
from ..markov.naming import FOR_ARRAYS, brief, state_name, with_state
from .rewards import Sites

# The function is called for so many states at a time.
BATCH = 1 << 18


class StateFunction:
    """A value beyond double precision comes as infinite."""

    def __init__(self, f: Callable[[Any, Any], Any], *, vectorized: bool) -> None:
        if not callable(f):
            raise InvalidInputError(f"f must be a function of (level, phase), not {brief(f)}")
        self._f, self._vectorized = f, vectorized
        self._latest: tuple[object, _Labels] = None, _Labels(())

    def __call__(self, description: Description, stretch: Stretch, levels: Indices) -> Floats:
        """A row for each level."""
        if self._latest[0] is not stretch.phases:
            self._latest = stretch.phases, _Labels(description.names(stretch))
        rows, cols = np.divmod(np.arange(len(levels) * stretch.size), max(stretch.size, 1))
        return self._values(levels[rows], self._latest[1], cols).reshape(len(levels), stretch.size)

    def at(self, sites: Sites) -> Floats:
        names, places = sites.distinct_phases()
        levels, labels, values = sites.levels, _Labels(names), np.empty(len(places))
        for own in (slice(i, i + BATCH) for i in range(0, len(places), BATCH)):
            values[own] = self._values(levels[own], labels, places[own])
        return values

    def _values(self, levels: Indices, labels: _Labels, cols: Indices) -> Floats:
        values = (self._at_once if self._vectorized else self._in_turn)(levels, labels, cols)
        if np.isnan(values).any():
            k = np.isnan(values).argmax()
            raise InvalidInputError(f"f is nan for {state_name(levels[k], labels.names[cols[k]])}")
        return values

    def _in_turn(self, levels: Indices, labels: _Labels, cols: Indices) -> Floats:
        states = levels.tolist(), labels.objects[cols].tolist()
        try:
            if (values := np.array(list(map(self._f, *states)))).dtype.kind in "biuf":
                return values.astype(float).reshape(len(states[0]))
        except Exception:  # the slow way finds the state
            pass
        return np.array(list(map(self._one, *states)))

    def _one(self, level: int, phase: Hashable) -> float:
        try:
            value = self._f(level, phase)
            if isinstance(value, Real | np.bool_):
                return float(value)
        except OverflowError:
            return math.inf
        except Exception as error:
            raise with_state(error, f"f for {state_name(level, phase)}")  # noqa: B904
        raise InvalidInputError(
            f"f must give real numbers, but gives {brief(value)} for {state_name(level, phase)}"
        )

    def _at_once(self, levels: Indices, labels: _Labels, cols: Indices) -> Floats:
        (is_tuple, columns), names, count = labels.columns, labels.names, len(levels)
        # With two states at least, a function that is not vectorized fails at once.
        rows = np.arange(max(count, 2)) % count
        cols = cols[rows]

        def phases(chosen: Indices) -> Any:
            return tuple(own[chosen] for own in columns) if is_tuple else columns[0][chosen]

        values = self._on_arrays(levels[rows], phases(cols))
        for k in {0, count - 1}:
            # Floats show where NumPy's integers have overflowed in silence.
            alone = levels[rows[[k, k]]], phases(cols[[k, k]])
            try:
                other = self._on_arrays(alone[0].astype(float), alone[1])[0]
            except Exception:
                other = self._on_arrays(*alone)[0]
            if not math.isclose(other, values[k], rel_tol=1e-9) and not math.isnan(other):
                state = state_name(levels[rows[k]], names[cols[k]])
                raise InvalidInputError(
                    f"f gives {values[k]:g} for {state} among other states, "
                    f"but {other:g} alone and with the level as a float",
                    "a value must not depend on the other states, nor overflow 64-bit integers",
                )
        return values[:count]

    def _on_arrays(self, levels: Any, phases: Any) -> Floats:
        try:
            values = np.asarray(self._f(levels, phases))
            if values.dtype.kind not in "biuf":
                raise TypeError(f"it gives {brief(values)}")
            return np.broadcast_to(values, levels.shape).astype(float)
        except (TypeError, ValueError) as error:
            raise InvalidInputError(
                f"f fails to give a real number for each state of an array: {error}", FOR_ARRAYS
            ) from error


@dataclass
class _Labels:
    names: Sequence[Any]

    @lazy
    def objects(self) -> Any:
        return np.fromiter(self.names, object, len(self.names))

    @lazy
    def columns(self) -> tuple[bool, list[Any]]:
        """Whether they are tuples of one length, and an array for each of their places."""
        sizes = {len(name) if isinstance(name, tuple) else 0 for name in self.names}
        is_tuple = len(sizes) == 1 and sizes != {0}
        return is_tuple, [
            np.array(own)
            if all(issubclass(kind, Real | np.bool_) for kind in set(map(type, own)))
            else np.fromiter(own, object)
            for own in (zip(*self.names, strict=True) if is_tuple else [self.names])
        ]
