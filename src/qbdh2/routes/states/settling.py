"""Whether a chain that is given by its levels has one stationary distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._gate import ROUNDOFF
from ..._types import Indices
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
# Operations for each move.
_CHEAP = 3000


def _graph(size: int, parts: list[Any]) -> Graph:
    rows, cols, rates = map(np.concatenate, zip(*parts, strict=True))
    return Graph.of(
        csr_array((rates, (rows.astype(np.int32), cols.astype(np.int32))), (size, size))
    )


def recurrent_state(description: Description) -> tuple[int, int]:
    """A low and likely one. Equal levels count as one, so classes that differ by level alone are missed."""
    stretches, firsts, cycle = description.stretches, description.firsts, description.cycle
    entries = list(map(description.entries, range(len(stretches))))
    counts = []
    for index, (stretch, own) in enumerate(zip(stretches, entries, strict=True)):
        length = np.inf if cycle == 1 and index == len(stretches) - 1 else stretch.length
        is_free = (
            length == 1
            or ((abs(own["step"]) == 1) & (stretch.phases[own["source"]] == own["target"])).any()
        )
        counts.append(1 if is_free else int(min(length, _MODULUS)))
    starts = np.cumsum([0, *(n * own.size for n, own in zip(counts, stretches, strict=True))])

    def nodes(index: int, remainders: Indices, rows: Indices) -> Indices:
        return np.asarray(starts[index] + remainders % counts[index] * stretches[index].size + rows)

    parts = []
    for index, own in enumerate(entries):
        for step in stretches[index].moves:
            moves = own[own["step"] == step]
            for level, other in _pairs(description, index, step, max(counts)):
                sources = nodes(index, np.array(level - firsts[index]), moves["source"])
                places = stretches[other].phases.searchsorted(moves["target"])
                parts.append(
                    (
                        sources,
                        nodes(other, np.array(level + step - firsts[other]), places),
                        moves["rate"],
                    )
                )
    classes = _graph(starts[-1], parts).closed_classes() if parts else np.arange(starts[-1])
    # A class that lies high up may be closed by the cut alone.
    low = (
        starts[(description.index_at(int(description.top) // 2) or 0) + 1]
        if description.is_cut
        else None
    )
    if len(np.unique(classes[:low][classes[:low] >= 0])) > 1 and classes.max() > 0:
        raise SingularMatrixError(NOT_UNIQUE)
    index = max(range(len(stretches)), key=lambda i: stretches[i].size)
    node = starts[index] + _likeliest_row(stretches[index].phases, entries[index])
    node = int(node if classes[node] >= 0 else (classes >= 0).argmax())
    index = int(starts.searchsorted(node, "right")) - 1
    remainder, row = divmod(node - int(starts[index]), stretches[index].size)
    return firsts[index] + remainder, int(stretches[index].phases[row])


def _likeliest_row(phases: Indices, moves: Records) -> int:
    """If the level stood still. The first, where that is costly to find."""
    cols = phases.searchsorted(moves["target"]).clip(max=len(phases) - 1)
    kept = (phases[cols] == moves["target"]) & (cols != moves["source"])
    rows, rates = moves["source"][kept], moves["rate"][kept]
    if not (plan := plan_within(len(phases), rows, cols[kept], _CHEAP * len(rows))):
        return 0
    totals = np.maximum(np.bincount(rows, rates, len(phases)), 1e-100)
    factors = Factors(plan, rates / totals[rows], np.full(len(phases), 1e-30))
    return int(factors.solve(np.ones(len(phases)), from_left=True).argmax())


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
    cycle, first = description.cycle, len(description.stretches) - description.cycle
    stretches = description.stretches[first:]
    starts, parts, flows = np.cumsum([0, *(own.size for own in stretches)]), [], []
    for k in range(cycle):
        own = description.entries(first + k)
        reached, cols = (k + own["step"]) % cycle, np.empty(len(own), np.int64)
        for j, stretch in enumerate(stretches):
            cols[reached == j] = starts[j] + stretch.phases.searchsorted(
                own["target"][reached == j]
            )
        parts.append((starts[k] + own["source"], cols, own["rate"]))
        changes = own["step"] * own["rate"]
        flows.append(
            [np.bincount(own["source"], w, stretches[k].size) for w in (changes, abs(changes))]
        )
    net, gross = np.hstack(flows)
    if (net < -ROUNDOFF * gross).all():
        return
    graph = _graph(starts[-1], parts)
    classes = graph.closed_classes()
    for members in (np.flatnonzero(classes == k) for k in range(classes.max() + 1)):
        shares, error = np.ones(1), 0.0
        if len(members) > 1:
            chain, rates = SparseChain.of(graph.matrix()[members][:, members])
            balance = Balancer(workers).balance(chain, np.ones(len(members)), 1e-9)
            visits, error = balance.visits, balance.error
            shares = visits / rates / np.sum(visits / rates)
        drift, noise = (
            shares @ net[members],
            (shares @ gross[members]) * max(2 * error, 8 * ROUNDOFF),
        )
        if error < 1e-6 and drift >= -noise:
            raise UnstableError(
                f"the level has the drift {drift * (drift > noise):.6g} far from level 0; a "
                "stationary distribution needs a negative drift"
            )
