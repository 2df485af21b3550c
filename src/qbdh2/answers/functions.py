"""A user's function of the state, called on whole levels."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from .._types import Floats, Indices
from ..errors import InvalidInputError
from ..markov.description import Description, Stretch
from ..markov.naming import FOR_ARRAYS, brief, state_name, with_state


class StateFunction:
    """A value beyond double precision comes as infinite."""

    def __init__(self, f: Callable[[Any, Any], Any], *, vectorized: bool) -> None:
        if not callable(f):
            raise InvalidInputError(f"f must be a function of (level, phase), not {brief(f)}")
        self._f, self._vectorized = f, vectorized

    def __call__(self, description: Description, stretch: Stretch, levels: Indices) -> Floats:
        """A row for each level."""
        names = description.names(stretch)
        values = (self._at_once if self._vectorized else self._in_turn)(levels, names)
        values = values.reshape(len(levels), len(names))
        if np.isnan(values).any():
            row, col = np.argwhere(np.isnan(values))[0]
            raise InvalidInputError(f"f is nan for {state_name(levels[row], names[col])}")
        return values

    def _in_turn(self, levels: Indices, names: Sequence[Hashable]) -> Floats:
        states = levels.repeat(len(names)).tolist(), list(names) * len(levels)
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

    def _at_once(self, levels: Indices, names: Sequence[Hashable]) -> Floats:
        is_tuple, columns = _columns(names)
        # With two states at least, a function that is not vectorized fails at once.
        count = len(levels) * len(names)
        rows, cols = np.divmod(np.arange(max(count, 2)) % count, len(names))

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


def _columns(names: Sequence[Any]) -> tuple[bool, list[Any]]:
    """Whether they are tuples of one length, and an array for each of their places."""
    sizes = {len(name) if isinstance(name, tuple) else 0 for name in names}
    is_tuple = len(sizes) == 1 and sizes != {0}
    return is_tuple, [
        np.array(own)
        if all(isinstance(item, Real | np.bool_) for item in own)
        else np.fromiter(own, object)
        for own in (zip(*names, strict=True) if is_tuple else [names])
    ]
