"""From the flags to a model."""

from __future__ import annotations

from argparse import Namespace
from contextlib import nullcontext, suppress
from typing import Any

from scipy.sparse import issparse

from ..archive.container import is_saved, load
from ..errors import InvalidInputError, TooLargeError
from ..files.read import must_be_square, read_model, split_source
from ..files.threads import reading_threads
from ..hmatrix.matrix import HMatrix
from ..models.boundary import Boundary
from ..models.chain import Chain
from ..models.qbd import QBD
from .arguments import BOUNDARY_ROLES, OF_G, ROLES, given
from .examples import example_model
from .messages import in_flags
from .script import is_script, run_script


def input_paths(options: Namespace) -> list[str]:
    """The files that the flags read."""
    sources = (getattr(options, name) for name in ("model", *ROLES, *BOUNDARY_ROLES))
    return [split_source(source)[0] for source in sources if source is not None]


def build_model(options: Namespace) -> QBD | Chain:
    """From an example, a Python file, a saved file, or the files of its blocks."""
    if options.example:
        with in_flags():
            return example_model(options)
    whole = _whole_model(options.model)
    if isinstance(whole, Chain):
        if flags := given(options, *BOUNDARY_ROLES, "time", "normalize", "top", *OF_G):
            raise InvalidInputError(
                f"{flags[0]} applies to a model of three blocks, but {options.model} holds a Chain",
                *["--route chooses how a Chain is solved"] * (flags[0] == "--method"),
            )
        return whole
    return _of_blocks(whole, options)


def _whole_model(source: str | None) -> QBD | Chain | None:
    """None where the blocks are still to be read."""
    if source is None:
        return None
    if is_saved(source):
        return _saved_model(source)
    if not is_script(source):
        return None
    # Blocks that are merely written out, as lists of rows, are read whatever the file's name.
    with suppress(InvalidInputError):
        read_model(source)
        return None
    return run_script(source)


def _of_blocks(whole: QBD | None, options: Namespace) -> QBD:
    named = {role: getattr(options, role) for role in (*ROLES, *BOUNDARY_ROLES)}
    files = {role: source for role, source in named.items() if source is not None}
    blocks = {role: _saved_block(files.pop(role)) for role in list(files) if is_saved(files[role])}
    with reading_threads(options.workers) if options.workers else nullcontext():
        blocks = read_model(None if whole else options.model, files) | blocks
    sources = {role: source or options.model for role, source in named.items()}
    time, tolerance = options.time, None
    if whole:
        if not (blocks or options.time or options.normalize):
            return whole
        blocks = _blocks_of(whole) | blocks
        if not options.normalize:
            # The blocks no longer tell that they came in single precision.
            time, tolerance = time or whole.time, whole.tolerance
    _check_shapes(blocks, sources)
    try:
        with in_flags():
            return QBD(
                **{role: blocks[role] for role in ROLES},
                boundary=_boundary(blocks),
                time=time,
                normalize=options.normalize,
                tolerance=tolerance,
            )
    except MemoryError:
        names = ", ".join(dict.fromkeys(filter(None, sources.values())))
        size = blocks["local"].shape[0]
        raise TooLargeError(f"{names}: a model of {size:,} phases does not fit in memory") from None


def _check_shapes(blocks: dict[str, Any], sources: dict[str, str]) -> None:
    """The model checks them too, but does not know the files."""
    shapes = {role: block.shape for role, block in blocks.items() if block is not None}
    for role, shape in shapes.items():
        if must_be_square(role) and shape[0] != shape[1]:
            raise InvalidInputError(
                f"{sources[role]}: {role} must be a square matrix, but has shape {shape}"
            )
    sides = dict.fromkeys(("down", "up"), ("local", "local"))
    if "boundary_local" in shapes:
        sides["boundary_up"] = "boundary_local", "local"
        sides["boundary_down"] = "local", "boundary_local"
    for role, (rows, cols) in sides.items():
        due = shapes[rows][0], shapes[cols][0]
        if shapes.get(role, due) != due:
            others = (f"{other} in {sources[other]}" for other in dict.fromkeys((rows, cols)))
            is_listed = issparse(blocks[role]) or issparse(blocks[rows])
            raise InvalidInputError(
                f"{sources[role]}: {role} must have shape {due} to fit {' and '.join(others)}, "
                f"but has shape {shapes[role]}",
                *["in triplets, a last line such as '9 9 0' sets the shape"] * is_listed,
            )


def _saved_block(source: str) -> Any:
    if not isinstance(matrix := load(source), HMatrix):
        raise InvalidInputError(f"{source}: holds a whole model; run qbdh2 solve {source}")
    return matrix


def _saved_model(path: str) -> QBD | Chain:
    if isinstance(saved := load(path), HMatrix):
        raise InvalidInputError(
            f"{path}: is one matrix, but a model has three; give each with --down, --local and --up"
        )
    return saved if isinstance(saved, QBD | Chain) else saved.model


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
