"""Matrices, models and solutions as the named arrays of docs/format.md."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..blocks.operations import Block
from ..errors import InvalidInputError
from ..hmatrix.matrix import HMatrix, unwrap
from ..models.qbd import QBD
from ..models.solution import Solution, first_passage_of
from ..passage.run import REDUCTION


def encode(obj: object) -> dict[str, Any]:
    if isinstance(obj, HMatrix):
        return {"content": "matrix", **encode_block("matrix", obj)}
    if isinstance(obj, QBD):
        return {"content": "model", **_model(obj)}
    if isinstance(obj, Solution):
        return {"content": "solution", **_model(obj.model), **_solution(obj)}
    raise InvalidInputError(
        f"only an HMatrix, a QBD, a Solution or a Chain can be saved, not a {type(obj).__name__}"
    )


def encode_block(name: str, block: Block | None) -> dict[str, Any]:
    parts: dict[str, Any]
    if block is None:
        parts = {"kind": "none"}
    elif isinstance(block, HMatrix):
        packed = unwrap(block).tree.pack()
        parts = {
            "kind": "hierarchical",
            "size": np.int64(packed.size),
            "leaf_size": np.int64(packed.leaf_size),
            "eps": block.eps,
            "table": packed.table,
            "values": packed.values,
        }
        if (order := unwrap(block).order) is not None:
            parts["order"] = order.astype(np.int64)
    elif isinstance(block, np.ndarray):
        parts = {"kind": "dense", "values": block}
    else:
        parts = {
            "kind": "sparse",
            "shape": np.array(block.shape, np.int64),
            "indptr": block.indptr.astype(np.int64),
            "indices": block.indices.astype(np.int64),
            "values": block.data,
        }
    return {f"{name}.{part}": value for part, value in parts.items()}


def _model(model: QBD) -> dict[str, Any]:
    arrays: dict[str, Any] = {"time": model.time, "tolerance": model.tolerance}
    for role in ("down", "local", "up"):
        arrays |= encode_block(role, getattr(model, role))
        arrays |= encode_block(f"boundary.{role}", getattr(model.boundary, role, None))
    if model.boundary is not None:
        arrays["boundary.tolerance"] = model.boundary.tolerance
    return arrays


def _solution(solution: Solution) -> dict[str, Any]:
    history = [(step.down_norm, step.up_norm, step.rank, step.seconds) for step in solution.history]
    return {
        **encode_block("G", solution.G),
        **({} if solution.method == REDUCTION else {"method": solution.method}),
        "engine": solution.engine,
        "shift": first_passage_of(solution).run.shift,
        "history": np.array(history, np.float64).reshape(-1, 4),
        "converged": solution.converged,
        "residual": solution.residual,
        "error_estimate": solution.error_estimate,
    }
