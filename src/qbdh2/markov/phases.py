"""The phase process, seen without the level: its closed classes, and the drift in each."""

from __future__ import annotations

import math
from functools import reduce
from operator import add

import numpy as np
from scipy.sparse import csr_array

from .._gate import FINEST_EPS, ROUNDOFF
from .._lazy import lazy
from .._types import Floats, Indices
from ..blocks.operations import Block, explicit, to_tree
from ..blocks.reorder import LARGEST_UNORDERED, common_order, is_full
from ..engines.select import best_leaf_size
from ..errors import QbdError, Remedy, SingularMatrixError
from ..native.arrays import largest, least, visits
from ..native.multigrid import SparseChain
from ..native.tree import Tree
from ..sparse.balance import cheaply_eliminated
from ..sparse.graph import Band, Graph
from ..sparse.order import outward, permuted
from .balance import banded_balance, pinned_balance
from .jumps import JumpChain

POSITIVE, NULL, TRANSIENT, SUBSTOCHASTIC = (
    "positive recurrent",
    "null recurrent",
    "transient",
    "substochastic",
)
# Visits that span more than this and its inverse may have lost digits to underflow on the way.
_LEAST_VISITS = 1e-100


def explicit_blocks(chain: JumpChain) -> list[Floats | csr_array] | None:
    """The blocks as arrays or sparse matrices, unless that would make a structured one dense."""
    found = []
    for block in chain.blocks:
        if (form := explicit(block)) is None:
            return None
        found.append(form)
    return found


def finest_trees(blocks: tuple[Block, ...]) -> list[Tree]:
    # A few factorizations are affordable at sizes where a whole solve would not be.
    leaf_size = best_leaf_size(blocks, FINEST_EPS, may_be_dense=True, largest=20_000)
    return [to_tree(block, leaf_size, FINEST_EPS) for block in blocks]


