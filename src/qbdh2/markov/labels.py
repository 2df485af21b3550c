"""The labels of phases: their order, and the integers within them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._types import Indices

_MOST_COUNTERS, _LARGEST = 64, 2**60


def in_order(labels: Sequence[Any]) -> list[int] | None:
    """The places of the labels from the least to the greatest, if they can be compared."""
    for key in (labels.__getitem__, lambda i: (type(labels[i]).__name__, labels[i])):
        with suppress(TypeError):
            return sorted(range(len(labels)), key=key)
    return None


class _Blank:
    """Stands for a counter."""


def _split(label: Any, counters: list[int]) -> Hashable:
    if isinstance(label, tuple):
        is_flat = set(map(type, label)) == {int} and max(map(abs, label)) < _LARGEST
        if is_flat and len(counters) + len(label) <= _MOST_COUNTERS:
            counters += label
            return type(label), (_Blank,) * len(label)
        return type(label), tuple([_split(part, counters) for part in label])
    is_counter = type(label) is int or isinstance(label, np.integer)
    if is_counter and len(counters) < _MOST_COUNTERS and abs(label) < _LARGEST:
        counters.append(label)
        return _Blank
    return None, label


def _joined(kind: Any, counters: Iterator[int]) -> Hashable:
    if kind is _Blank:
        return next(counters)
    if kind[0] is None:
        return kind[1]  # type: ignore[no-any-return]
    joined: Hashable = tuple.__new__(kind[0], [_joined(part, counters) for part in kind[1]])
    return joined


class Coordinates:
    """Of the labels in a list that may grow. A *counter* is an integer, alone or within tuples.

    A label's *kind* is what is left without those. Its row has the kind's number and the counters.
    """

    def __init__(self, labels: Sequence[Hashable]) -> None:
        self._labels, self._kinds = labels, dict[Hashable, int]()
        self._rows, self._is_known = np.zeros((0, 1), np.int64), np.zeros(0, bool)

    def __getitem__(self, places: Any) -> Indices:
        if len(self._labels) > len(self._rows):
            more = 2 * len(self._labels) - len(self._rows)
            padded = np.pad(self._rows, ((0, more), (0, 0))), np.pad(self._is_known, (0, more))
            self._rows, self._is_known = padded
        if len(new := places[~self._is_known[places]]):
            new = np.unique(new)
            rows = [self._row(self._labels[place]) for place in new.tolist()]
            if (width := max(*map(len, rows), self._rows.shape[1])) > self._rows.shape[1]:
                self._rows = np.pad(self._rows, ((0, 0), (0, width - self._rows.shape[1])))
            self._rows[new] = [row + [0] * (width - len(row)) for row in rows]
            self._is_known[new] = True
        return np.asarray(self._rows[places])

    def _row(self, label: Hashable) -> list[int]:
        counters: list[int] = []
        return [self._kinds.setdefault(_split(label, counters), len(self._kinds)), *counters]

    def labels(self, rows: Indices) -> list[Hashable]:
        kinds = list(self._kinds)
        return [_joined(kinds[kind], iter(counters)) for kind, *counters in rows.tolist()]
