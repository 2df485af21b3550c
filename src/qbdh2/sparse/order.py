"""Orders of the rows and columns of a sparse pattern that keep its off-diagonal ranks low.

An *order* lists the given indices by their new places, so the new matrix is a[order][:, order].
A *hub* is linked to far more indices than most. It costs rank 1 wherever it stands, but brings all
indices close together, and so is set aside during a search.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .._types import Floats, Indices, Mask

# Parts of this size are not divided further, as they will be dense leaves.
_SMALLEST_PART = 64
# Hubs have one of these multiples of the usual number of links. Both are tried.
_HUB_DEGREES = (16, 3)
# More hubs than this share of the indices are no exception, but the pattern itself.
_MOST_HUBS = 1 / 50
# Another order is taken only if it promises no more than this share of the work.
_GAIN = 0.8
# The work on a block grows as the square of its rank plus this, which stands for the leaves.
_RANK_OF_LEAVES = 2
# A third search from the far end of the second seldom finds a longer way.
_SEARCHES = 3
_SMOOTHINGS = 3

Vectors = TypeVar("Vectors", bound=NDArray[Any])
Matrix = TypeVar("Matrix", bound=Floats | csr_array)


def places_of(order: Indices) -> Indices:
    """The new place of each given index."""
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    return places


def inward(x: Vectors, order: Indices | None) -> Vectors:
    """Vectors in the new order. Here and below, None stands for the given one."""
    return x if order is None else cast(Vectors, x[order])


def outward(x: Vectors, order: Indices | None) -> Vectors:
    """Vectors back in the given order."""
    if order is None:
        return x
    given: Vectors = np.empty_like(x)
    given[order] = x
    return given


def same_order(a: Indices | None, b: Indices | None) -> bool:
    return a is b or (a is not None and b is not None and np.array_equal(a, b))


def permuted(a: Matrix, rows: Indices | None, cols: Indices | None) -> Matrix:
    """a[rows][:, cols]."""
    moved: Any = a if rows is None else a[rows]
    if cols is not None and isinstance(moved, np.ndarray):
        moved = np.take(moved, cols, axis=1)
    elif cols is not None:
        indices = places_of(cols).astype(moved.indices.dtype)[moved.indices]
        moved = csr_array((moved.data, indices, moved.indptr), moved.shape).sorted_indices()
    return cast(Matrix, moved)


class Links(NamedTuple):
    """The pairs first < second of indices with an entry between them, either way."""

    size: int
    first: Indices
    second: Indices

    @classmethod
    def of(cls, size: int, entries: Iterable[tuple[Indices, Indices]]) -> Links:
        none = np.empty(0, np.int64)
        rows, cols = map(np.concatenate, zip((none, none), *entries, strict=True))
        beside = rows != cols
        rows, cols = rows[beside], cols[beside]
        pairs = (np.minimum(rows, cols), np.maximum(rows, cols))
        distinct = csr_array((np.ones(len(rows), bool), pairs), (size, size)).tocoo()
        return cls(size, distinct.row.astype(np.int64), distinct.col.astype(np.int64))

    def only(self, kept: Mask) -> Links:
        return Links(self.size, self.first[kept], self.second[kept])

    def reordered(self, order: Indices | None) -> Links:
        if order is None:
            return self
        places = places_of(order)
        ends = places[self.first], places[self.second]
        return Links(self.size, np.minimum(*ends), np.maximum(*ends))

    @property
    def bandwidth(self) -> int:
        return int((self.second - self.first).max(initial=0))

    @property
    def degrees(self) -> Indices:
        return np.bincount(np.r_[self.first, self.second], minlength=self.size)

    @property
    def fills_its_band(self) -> bool:
        """Then no order has a much narrower one."""
        return self.bandwidth <= 1 or len(self.first) >= 0.75 * self.size * self.bandwidth

    def graph(self, roots: Indices | None = None) -> csr_array:
        """For SciPy's routines. One further node leads to the `roots`, if there are any."""
        rows, cols, size = np.r_[self.first, self.second], np.r_[self.second, self.first], self.size
        if roots is not None:
            rows, cols, size = np.r_[rows, np.full(len(roots), size)], np.r_[cols, roots], size + 1
        ends = rows.astype(np.int32), cols.astype(np.int32)
        return csr_array((np.ones(len(rows)), ends), (size, size))

    def ranks(self) -> Floats:
        """At each depth of the partition, the typical number of indices that a split cuts off."""
        starts = list(_partition(self.size))
        leaf, depth = _parts(starts[-1]), len(starts) - 1
        apart = leaf[self.first] ^ leaf[self.second]
        crossing = self.only(apart > 0)
        depths = depth - np.frexp(apart[apart > 0])[1]
        is_cut = np.zeros((depth, self.size), np.int32)
        is_cut[depths, crossing.first] = is_cut[depths, crossing.second] = 1
        counts = (np.add.reduceat(is_cut[d], starts[d + 1][:-1]) for d in range(depth))
        return np.array([np.sqrt(np.mean(c.reshape(-1, 2).min(axis=1) ** 2.0)) for c in counts])


