"""A rule that is asked about arrays of states."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from ...errors import InvalidInputError
from ...markov.naming import FOR_ARRAYS, brief, state_name, with_state
from ...native.states import MOVE, NO_NAME, TAKEN, Mirror, Records, ints, longs
from . import moves
from .caller import Caller, Statement

# A batch of this many states stays within the processor's cache.
BATCH = 1 << 14
_MOST_YIELDS, _MOST_INTEGERS = 100_000, 256

# Of one yield: its levels, the integers of its phases, its rates and its names.
Columns = tuple[bytes, tuple[bytes, ...], bytes, bytes]


def _is_whole(value: object) -> bool:
    return isinstance(value, int | np.integer | np.bool_) and abs(int(value)) < 2**62


class VectorizedCaller(Caller):
    def __init__(self, statement: Statement) -> None:
        level, phase = statement.start
        self._is_tuple = isinstance(phase, tuple)
        parts: Any = phase if self._is_tuple else (phase,)
        if not (0 < len(parts) <= _MOST_INTEGERS and all(map(_is_whole, parts))):
            raise InvalidInputError(
                f"with vectorized=True a phase is an integer, or a tuple of up to {_MOST_INTEGERS} "
                f"integers, but start has {brief(phase)}",
                "number the phases, with 0 for a single one",
            )
        super().__init__(statement, len(parts))
        self._dimension, self._batches = len(parts), 0
        self._coordinates = Mirror(np.dtype(np.int64))
        self.reach([level], self.numbers_of([phase]))

    @property
    def _counters(self) -> Records:
        known = self._coordinates
        table = known.extended(self.table.coordinates(len(known) // self._dimension))
        return table.reshape(-1, self._dimension)

    @property
    def phase_count(self) -> int:
        return len(self._counters)

    def numbers_of(self, labels: Any) -> Records:
        return np.frombuffer(self.table.numbers(longs(labels)), np.int32)

    def coordinates(self, numbers: Records) -> Records:
        rows = np.zeros((len(numbers), 1 + self._dimension), np.int64)
        rows[:, 1:] = self._counters.take(numbers, axis=0)
        return rows

    def numbered(self, coordinates: Records) -> Records:
        return self.numbers_of(coordinates[:, 1:])

    def _counters_of(self, numbers: Any) -> Records:
        return np.asarray(self._counters.take(numbers, axis=0).T, order="C")

    def labels(self, numbers: Sequence[int]) -> list[Hashable]:
        columns = self._counters_of(np.asarray(numbers, np.int64)).tolist()
        return list(zip(*columns, strict=True)) if self._is_tuple else list(columns[0])

    def _follow(self, top: int) -> int:
        if len(taken := np.frombuffer(self.table.take(top, BATCH), TAKEN)):
            self._test_at_times(taken["level"], taken["phase"])
            self._ask(taken["state"], taken["level"], taken["phase"], is_probed=False)
        return len(taken)

    def _probe(self, levels: Records, phases: Records) -> None:
        if len(levels):
            self._test_at_times(levels, phases)
            self._ask(np.arange(len(levels)), levels, phases, is_probed=True)

    def probe(self, levels: Any, phases: Any, *, in_turn: bool = True) -> Records:
        found = super().probe(levels, phases)
        return found[np.argsort(found["source"], kind="stable")] if in_turn else found

    def _test_at_times(self, levels: Records, phases: Records) -> None:
        """Ever more rarely."""
        self._batches += len(levels) > 1
        if len(levels) > 1 and not self._batches & self._batches - 1:
            self.require_independence(levels, phases)

    def require_independence(self, levels: Records, phases: Records) -> None:
        """A state's moves must not depend on the others in its array."""

        def moves_of(chosen: Records) -> Records:
            self._ask(np.arange(len(chosen)), levels[chosen], phases[chosen], is_probed=True)
            return np.frombuffer(self.table.take_probed(), MOVE)

        def own(found: Records, source: int) -> bytes:
            found = found[found["source"] == source]
            found["source"], found["rate"] = 0, found["rate"].astype(np.float32)
            return bytes(found.tobytes())

        sample = np.unique(np.linspace(0, len(levels) - 1, 32).astype(int))
        together = moves_of(sample)
        for k in {0, len(sample) // 3, len(sample) - 1}:
            if own(together, k) != own(moves_of(sample[k : k + 1]), 0):
                state = state_name(levels[sample[k]], self.label(phases[sample[k]]))
                finding = f"the moves of {state} depend on the other states in its array"
                raise InvalidInputError(finding, FOR_ARRAYS)

    def _yields(self, levels: Records, phases: Records) -> Iterator[Any]:
        # With two states, a rule that is not vectorized fails on its first call.
        twice = slice(None) if len(levels) > 1 else [0, 0]
        columns = self._counters_of(phases[twice])
        try:
            yield from self.rule(
                levels[twice].copy(), tuple(columns) if self._is_tuple else columns[0]
            )
        except (TypeError, ValueError) as error:
            finding = f"the rule fails on {self._batch_name(levels, phases)}: {error}"
            raise InvalidInputError(finding, FOR_ARRAYS) from error
        except Exception as error:
            raise with_state(error, f"the rule for {self._batch_name(levels, phases)}")  # noqa: B904

    def _batch_name(self, levels: Records, phases: Records) -> str:
        return f"the array of states from {state_name(levels[0], self.label(phases[0]))}"

    def columns(self, levels: Records, phases: Records) -> Iterator[Columns]:
        for number, move in enumerate(self._yields(levels, phases)):
            if number == _MOST_YIELDS:
                raise moves.endless_moves(levels[0], self.label(phases[0]), _MOST_YIELDS)
            yield self._columns_of(move, len(levels))

    def _ask(self, sources: Records, levels: Records, phases: Records, *, is_probed: bool) -> None:
        given = ints(sources), longs(levels), ints(phases)
        totals = np.zeros(len(levels)) if self.most_total < 2 else None
        for columns in self.columns(levels, phases):
            targets, parts, rates, _ = columns
            if (i := self.table.add(given, columns, is_probed)) is not None:
                level, *phase = (_entry(own, "level", i) for own in (targets, *parts))
                own = level, tuple(phase) if self._is_tuple else phase[0], _entry(rates, "rate", i)
                moves.plain_move(levels[i], self.label(phases[i]), own)
            if totals is not None:
                totals += np.frombuffer(rates)
        if totals is not None and totals.max() > self.most_total:
            i = int(totals.argmax())
            raise moves.wrong_total(levels[i], self.label(phases[i]), totals[i])

    def _columns_of(self, move: Any, count: int) -> Columns:
        if not isinstance(move, tuple | list) or len(move) not in (3, 4):
            raise InvalidInputError(
                f"a move must be (new_level, new_phase, rate), and may have a name as a fourth "
                f"item, but the rule yields {brief(move)}"
            )
        level, phase, rate, *name = move
        if self._is_tuple != isinstance(phase, tuple) or (
            self._is_tuple and len(phase) != self._dimension
        ):
            wanted = f"a tuple of {self._dimension}" if self._is_tuple else "one integer or array"
            raise InvalidInputError(
                f"the rule yields the phase {brief(phase)}, but start makes it {wanted}"
            )
        parts = tuple([_column(p, count, "phase") for p in (phase if self._is_tuple else (phase,))])
        names = self._numbered(name[0] if name else None, count)
        return _column(level, count, "level"), parts, _column(rate, count, "rate"), names

    def _numbered(self, name: Any, count: int) -> bytes:
        if name is None or isinstance(name, str):
            return ints(NO_NAME if name is None else self.names.setdefault(name, len(self.names)))
        texts, which = np.unique(_checked(name, count, "name"), return_inverse=True)
        return ints(
            np.array([self.names.setdefault(t, len(self.names)) for t in texts.tolist()])[which]
        )


_KINDS = {
    "level": ("iu", np.dtype(np.int64), "integers"),
    "phase": ("iub", np.dtype(np.int64), "integers"),
    "rate": ("fiub", np.dtype(np.float64), "real numbers"),
    "name": ("U", np.dtype(np.str_), "strings"),
}


def _column(value: Any, count: int, role: str) -> bytes:
    """A search has many small waves, whose time would go into the checks of usual values."""
    is_usual = type(value) is np.ndarray and value.dtype is _KINDS[role][1]
    if is_usual and count > 1 and value.shape == (count,):
        return bytes(value.tobytes())
    return _checked(value, count, role).tobytes()


def _entry(column: bytes, role: str, index: int) -> Any:
    values = np.frombuffer(column, _KINDS[role][1])
    return values[index % len(values)].item()


def _checked(value: Any, count: int, role: str) -> Records:
    array, (kinds, kind, wanted) = np.asarray(value), _KINDS[role]
    if array.dtype.kind not in kinds:
        raise InvalidInputError(
            f"a move's {role} must hold {wanted}, but the rule yields {brief(value)}"
        )
    if array.shape not in ((), (max(count, 2),)):
        raise InvalidInputError(
            f"a move's {role} must be one value, or one for each of the {max(count, 2)} states, "
            f"but has shape {array.shape}",
            "do not select states, but give the others a rate of 0",
        )
    return (array[:count] if array.ndim else array).astype(kind, copy=False)
