"""From the flags to a model."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from ..errors import InvalidInputError
from ..hmatrix.matrix import HMatrix
from ..io.archive import is_saved, load
from ..io.read import read_block, read_model, split_source
from ..models.boundary import Boundary
from ..models.chain import Chain
from ..models.qbd import QBD
from .arguments import BOUNDARY_ROLES, ROLES
from .examples import example_model
from .messages import in_flags


def input_paths(options: Namespace) -> list[str]:
    sources = (getattr(options, name) for name in ("model", *ROLES, *BOUNDARY_ROLES))
    return [split_source(source)[0] for source in sources if source is not None]


def build_model(options: Namespace) -> QBD:
    if options.example:
        with in_flags():
            return example_model(options)
    sources = {role: getattr(options, role) for role in (*ROLES, *BOUNDARY_ROLES)}
    blocks = {role: _block(source) for role, source in sources.items() if source is not None}
    time, tolerance = options.time, None
    if options.model is not None and is_saved(options.model):
        saved = _saved_model(options.model)
        if not (blocks or options.time or options.normalize):
            return saved
        blocks = _blocks_of(saved) | blocks
        if not options.normalize:
            # The blocks no longer tell that they came in single precision.
            time, tolerance = time or saved.time, saved.tolerance
    elif options.model is not None:
        blocks = read_model(options.model) | blocks
    with in_flags():
        return QBD(
            **{role: blocks[role] for role in ROLES},
            boundary=_boundary(blocks),
            time=time,
            normalize=options.normalize,
            tolerance=tolerance,
        )


def _block(source: str) -> Any:
    if not is_saved(source):
        return read_block(source)
    if not isinstance(matrix := load(source), HMatrix):
        raise InvalidInputError(f"{source}: holds a whole model; run qbdh2 solve {source}")
    return matrix


def _saved_model(path: str) -> QBD:
    if isinstance(saved := load(path), HMatrix):
        raise InvalidInputError(
            f"{path}: is one matrix, but a model has three; give each with --down, --local and --up"
        )
    if isinstance(saved, Chain):
        raise InvalidInputError(
            f"{path}: holds a Chain, not a QBD", "solve it in Python, after qbdh2.load"
        )
    return saved if isinstance(saved, QBD) else saved.model


def _blocks_of(model: QBD) -> dict[str, Any]:
    blocks = {role: getattr(model, role) for role in ROLES}
    return blocks | {f"boundary_{role}": getattr(model.boundary, role, None) for role in ROLES}


def _boundary(blocks: dict[str, Any]) -> Boundary | None:
    local, up, down = map(blocks.get, BOUNDARY_ROLES)
    if local is not None:
        return Boundary(local=local, up=up, down=down)
    if up is None and down is None:
        return None
    raise InvalidInputError(
        "the boundary lacks the moves within level 0; give --boundary-local, "
        "or a variable boundary_local in the model's file"
    )