def _partition(size: int) -> Iterator[Indices]:
    """The bounds of the parts at each depth, as the core halves them."""
    bounds = np.array([0, size])
    yield bounds
    while np.diff(bounds).max() > _SMALLEST_PART:
        bounds = np.sort(np.r_[bounds, bounds[:-1] + np.diff(bounds) // 2])
        yield bounds


def _parts(bounds: Indices) -> Indices:
    return np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))


def _swept(links: Links, parts: Indices) -> Indices:
    """Each part in the order of a breadth-first search from one of its far ends."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    links, size = links.only(parts[links.first] == parts[links.second]), links.size
    count, components = connected_components(links.graph(), directed=False)
    roots = np.empty(count, np.int64)
    roots[components[::-1]] = np.arange(size)[::-1]
    lowest, graph = roots[components], links.graph(roots)
    for _ in range(_SEARCHES):
        graph.indices[-count:] = roots
        visits = breadth_first_order(graph, size, return_predecessors=False)[1:]
        roots[components[visits]] = visits
    return np.asarray(visits[np.argsort(lowest[visits], kind="stable")], np.int64)


def _narrowed(links: Links) -> Indices:
    """A search gives a slanting front. Moving each index towards its neighbours straightens it."""
    order = _swept(links, np.zeros(links.size, np.int64))
    if (best := links.reordered(order).bandwidth) <= 1:
        return order
    graph, weights = links.graph(), links.degrees + 1
    positions = places_of(order).astype(float)
    for _ in range(_SMOOTHINGS):
        positions = (graph @ positions + positions) / weights
        other = np.argsort(positions, kind="stable")
        if (width := links.reordered(other).bandwidth) < best:
            best, order = width, other
    return order


def _bisected(links: Links, order: Indices) -> Indices:
    """Order the halves anew, and theirs, while that lowers the rank: a ring opens, a grid turns."""
    links = links.reordered(order)
    ranks = links.ranks()
    for depth, bounds in list(enumerate(_partition(links.size)))[1:-1]:
        if ranks[depth] <= 1:
            break
        inner = _swept(links, _parts(bounds))
        other = links.reordered(inner)
        if _work(other_ranks := other.ranks()) > 0.95 * _work(ranks):
            break
        links, ranks, order = other, other_ranks, order[inner]
    return order


def _work(ranks: Floats) -> float:
    return float(np.sum((ranks + _RANK_OF_LEAVES) ** 2))


def _without_hubs(links: Links) -> Iterator[tuple[Links, int]]:
    """For each choice of hubs: the other links, and the number of hubs."""
    degrees, seen = links.degrees, set()
    usual = max(float(np.median(degrees)), 1)
    for factor in _HUB_DEGREES:
        is_hub = degrees > factor * usual
        if (count := int(is_hub.sum())) > _MOST_HUBS * links.size:
            is_hub[:], count = False, 0
        if count not in seen:
            seen.add(count)
            yield links.only(~(is_hub[links.first] | is_hub[links.second])), count


def typical_rank(links: Links, order: Indices | None) -> float:
    """The rank that, at every depth, would cost as much as the blocks have in this order."""
    choices = [rest.reordered(order).ranks() + hubs for rest, hubs in _without_hubs(links)]
    return math.sqrt(min(map(_work, choices)) / max(len(choices[0]), 1)) - _RANK_OF_LEAVES


def low_rank_order(links: Links) -> Indices | None:
    """None if the given order is about as good as any that was found."""
    if links.size <= _SMALLEST_PART or links.fills_its_band:
        return None
    choices = list(_without_hubs(links))
    least, best = _GAIN * min(_work(rest.ranks() + hubs) for rest, hubs in choices), None
    for rest, hubs in choices:
        if not rest.fills_its_band:
            order = _bisected(rest, _narrowed(rest))
            if (work := _work(rest.reordered(order).ranks() + hubs)) < least:
                least, best = work, order
    return best


def band_order(links: Links) -> Indices | None:
    """None if the given order has about as narrow a band as any that was found."""
    if links.fills_its_band:
        return None
    order = _narrowed(links)
    return order if links.reordered(order).bandwidth <= _GAIN * links.bandwidth else None


def following_order(links: Links, positions: Floats) -> Indices:
    """By these positions. An index whose position is NaN goes beside the nearest that has one."""
    from scipy.sparse.csgraph import dijkstra

    (known,) = np.isfinite(positions).nonzero()
    if not len(known):
        order = low_rank_order(links)
        return np.arange(links.size) if order is None else order
    distances, _, nearest = dijkstra(
        links.graph(), indices=known, min_only=True, return_predecessors=True
    )
    return np.lexsort((distances, np.where(nearest >= 0, positions[np.maximum(nearest, 0)], -1)))
