"""A user's function of the state, called on whole levels."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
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
        table = _as_array(names)
        # With two states at least, a function that is not vectorized fails at once.
        count = len(levels) * len(names)
        rows, cols = np.divmod(np.arange(max(count, 2)) % count, len(names))
        values = self._on_arrays(levels[rows], table[cols].T)
        for k in {0, count - 1}:
            # Floats show where NumPy's integers have overflowed in silence.
            alone = levels[rows[[k, k]]], table[cols[[k, k]]].T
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
            values = np.asarray(self._f(levels, tuple(phases) if phases.ndim == 2 else phases))
            if values.dtype.kind not in "biuf":
                raise TypeError(f"it gives {brief(values)}")
            return np.broadcast_to(values, levels.shape).astype(float)
        except (TypeError, ValueError) as error:
            raise InvalidInputError(
                f"f fails to give a real number for each state of an array: {error}", FOR_ARRAYS
            ) from error


def _as_array(names: Sequence[Hashable]) -> Any:
    """Tuples of one length give a column for each of their places."""
    with suppress(ValueError):
        if (table := np.array(names)).dtype.kind in "biuf" and table.ndim <= 2:
            return table
    # NumPy would make strings of the numbers that stand beside strings.
    sizes = {len(name) if isinstance(name, tuple) else 0 for name in names}
    if len(sizes) > 1 or sizes == {0}:
        return np.fromiter(names, object, len(names))
    return np.stack([np.fromiter(own, object, len(names)) for own in zip(*names, strict=True)], 1)
