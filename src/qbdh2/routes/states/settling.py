"""Whether a chain that is given by its levels has one stationary distribution."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from ..._gate import ROUNDOFF
from ..._types import Indices
from ...blocks.operations import row_sums
from ...errors import SingularMatrixError, UnstableError
from ...markov.description import Description
from ...native.fronts import Factors, plan_within
from ...native.multigrid import SparseChain
from ...native.states import Records
from ...sparse.balance import Balancer
from ...sparse.graph import Graph
from ..levels.solved import NOT_UNIQUE

# Unless some phase can change its level alone, levels are told apart by their remainders of this.
_MODULUS = 12
# A start is looked for among so many phases first, with at most these operations for each move.
_NEAR, _CHEAP = 20_000, 3000


def _matrix(size: int, parts: list[Any]) -> csr_array:
    rows, cols, rates = map(np.concatenate, zip(*parts, strict=True))
    return csr_array((rates, (rows.astype(np.int32), cols.astype(np.int32))), (size, size))


def _by_phase(description: Description, indices: Iterable[int]) -> Graph:
    """The moves of these stretches, whatever they do to the level."""
    size = description.phase_count
    total, parts = csr_array((size, size)), [(np.empty(0),) * 3]
    for index in indices:
        stretch = description.stretches[index]
        if description.is_wide(stretch) and all(
            b.shape == total.shape for b in stretch.moves.values()
        ):
            total = reduce(add, stretch.moves.values(), total)
        else:
            own = description.entries(index)
            parts.append((stretch.phases[own["source"]], own["target"], own["rate"]))
    return Graph.of(total + _matrix(size, parts))


def recurrent_state(description: Description) -> tuple[int, int]:
    """A low and likely one. SingularMatrixError if several closed classes are seen."""
    stretches = description.stretches
    index = max(range(len(stretches)), key=lambda i: stretches[i].size)
    level, phases = description.firsts[index], stretches[index].phases
    row = _likeliest(_by_phase(description, [index]).matrix(), phases)
    if not description.is_wide(stretches[index]):
        return _within_closed_class(description, index, row)
    if (classes := _by_phase(description, range(len(stretches))).closed_classes()).max() > 0:
        raise SingularMatrixError(NOT_UNIQUE)
    return level, row if classes[row] == 0 else int(classes.argmax())


def _likeliest(rates: csr_array, phases: Indices) -> int:
    """The row of that phase, if the level stood still. The first, where it is costly to find."""
    nearest = breadth_first_order(rates, int(phases[0]), return_predecessors=False)
    nearest = nearest[np.isin(nearest, phases, kind="table")]
    for own in (nearest[:_NEAR], nearest):
        graph = Graph.of(rates[own][:, own])
        if not (plan := plan_within(len(own), graph.rows, graph.cols, _CHEAP * len(graph.rows))):
            return 0
        totals = np.bincount(graph.rows, graph.rates, len(own))
        factors = Factors(plan, graph.rates / totals[graph.rows], np.full(len(own), 1e-30))
        place = int(factors.solve(np.ones(len(own)), from_left=True).argmax())
        if 2 * place < len(own) or len(own) == len(nearest):
            break
    return int(phases.searchsorted(own[place]))


def _within_closed_class(description: Description, index: int, row: int) -> tuple[int, int]:
    """This state if it is, or the lowest that is. Equal levels count as one, or as a few."""
    stretches, firsts = description.stretches, description.firsts
    entries = list(map(description.entries, range(len(stretches))))
    counts = [_remainders(description, i, own) for i, own in enumerate(entries)]
    starts = np.cumsum([0, *(n * own.size for n, own in zip(counts, stretches, strict=True))])

    def first_node(i: int, level: int) -> int:
        return int(starts[i]) + (level - firsts[i]) % counts[i] * stretches[i].size

    parts, modulus = [(np.empty(0),) * 3], max(counts)
    for i, own in enumerate(entries):
        for step in stretches[i].moves:
            moves = own[own["step"] == step]
            for level, other in _pairs(description, i, step, modulus):
                cols = first_node(other, level + step) + stretches[other].phases.searchsorted(
                    moves["target"]
                )
                parts.append((first_node(i, level) + moves["source"], cols, moves["rate"]))
    classes = Graph.of(_matrix(starts[-1], parts)).closed_classes()
    # A class that lies high up may be closed by the cut alone.
    middle = description.index_at(int(description.top) // 2) if description.is_cut else None
    low = classes if middle is None else classes[: starts[middle + 1]]
    if len(np.unique(low[low >= 0])) > 1:
        raise SingularMatrixError(NOT_UNIQUE)
    node = int(
        starts[index] + row if classes[starts[index] + row] >= 0 else (classes >= 0).argmax()
    )
    index = int(starts.searchsorted(node, "right")) - 1
    remainder, row = divmod(node - int(starts[index]), stretches[index].size)
    return firsts[index] + remainder, int(stretches[index].phases[row])


def _remainders(description: Description, index: int, moves: Records) -> int:
    stretch = description.stretches[index]
    is_endless = description.cycle == 1 and index == len(description.stretches) - 1
    if (length := _MODULUS if is_endless else min(stretch.length, _MODULUS)) == 1:
        return 1
    keeps_phase = stretch.phases[moves["source"]] == moves["target"]
    return 1 if (keeps_phase & (abs(moves["step"]) == 1)).any() else length


def _pairs(description: Description, index: int, step: int, modulus: int) -> list[tuple[int, int]]:
    """Levels of a stretch, with the stretches that they reach: one for each kind of the two."""
    first, cycle = description.firsts[index], description.cycle
    is_endless = index >= len(description.stretches) - cycle
    stop = (
        first + (abs(step) + modulus + 1) * cycle if is_endless else description.firsts[index + 1]
    )
    own, reach = description.levels_of(index, first, stop), abs(step) + modulus
    pairs = ((n, description.index_at(n + step)) for n in sorted({*own[:reach], *own[-reach:]}))
    kinds = {((n - first) % modulus, other): (n, other) for n, other in pairs if other is not None}
    return list(kinds.values())


def require_negative_drift(description: Description, workers: int) -> None:
    """In each closed class of the phases of the levels that repeat."""
    indices = range(len(description.stretches) - description.cycle, len(description.stretches))
    net, gross = np.zeros((2, description.phase_count))
    phases = np.concatenate([description.stretches[index].phases for index in indices])
    for stretch in (description.stretches[index] for index in indices):
        for step in filter(None, stretch.moves):
            changes = step * row_sums(stretch.moves[step])
            net[stretch.phases] += changes
            gross[stretch.phases] += abs(changes)
    if (net < -ROUNDOFF * gross)[phases].all():
        return
    graph = Graph.of(_by_phase(description, indices).matrix()[phases][:, phases])
    net, gross = net[phases], gross[phases]
    classes = graph.closed_classes()
    for members in (np.flatnonzero(classes == k) for k in range(classes.max() + 1)):
        shares, error = np.ones(1), 0.0
        if len(members) > 1:
            chain, rates = SparseChain.of(graph.matrix()[members][:, members])
            balance = Balancer(workers).balance(chain, np.ones(len(members)), 1e-9)
            visits, error = balance.visits, balance.error
            shares = visits / rates / np.sum(visits / rates)
        drift = shares @ net[members]
        noise = (shares @ gross[members]) * max(2 * error, 8 * ROUNDOFF)
        if error < 1e-6 and drift >= -noise:
            raise UnstableError(
                f"the level has the drift {drift * (drift > noise):.6g} far from level 0; a "
                "stationary distribution needs a negative drift"
            )