class Phases:
    """`labels` numbers the closed classes from 0, with -1 for the phases outside them."""

    def __init__(self, chain: JumpChain) -> None:
        self._chain = chain
        self.labels: Indices = np.zeros(chain.size, np.int64)
        self._dense_visits = _dense_balance(chain)
        if self._dense_visits is None and self._graph:
            self.labels = self._graph.closed_classes()
        self.count = int(self.labels.max()) + 1

    @lazy
    def _graph(self) -> Graph | None:
        if not (blocks := explicit_blocks(self._chain)):
            return None
        # Negative noise in one block must not cancel an entry of another.
        positive = (np.maximum(b, 0) if isinstance(b, np.ndarray) else b.maximum(0) for b in blocks)
        return Graph.of(reduce(add, positive))

    @lazy
    def band(self) -> Band | None:
        return self._graph and Band.of(self._graph)

    @property
    def diameter(self) -> float:
        """Roughly how many moves it takes to cross the phases."""
        reach = max(self.band.lower, self.band.upper, 1) if self.band else 1
        return self._chain.size / reach

    @lazy
    def _balance(self) -> tuple[Floats, float]:
        if self._dense_visits is not None:
            return self._dense_visits, 1.0
        if self._graph is None:
            terms = [(-1.0, tree, None) for tree in finest_trees(self._chain.blocks)]
            return pinned_balance(Tree.combine(terms, FINEST_EPS))[:2]
        if not self.labels.any():
            return _class_balance(self._graph, self.band)
        visits, condition = (self.labels >= 0).astype(float), 1.0
        order = np.argsort(self.labels, kind="stable")
        starts = np.searchsorted(self.labels[order], np.arange(self.count + 1))
        matrix = self._graph.matrix()[order][:, order]
        for label in np.flatnonzero(np.diff(starts) > 1):
            members = slice(starts[label], starts[label + 1])
            graph = Graph.of(matrix[members, members])
            visits[order[members]], own = _class_balance(graph, Band.of(graph))
            condition = max(condition, own)
        return visits, condition

    @property
    def resolved(self) -> bool:
        """False if a hierarchical solve could not tell the classes apart."""
        return self._balance[1] * ROUNDOFF < 1e-4

    @property
    def visits(self) -> Floats:
        """The jump chain's stationary vector in each closed class."""
        if not self.resolved:
            raise QbdError(
                "the drift is not determined: the phases split, or nearly split, into groups that "
                "do not reach one another",
                Remedy.READ_G,
            )
        return self._balance[0]

    @lazy
    def exact_marginal(self) -> Floats | None:
        """The share of time in the user's phases, if it is unique and needed no subtraction."""
        if self.count > 1 or self._graph is None or self._balance[1] > 1:
            return None
        shares = self.visits * (self._chain.rates.min() / self._chain.rates)
        return outward(np.asarray(shares / shares.sum()), self._chain.order)

    @property
    def truncation_risk(self) -> float:
        """How far truncation may close an escape from a trap, per level and relative to eps.

        A single tiny rate can be dropped outright. An escape through many moderate ones is first
        seen over about a thousand levels. Without either there is nothing to lose.
        """
        if self._graph is None or not self.resolved:
            return 1.0
        weakest = self._graph.rates.min(initial=1)
        if weakest > 1e-12 and self.visits.min() > 1e-12 * self.visits.max():
            return 0.0
        return 1e-3 if weakest > 1e-7 else 1.0

    def _means(self, values: Floats) -> Floats:
        if self._dense_visits is not None:
            return self._dense_visits[np.newaxis] @ values
        return np.bincount(self.labels + 1, self.visits * values).astype(float)[1:]

    @lazy
    def _flows(self) -> tuple[Floats, Floats]:
        """Per jump, in each class: the mean change of level, and the chance of one."""
        chain = self._chain
        net = self._means(chain.up_sums - chain.down_sums)
        gross = self._means(chain.up_sums + chain.down_sums)
        noise = ROUNDOFF * (8 * math.sqrt(chain.size) + min(self._balance[1], 1e4))
        return np.where(np.abs(net) > noise * gross, net, 0.0), gross

    @lazy
    def is_stable(self) -> bool:
        """Whether the chain is positive recurrent, with one closed class."""
        is_known = self.count == 1 and self.resolved and not self._chain.defect.any()
        return is_known and bool(self._flows[0][0] < 0)

    @property
    def relative_drift(self) -> float:
        """For a single class: from -1, if all moves go down, to 1."""
        net, gross = self._flows
        return float(net[0] / gross[0]) if net[0] else 0.0

    @property
    def drifts(self) -> Floats:
        return self._flows[0] / self._means(1 / self._chain.rates)

    @property
    def drift(self) -> float:
        drifts = self.drifts
        if np.ptp(drifts) > 1e-12 * np.abs(drifts).max():
            raise self._depends_on_start("drift")
        return float(drifts.max())

    @property
    def recurrence(self) -> str:
        if self._chain.defect.any():
            return SUBSTOCHASTIC
        signs = np.sign(self._flows[0])
        if np.ptp(signs):
            raise self._depends_on_start("recurrence")
        return (POSITIVE, NULL, TRANSIENT)[int(signs[0]) + 1]

    def _depends_on_start(self, what: str) -> QbdError:
        drifts = self.drifts
        labels = outward(self.labels, self._chain.order)
        low, high = (int(np.argmax(labels == k)) for k in (drifts.argmin(), drifts.argmax()))
        return QbdError(
            f"the {what} depends on the starting phase: the phases are reducible, with "
            f"{self.count} closed classes whose drifts run from {drifts.min():.6g} (phase {low}) "
            f"to {drifts.max():.6g} (phase {high})",
            Remedy.READ_G,
            place=(low, high),
        )


def _dense_balance(chain: JumpChain) -> Floats | None:
    """The visits of small or full blocks, if all are positive. No graph is needed then."""
    down, local, up = chain.blocks
    if not (
        isinstance(down, np.ndarray)
        and isinstance(local, np.ndarray)
        and isinstance(up, np.ndarray)
    ):
        return None
    if chain.size > LARGEST_UNORDERED and not any(map(is_full, chain.blocks)):
        return None
    moves, pin = down + local + up, np.zeros(chain.size)
    moves.flat[:: chain.size + 1], pin[0] = 0, 1
    try:
        vector = visits(np.maximum(moves, 0), pin)[0]
    except SingularMatrixError:
        return None
    return vector / vector.sum() if least(vector) > _LEAST_VISITS < 1 / largest(vector) else None


def _class_balance(graph: Graph, band: Band | None) -> tuple[Floats, float]:
    if band:
        return banded_balance(graph, band), 1.0
    chain, rates = SparseChain.of(graph.matrix())
    found = cheaply_eliminated(chain)
    if found and found.error < math.inf and least(found.visits) > _LEAST_VISITS:
        return found.visits / rates / np.sum(found.visits / rates), 1.0
    order = common_order([matrix := -graph.matrix()])
    vector, condition, _ = pinned_balance(finest_trees((permuted(matrix, order, order),))[0])
    return outward(vector, order), condition
