"""Matrices, models and solutions from the named arrays of docs/format.md, trusting none."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .. import _gate
from .._machine import usable_cores
from .._types import Indices
from ..blocks.operations import Block, times
from ..engines.arithmetic import Arithmetic
from ..errors import QbdError, TooLargeError
from ..files.checks import check_shape, expand_pointers, sparse_block
from ..hmatrix.matrix import HMatrix, from_tree, unwrap
from ..hmatrix.norms import probes
from ..markov.rows import CONTINUOUS, DISCRETE, LOOSEST_TOLERANCE
from ..models.boundary import Boundary
from ..models.qbd import QBD, repeating_levels
from ..models.solution import Solution
from ..native.packed import Packed
from ..native.tree import Tree
from ..passage.result import FirstPassage
from ..passage.run import CONTOUR, REDUCTION, Run
from ..passage.shift import EARLY, LATE, NONE
from ..reduction.history import StepRecord
from .fields import Fields

_ROLES = ("down", "local", "up")


def decode(fields: Fields, content: str) -> HMatrix | QBD | Solution:
    if content == "matrix":
        return decode_hmatrix(fields, "matrix")
    model = _model(fields)
    return model if content == "model" else _solution(fields, model)


@contextmanager
def checking(fields: Fields, name: str) -> Iterator[None]:
    try:
        yield
    except TooLargeError:
        raise
    except QbdError as error:
        raise fields.damaged(f"{name}: {error}") from None


def decode_hmatrix(fields: Fields, name: str) -> HMatrix:
    fields.word(f"{name}.kind", ("hierarchical",))
    return _unpack(fields, name)


def _unpack(fields: Fields, name: str) -> HMatrix:
    packed = Packed(
        fields.integer(f"{name}.size"),
        fields.integer(f"{name}.leaf_size"),
        fields.array(f"{name}.table", "i", 2),
        fields.array(f"{name}.values", "f", 1),
    )
    eps = fields.number(f"{name}.eps")
    order = _order(fields, f"{name}.order", packed.size)
    with checking(fields, name):
        _gate.threshold(eps)
        packed.check()
        _gate.check_size(packed.size, f"{fields.path}:{name}")
        return from_tree(Tree.unpack(packed), eps, order)


def _order(fields: Fields, name: str, size: int) -> Indices | None:
    if fields.version < 2 or name not in fields:
        return None
    order = fields.array(name, "i", 1)
    if len(order) != size or (np.sort(order) != np.arange(size)).any():
        raise fields.damaged(f"{name} must hold each index from 0 to {size - 1} once")
    return order


def _block(fields: Fields, name: str) -> Block | None:
    kind = fields.word(f"{name}.kind", ("none", "dense", "sparse", "hierarchical"))
    if kind == "none":
        return None
    if kind == "dense":
        return fields.array(f"{name}.values", "f", 2)
    if kind == "hierarchical":
        return _unpack(fields, name)
    where = f"{fields.path}:{name}"
    shape = tuple(fields.array(f"{name}.shape", "i", 1).tolist())
    check_shape(where, shape)
    pointers, cols = (fields.array(f"{name}.{part}", "i", 1) for part in ("indptr", "indices"))
    rows = expand_pointers(where, pointers, shape[0], len(cols))
    return csr_array(sparse_block(where, shape, rows, cols, fields.array(f"{name}.values", "f", 1)))


def _model(fields: Fields) -> QBD:
    time = fields.word("time", (DISCRETE, CONTINUOUS))
    tolerance = fields.number("tolerance", LOOSEST_TOLERANCE)
    blocks: dict[str, Any] = {}
    for role in _ROLES:
        if (block := _block(fields, role)) is None:
            raise fields.damaged(f"the model has no block {role}")
        blocks[role] = block
    boundary = _boundary(fields)
    with checking(fields, "the model"):
        return QBD(**blocks, boundary=boundary, time=time, tolerance=tolerance)


def _boundary(fields: Fields) -> Boundary | None:
    blocks = {role: _block(fields, f"boundary.{role}") for role in _ROLES}
    if all(block is None for block in blocks.values()):
        return None
    tolerance = fields.number("boundary.tolerance", LOOSEST_TOLERANCE)
    with checking(fields, "the model"):
        return Boundary(**blocks, tolerance=tolerance)


def _solution(fields: Fields, model: QBD) -> Solution:
    g = decode_hmatrix(fields, "G")
    if g.shape[0] != model.size:
        raise fields.damaged(f"G has {g.shape[0]} rows, but the model has {model.size} phases")
    engine = fields.word("engine", ("hodlr", "dense", "h2lib"))
    shift = fields.word("shift", (NONE, EARLY, LATE))
    converged, error = fields.flag("converged"), fields.number("error_estimate")
    if converged and error > math.sqrt(g.eps):
        raise fields.damaged(f"it claims convergence, with an error estimate of {error:.1e}")
    with checking(fields, "G"):
        seen = _visible_residual(model, g)
    # An error e in G leaves a residual of at most 4 e + e^2 in the jump chain.
    if not seen <= 10 * error * (1 + error) + 1e-10:
        raise fields.damaged(
            f"G does not solve its model to the stated {error:.1e}: the residual is {seen:.1e}"
        )
    is_named = fields.version > 1 and "method" in fields
    method = fields.word("method", (REDUCTION, CONTOUR)) if is_named else REDUCTION
    run = Run(engine, shift, _history(fields), error, converged, broke_down=False, method=method)
    held, levels = unwrap(g), repeating_levels(model)
    chain, ar = levels.chain.in_order(held.order), Arithmetic(g.eps, g.leaf_size, usable_cores())
    passage = FirstPassage(chain, levels.phases, held.tree, ar, run, known_error=error)
    return Solution(model, levels.chain, passage, known_residual=fields.number("residual"))


def _history(fields: Fields) -> tuple[StepRecord, ...]:
    table = fields.array("history", "f", 2)
    if table.shape[1] != 4 or (table < 0).any() or not np.isfinite(table[:, 2:]).all():
        raise fields.damaged("history must have four columns: two norms, a rank and a time")
    return tuple(
        StepRecord(step, down, up, int(rank), seconds)
        for step, (down, up, rank, seconds) in enumerate(table.tolist(), 1)
    )


def _visible_residual(model: QBD, g: HMatrix) -> float:
    """A lower bound on the inf-norm of the jump chain's residual, from a few products."""
    chain = repeating_levels(model).chain
    x = np.column_stack([np.ones(model.size), np.sign(probes(model.size, 3))])
    once = times(g, x)
    residual = times(chain.down, x) + times(chain.local, once) + times(chain.up, times(g, once))
    return float(np.abs(residual).max())
